// Package etcd is the meta.Store of a cluster of several nodes, built on a client of an embedded or external
// etcd. It may import meta, iolock and worker. Of the programs, only cmd/pawl may link it.
//
// It uses the runtime's timers, not the node's wheel: the lease must be renewed whatever else the node does.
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
	"github.com/pawlmq/pawl/internal/concurrency/iolock"
	"github.com/pawlmq/pawl/internal/concurrency/worker"
)

const (
	// requestTimeout is long enough to cover an election of etcd's leader.
	requestTimeout = 3 * time.Second
	// retryDelay is the pause before a request is retried on the next member, when a member has no leader.
	retryDelay = 25 * time.Millisecond
	pageKeys   = 1000
)

// DefaultName is the name under which a cluster keeps its keys. Clusters that share an etcd each need their
// own.
const DefaultName = "/pawl"

// KeyPrefix returns the Prefix for a name, which must not contain a colon. The colon that it appends keeps the
// keys of /pawl/test from having the prefix of /pawl.
func KeyPrefix(name string) string { return strings.TrimSuffix(name, "/") + "/:" }

// Config describes a Store.
type Config struct {
	// Prefix comes before each key. No other cluster's prefix may start with it.
	Prefix string
	// LeaseTTL is rounded up to whole seconds.
	LeaseTTL time.Duration
	Logger   *slog.Logger
	// Failed, if not nil, is called with the cause when the Store fails permanently.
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

// A failure is the cause of a permanent failure. It matches fs.ErrClosed.
type failure struct{ error }

func (failure) Is(target error) bool { return target == fs.ErrClosed }

// New returns a Store, which will close the client.
func New(client *clientv3.Client, cfg Config) *Store {
	s := &Store{cfg: cfg, client: client, lease: lease{granting: iolock.New()}, view: view{advanced: make(chan struct{})}}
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

// request runs one exchange with etcd, and translates its error into those of meta.Store.
func (s *Store) request(ctx context.Context, do func(context.Context) error) error {
	if s.life.Err() != nil {
		return context.Cause(s.life)
	}
	bounded, cancel := context.WithTimeout(ctx, requestTimeout)
	defer cancel()
	defer context.AfterFunc(s.life, cancel)()
	err := withEtcdLeader(bounded, do)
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
		// Callers should retry: an embedded etcd frees space by itself, and an operator can free an external
		// etcd.
		return fmt.Errorf("%w: etcd's database is full, until it is compacted and defragmented, and its alarm is disarmed",
			meta.ErrUnavailable)
	case transient(err):
		return fmt.Errorf("%w: %s", meta.ErrUnavailable, err.Error()) // not %w: err may be another context's error
	}
	return fmt.Errorf("etcd refuses: %w", err)
}

// withEtcdLeader retries do until it reaches a member that has a leader. A member that is cut off from its
// peers refuses the request instead of holding it until the timeout. It refuses before it proposes anything, so
// even a write is safe to repeat, and the client sends the retry to the next member.
func withEtcdLeader(ctx context.Context, do func(context.Context) error) error {
	for {
		err := do(clientv3.WithRequireLeader(ctx))
		if !errors.Is(rpctypes.Error(err), rpctypes.ErrNoLeader) {
			return err
		}
		if !worker.Sleep(ctx, retryDelay) {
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
	// Nothing changed. etcd's revision may belong to another application's key, which our watch never reaches.
	return s.view.position().revision, nil
}

func (s *Store) operations(txn meta.Txn, lease clientv3.LeaseID) (ops []clientv3.Op) {
	for key, value := range txn.Put {
		switch {
		case txn.DeletesByPrefix(key):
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

// read fetches the keys in pages, all at the same revision.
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

// entry converts a key from a read or a watch event. A deleted key has version 0.
func (s *Store) entry(kv *mvccpb.KeyValue) meta.Entry {
	entry := meta.Entry{Key: strings.TrimPrefix(string(kv.Key), s.cfg.Prefix), Revision: kv.ModRevision, Leased: kv.Lease != 0}
	if kv.Version != 0 {
		entry.Value = append([]byte{}, kv.Value...)
	}
	return entry
}
