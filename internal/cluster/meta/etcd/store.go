// Package etcd is the meta.Store of a cluster of several nodes, on a client of an
// embedded or external etcd. It may import meta, and only cmd/pawl may link it.
//
// Its timers are the runtime's: a lease must be renewed whatever else a node is doing.
package etcd

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"slices"
	"strings"
	"sync"
	"time"

	"go.etcd.io/etcd/api/v3/mvccpb"
	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
	clientv3 "go.etcd.io/etcd/client/v3"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/pawlmq/pawl/internal/cluster/meta"
)

const (
	// patience is how long one request may take. It covers an election.
	patience = 3 * time.Second
	// retryDelay comes before a request goes to the next member, after one that has no leader.
	retryDelay = 25 * time.Millisecond
	pageKeys   = 1000
)

// DefaultName is that of a cluster's keys, unless several share one etcd.
const DefaultName = "/pawl"

// KeyPrefix returns the Prefix for a name, which must have no colon. So the keys of
// /pawl/test do not lie among those of /pawl.
func KeyPrefix(name string) string { return strings.TrimSuffix(name, "/") + "/:" }

// Config describes a Store.
type Config struct {
	// Prefix comes before each key. No other cluster's may start with it.
	Prefix string
	// LeaseTTL is rounded up to whole seconds.
	LeaseTTL time.Duration
	Logger   *slog.Logger
	// Failed, if not nil, learns why the Store has stopped working for good.
	Failed func(error)
}

// A Store is a meta.Store.
type Store struct {
	cfg    Config
	client *clientv3.Client
	// life ends when the Store is closed or fails, and its cause says which.
	life    context.Context
	end     context.CancelCauseFunc
	running sync.WaitGroup
	failing sync.Once
	close   func() error

	lease lease
	view  view
}

// A failure is why a Store is as good as closed.
type failure struct{ error }

func (failure) Is(target error) bool { return target == fs.ErrClosed }

// New returns a Store, which will close the client.
func New(client *clientv3.Client, cfg Config) *Store {
	s := &Store{cfg: cfg, client: client, lease: lease{granting: make(chan struct{}, 1)}, view: view{advanced: make(chan struct{})}}
	s.life, s.end = context.WithCancelCause(context.Background())
	s.close = sync.OnceValue(s.stop)
	s.running.Go(s.renewLease)
	return s
}

// Fail makes every later call fail with the cause.
func (s *Store) Fail(cause error) {
	s.failing.Do(func() {
		if s.life.Err() != nil {
			return
		}
		s.end(failure{cause})
		if s.cfg.Failed != nil {
			s.cfg.Failed(cause)
		}
	})
}

// Shared implements meta.Store.
func (s *Store) Shared() bool { return true }

// Close implements meta.Store.
func (s *Store) Close() error { return s.close() }

func (s *Store) stop() error {
	healthy := s.life.Err() == nil
	s.end(fs.ErrClosed)
	s.running.Wait()
	if healthy {
		s.revokeLease()
	}
	// A client with no connection reports its own cancellation.
	if err := s.client.Close(); !errors.Is(err, context.Canceled) {
		return err
	}
	return nil
}

// request runs one exchange with etcd, and words its error as meta.Store does.
func (s *Store) request(ctx context.Context, do func(context.Context) error) error {
	if s.life.Err() != nil {
		return context.Cause(s.life)
	}
	bounded, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	defer context.AfterFunc(s.life, cancel)()
	err := untilLed(bounded, do)
	switch {
	case err == nil:
		return nil
	case s.life.Err() != nil:
		return context.Cause(s.life)
	case ctx.Err() != nil:
		return context.Cause(ctx)
	case bounded.Err() != nil:
		return meta.ErrUnavailable
	case errors.Is(err, rpctypes.ErrNoSpace):
		// It is worth waiting for: an embedded etcd frees itself, and an operator frees an external one.
		return fmt.Errorf("%w: etcd's database is full, until it is compacted and defragmented, and its alarm is disarmed", meta.ErrUnavailable)
	case transient(err):
		return fmt.Errorf("%w: %s", meta.ErrUnavailable, err.Error()) // the cause may be a context's error, which is not the caller's
	}
	return fmt.Errorf("etcd refuses: %w", err)
}

// untilLed makes a member that is cut from its peers refuse the request, rather than
// hold it until it times out. The member refuses before it proposes anything, so even
// a write is safe to repeat, and the client takes the members in turn.
func untilLed(ctx context.Context, do func(context.Context) error) error {
	for {
		err := do(clientv3.WithRequireLeader(ctx))
		if !errors.Is(rpctypes.Error(err), rpctypes.ErrNoLeader) {
			return err
		}
		select {
		case <-time.After(retryDelay):
		case <-ctx.Done():
			return err
		}
	}
}

// transient reports whether the same request may succeed later.
func transient(err error) bool {
	code := status.Code(err)
	if known, ok := errors.AsType[rpctypes.EtcdError](err); ok {
		code = known.Code()
	}
	return errors.Is(err, rpctypes.ErrTooManyRequests) ||
		slices.Contains([]codes.Code{codes.Unavailable, codes.DeadlineExceeded, codes.Canceled, codes.Unknown, codes.Internal}, code)
}

// Commit implements meta.Store.
func (s *Store) Commit(ctx context.Context, txn meta.Txn) (int64, error) {
	if err := txn.CheckLimits(); err != nil {
		return 0, err
	}
	var conditions []clientv3.Cmp
	for key, revision := range txn.Expect {
		conditions = append(conditions, clientv3.Compare(clientv3.ModRevision(s.cfg.Prefix+key), "=", revision))
	}
	var response *clientv3.TxnResponse
	err := s.request(ctx, func(ctx context.Context) error {
		return s.withLease(ctx, len(txn.Leased) > 0, func(lease clientv3.LeaseID) (err error) {
			response, err = s.client.Txn(ctx).If(conditions...).Then(s.operations(txn, lease)...).Commit()
			return err
		})
	})
	switch {
	case err != nil:
		return 0, err
	case !response.Succeeded:
		return 0, meta.ErrConflict
	}
	for _, result := range response.Responses {
		if result.GetResponsePut() != nil || result.GetResponseDeleteRange().GetDeleted() > 0 {
			return response.Header.Revision, nil
		}
	}
	// Nothing changed, and etcd's revision may be a foreign key's, which no watcher reaches.
	return s.view.position().revision, nil
}

func (s *Store) operations(txn meta.Txn, lease clientv3.LeaseID) (ops []clientv3.Op) {
	for key, value := range txn.Put {
		switch {
		case txn.Sweeps(key):
		case value == nil:
			ops = append(ops, clientv3.OpDelete(s.cfg.Prefix+key))
		case slices.Contains(txn.Leased, key):
			ops = append(ops, clientv3.OpPut(s.cfg.Prefix+key, string(value), clientv3.WithLease(lease)))
		default:
			ops = append(ops, clientv3.OpPut(s.cfg.Prefix+key, string(value)))
		}
	}
	for _, prefix := range txn.DeleteUnder {
		ops = append(ops, clientv3.OpDelete(s.cfg.Prefix+prefix, clientv3.WithPrefix()))
	}
	return ops
}

// Read implements meta.Store.
func (s *Store) Read(ctx context.Context, prefix string) ([]meta.Entry, error) {
	whole, err := s.read(ctx, prefix)
	return whole.Entries, err
}

// read takes all its pages from one revision.
func (s *Store) read(ctx context.Context, prefix string) (whole meta.Change, err error) {
	from, end := s.cfg.Prefix+prefix, clientv3.GetPrefixRangeEnd(s.cfg.Prefix+prefix)
	for {
		var page *clientv3.GetResponse
		err := s.request(ctx, func(ctx context.Context) (err error) {
			page, err = s.client.Get(ctx, from, clientv3.WithRange(end), clientv3.WithRev(whole.Revision), clientv3.WithLimit(pageKeys))
			return err
		})
		if errors.Is(err, rpctypes.ErrCompacted) {
			return s.read(ctx, prefix)
		}
		if err != nil {
			return meta.Change{}, err
		}
		if whole.Revision == 0 {
			whole.Revision = page.Header.Revision
		}
		for _, kv := range page.Kvs {
			whole.Entries = append(whole.Entries, s.entry(kv))
		}
		if !page.More {
			return whole, nil
		}
		from = string(page.Kvs[len(page.Kvs)-1].Key) + "\x00"
	}
}

// entry takes a key's state from a read or an event. Only a deleted key has no version.
func (s *Store) entry(kv *mvccpb.KeyValue) meta.Entry {
	entry := meta.Entry{Key: strings.TrimPrefix(string(kv.Key), s.cfg.Prefix), Revision: kv.ModRevision, Leased: kv.Lease != 0}
	if kv.Version != 0 {
		entry.Value = append([]byte{}, kv.Value...)
	}
	return entry
}

// pause reports false if the Store's life ends first.
func (s *Store) pause(d time.Duration) bool {
	select {
	case <-time.After(d):
		return true
	case <-s.life.Done():
		return false
	}
}
