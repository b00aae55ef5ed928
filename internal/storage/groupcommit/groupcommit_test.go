package groupcommit

import (
	"fmt"
	"sync/atomic"
	"testing"
	"testing/synctest"

	"github.com/pawlmq/pawl/internal/concurrency/worker"
	"github.com/pawlmq/pawl/internal/storage/batch"
	"github.com/pawlmq/pawl/internal/storage/commitlog"
	"github.com/pawlmq/pawl/internal/storage/vfs"
)

// A fixture has logs of one durable batch each. Their fsyncs wait until disk is closed.
type fixture struct {
	*Committer
	t               *testing.T
	fs              *vfs.Memory
	logs            []*commitlog.Log
	disk            chan struct{}
	fsyncs, watched atomic.Int32
}

func (f *fixture) End() { f.watched.Add(-1) }

func (f *fixture) check(err error) {
	if err != nil {
		f.t.Error(err)
	}
}

func (f *fixture) want(what string, got *atomic.Int32, want int32) {
	f.t.Helper()
	synctest.Wait()
	if got.Load() != want {
		f.t.Errorf("%s: got %d, want %d", what, got.Load(), want)
	}
}

func (f *fixture) append(log *commitlog.Log) {
	builder := batch.NewBuilder()
	builder.Add(1, nil, []byte("v"))
	_, err := log.Append(builder.Build(), commitlog.FromClient, 0, 0)
	f.check(err)
}

// wantDurable cuts the power, and checks where each log ends.
func (f *fixture) wantDurable(end int64) {
	f.t.Helper()
	for seed := range uint64(20) {
		store, err := commitlog.OpenStore(f.fs.PowerCut(seed), "/logs", commitlog.Options{})
		f.check(err)
		for i := range f.logs {
			log, err := store.Open(fmt.Sprint(i), commitlog.Config{})
			if err != nil || log.End().Offset != end {
				f.t.Fatalf("log %d does not end at %d after a power cut: %v", i, end, err)
			}
		}
	}
}

func withLogs(t *testing.T, count int, test func(*fixture)) {
	synctest.Test(t, func(t *testing.T) {
		f := &fixture{t: t, fs: vfs.NewMemory(), disk: make(chan struct{})}
		store, err := commitlog.OpenStore(f.fs, "/logs", commitlog.Options{})
		f.check(err)
		watch := func() Operation { f.watched.Add(1); return f }
		f.Committer = New(Config{Workers: worker.NewPool(MaxParallelSyncs), Watch: watch})
		for i := range count {
			log, err := store.Open(fmt.Sprint(i), commitlog.Config{})
			f.check(err)
			f.append(log)
			f.check(f.Sync(log))
			f.logs = append(f.logs, log)
		}
		f.fs.SetHook(func(op vfs.Op) error {
			if op.Kind == vfs.OpSync {
				f.fsyncs.Add(1)
				<-f.disk
			}
			return nil
		})
		test(f)
		f.want("syncs that are still watched", &f.watched, 0)
	})
}

func TestManyLogsThatSyncAtOnceShareFsyncs(t *testing.T) {
	withLogs(t, 50, func(f *fixture) {
		var returned atomic.Int32
		for _, log := range f.logs {
			f.append(log)
			go func() { f.check(f.Sync(log)); returned.Add(1) }()
			synctest.Wait()
		}
		f.want("syncs that did not wait", &returned, 0)
		f.want("syncs that are watched", &f.watched, 50)
		close(f.disk)
		f.want("syncs", &returned, 50)
		f.want("fsyncs", &f.fsyncs, 2)
		f.wantDurable(2)
	})
}

func TestSyncAllTakesOneFsync(t *testing.T) {
	withLogs(t, 5, func(f *fixture) {
		close(f.disk)
		for _, log := range f.logs {
			f.append(log)
		}
		var reported atomic.Int32
		f.SyncAll(f.logs, func(i int, err error) { f.check(err); reported.Add(1 << i) })
		f.want("the logs that were reported, a bit each", &reported, 1<<5-1)
		f.want("fsyncs", &f.fsyncs, 1)
		f.wantDurable(2)
	})
}

func TestRequestsDuringAnFsyncShareTheNext(t *testing.T) {
	withLogs(t, 1, func(f *fixture) {
		var synced atomic.Int32
		member := f.Join(f.logs[0], func(err error) { f.check(err); synced.Add(1) })
		for range 10 {
			f.append(f.logs[0])
			member.Request()
			f.want("syncs that did not wait", &synced, 0)
		}
		close(f.disk)
		f.want("syncs", &synced, 2)
		f.want("fsyncs", &f.fsyncs, 2)
		f.wantDurable(11)
	})
}
