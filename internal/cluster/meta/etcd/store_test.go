package etcd_test

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"
	"go.etcd.io/etcd/server/v3/embed"
	"go.etcd.io/etcd/server/v3/etcdserver/api/v3client"
	"go.uber.org/goleak"

	"github.com/pawlmq/pawl/internal/cluster/meta"
	"github.com/pawlmq/pawl/internal/cluster/meta/etcd"
	"github.com/pawlmq/pawl/internal/testkit/storetest"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

var quiet = slog.New(slog.DiscardHandler)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// A server is a real etcd with no port.
type server struct {
	*embed.Etcd
	t     *testing.T
	admin *clientv3.Client
}

func start(t *testing.T) *server {
	t.Parallel()
	cfg := embed.NewConfig()
	cfg.Dir, cfg.UnsafeNoFsync, cfg.ZapLoggerBuilder = t.TempDir(), true, embed.NewZapLoggerBuilder(etcd.Logger(quiet))
	cfg.ListenPeerUrls, cfg.ListenClientUrls, cfg.AdvertiseClientUrls = nil, nil, nil
	cfg.TickMs, cfg.ElectionMs = 20, 100
	embedded, err := embed.StartEtcd(cfg)
	must(t, err)
	t.Cleanup(embedded.Close)
	<-embedded.Server.ReadyNotify()
	s := &server{Etcd: embedded, t: t, admin: v3client.New(embedded.Server)}
	t.Cleanup(func() { _ = s.admin.Close() })
	return s
}

// A connection has a watch that can be frozen, as that of a stopped server is.
type connection struct {
	*storetest.Watcher
	frozen  atomic.Bool
	watches atomic.Int32
	failed  chan error
}

type freezer struct {
	clientv3.Watcher
	of *connection
}

// Watch stays silent for good once it has missed a response.
func (f freezer) Watch(ctx context.Context, key string, options ...clientv3.OpOption) clientv3.WatchChan {
	f.of.watches.Add(1)
	passed := make(chan clientv3.WatchResponse)
	go func() {
		defer close(passed)
		stuck := false
		for response := range f.Watcher.Watch(ctx, key, options...) {
			if stuck = stuck || f.of.frozen.Load(); !stuck {
				select {
				case passed <- response:
				case <-ctx.Done():
				}
			}
		}
	}()
	return passed
}

func (s *server) connect(name string) *connection {
	c := &connection{failed: make(chan error, 1)}
	client := v3client.New(s.Server)
	client.Watcher = freezer{client.Watcher, c}
	c.Watcher = storetest.Watch(s.t, etcd.New(client, etcd.Config{
		Prefix: etcd.KeyPrefix(name), LeaseTTL: time.Minute, Logger: quiet, Failed: func(err error) { c.failed <- err },
	}))
	return c
}

// The cases share one etcd, so each meets the others' revisions too.
func TestEmbeddedEtcdKeepsTheContract(t *testing.T) {
	s := start(t)
	storetest.Run(t, func(t *testing.T) func() meta.Store {
		return func() meta.Store {
			return etcd.New(v3client.New(s.Server), etcd.Config{Prefix: etcd.KeyPrefix(t.Name()),
				LeaseTTL: storetest.LeaseTTL, Logger: quiet})
		}
	}, nil)
}

func TestAnotherClustersKeysAreNeitherSeenNorWaitedFor(t *testing.T) {
	s := start(t)
	ours, inner := s.connect("/pawl"), s.connect("/pawl/test")
	inner.Do(storetest.Txn("a=0"))
	ours.Want("")
	written := ours.Do(storetest.Txn("a=1"))
	inner.Do(storetest.Txn("a=2", "b=2"))
	ours.Want("a=1")
	if revision := ours.Do(storetest.Txn("b")); revision > written {
		t.Errorf("a commit that changed nothing has revision %d, which no watch will reach", revision)
	}
	inner.Want("a=2 b=2")
}

func TestRefreshDoesNotVouchForAWatchThatLags(t *testing.T) {
	s := start(t)
	for _, write := range []string{"a=2", "a", "b=1"} {
		writer := s.connect(write)
		writer.Do(storetest.Txn("a=1"))
		reader := s.connect(write)
		reader.frozen.Store(true)
		writer.Do(storetest.Txn(write))
		ctx, cancel := context.WithTimeout(t.Context(), 200*time.Millisecond)
		if err := reader.Refresh(ctx); !errors.Is(err, context.DeadlineExceeded) {
			t.Errorf("after %q, Refresh got %v with %q", write, err, reader.Seen())
		}
		cancel()
	}
}

func TestAStuckWatchIsReplaced(t *testing.T) {
	s := start(t)
	reader, writer := s.connect("c"), s.connect("c")
	reader.frozen.Store(true)
	writer.Do(storetest.Txn("a=1"))
	writer.Do(storetest.Txn("b=2"))
	reader.Await("a second watch", func() bool { return reader.watches.Load() > 1 })
	reader.frozen.Store(false)
	reader.Await("the changes", func() bool { return reader.Seen() == "a=1 b=2" })
	if changes := reader.Changes(); len(changes) != 3 {
		t.Errorf("the changes came as %v", changes)
	}
}

func TestAWatchThatMissedACompactionGetsTheDifference(t *testing.T) {
	for name, writes := range map[string][]string{
		"of many revisions":                  {"changed=2", "new=3", "brief=4", "brief", "deleted"},
		"of the very revision of a deletion": {"deleted"},
	} {
		t.Run(name, func(t *testing.T) {
			s := start(t)
			writer := s.connect("c")
			last := writer.Do(storetest.Txn("same=1", "changed=1", "deleted=1"))
			reader := s.connect("c")
			reader.frozen.Store(true)
			for _, write := range writes {
				last = writer.Do(storetest.Txn(write))
			}
			_, err := s.admin.Compact(t.Context(), last, clientv3.WithCompactPhysical())
			must(t, err)
			reader.Await("a second watch", func() bool { return reader.watches.Load() > 1 })
			reader.frozen.Store(false)
			reader.Want(writer.Fresh())
			if changes := reader.Changes(); len(changes) != 2 || strings.Contains(fmt.Sprint(changes[1]), "same") {
				t.Errorf("the changes came as %v", changes)
			}
		})
	}
}

func TestALostLeaseIsTakenAnew(t *testing.T) {
	s := start(t)
	c := s.connect("c")
	txn := storetest.Txn("live=1")
	txn.Leased = []string{"live"}
	for range 2 {
		c.Do(txn)
		c.Want("live=1")
		held, err := s.admin.Leases(t.Context())
		must(t, err)
		_, err = s.admin.Revoke(t.Context(), held.Leases[0].ID)
		must(t, err)
		c.Want("")
	}
}

func TestTheDeletionOfTheWholeClusterIsNoticedAndNotPassedOn(t *testing.T) {
	s := start(t)
	for _, frozen := range []bool{false, true} {
		c := s.connect("c")
		c.Do(storetest.Txn(meta.IdentityKey+"=1", "topic=2"))
		c.Fresh()
		c.frozen.Store(frozen)
		_, err := s.admin.Delete(t.Context(), "c", clientv3.WithPrefix())
		must(t, err)
		cause := <-c.failed
		_, err = c.Commit(t.Context(), storetest.Txn("a=1"))
		if c.Seen() != "identity=1 topic=2" || !strings.Contains(cause.Error(), "gone from etcd") || !errors.Is(err, fs.ErrClosed) {
			t.Errorf("the watcher has %q, after %v, and a commit got %v", c.Seen(), cause, err)
		}
	}
}

func TestAStoppedEtcdIsUnavailable(t *testing.T) {
	s := start(t)
	c := s.connect("c")
	s.Server.HardStop()
	_, commitErr := c.Commit(t.Context(), storetest.Txn("a=1"))
	_, readErr := c.Read(t.Context(), "")
	for _, err := range []error{commitErr, readErr, c.Refresh(t.Context())} {
		if !errors.Is(err, meta.ErrUnavailable) {
			t.Errorf("got %v", err)
		}
	}
}

func TestEndpointsAreChecked(t *testing.T) {
	for list, cause := range map[string]string{
		"http://a:2379, b:2379/":           "",
		"https://[::1]:2379":               "",
		"":                                 "is not a URL",
		"http://a":                         "is not a URL",
		"unix://a:1":                       "is not a URL",
		"http://a:2379/v3":                 "is not a URL",
		"http://a:2379,":                   "is not a URL",
		"http://a:2379,https://b:2379":     "mixes",
		"http://me:secret@a:2379":          "password",
		strings.Repeat("a:1,", 32) + "a:1": "more than 32",
	} {
		_, err := etcd.ParseEndpoints(list, etcd.TLSFiles{})
		if got := fmt.Sprint(err); (cause == "") != (err == nil) || !strings.Contains(got, cause) || strings.Contains(got, "secret") {
			t.Errorf("%q: want %q, got %v", list, cause, err)
		}
	}
	for list, cause := range map[string]string{"http://a:2379": "is not https", "a:2379": "reading its certificates"} {
		if _, err := etcd.ParseEndpoints(list, etcd.TLSFiles{Authorities: t.TempDir() + "/absent"}); !strings.Contains(fmt.Sprint(err),
			cause) {
			t.Errorf("%q: want %q, got %v", list, cause, err)
		}
	}
}
