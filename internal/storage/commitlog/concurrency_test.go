package commitlog

import (
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"runtime"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"

	"github.com/twmb/franz-go/pkg/kerr"

	"github.com/pawlmq/pawl/internal/storage/vfs"
)

func TestMaintenanceRunsBesideReadsAndWrites(t *testing.T) {
	const writers, rounds = 3, 400
	f := &fixture{options: Options{MaxOpenFiles: 3, CompactionMapBytes: 1000}}
	f.cfg = Config{SegmentBytes: 2000, IndexIntervalBytes: 150, Compact: true, Delete: true, RetentionBytes: 12_000, RetentionMs: -1}
	check(f.open(vfs.NewMemory()))
	f.fs.SetHook(func(vfs.Op) error { runtime.Gosched(); return nil })

	var writing, others sync.WaitGroup
	var done atomic.Bool
	var seen atomic.Int64
	for id := range int64(writers) {
		writing.Go(func() {
			for i := range int32(rounds) {
				outcome, end := "committed", commit(id, 0)
				if i%3 == 0 {
					outcome, end = "aborted", abort(id, 0)
				}
				f.put(transactional(id, 0, i, fmt.Sprintf("%d-%d=%s", id, i%20, outcome)), end)
			}
		})
	}
	read := func() error { return readCommitted(f.Log, &seen) }
	for _, task := range []func() error{
		read, read, f.store.Checkpoint,
		func() error { return f.Compact(t.Context(), 1, f.Synced().Offset) },
		func() error { return f.Maintain(1, f.Synced().Offset) },
		func() error { return f.DeleteBefore(f.End().Offset - 300) },
		func() error { _, _, err := f.MaxTime(); return err },
		func() error { // a neighbour comes and goes
			l := must(f.store.Open("other-0", Config{}))
			var using sync.WaitGroup
			defer using.Wait()
			using.Go(func() {
				_, _ = l.Append(records(1, "a=1"), FromClient, 0, 0)
				_, _ = l.Sync()
				_, _ = readAll(l, 100)
			})
			runtime.Gosched()
			return f.store.Remove("other-0")
		},
	} {
		others.Go(func() {
			for !done.Load() {
				if err := task(); err != nil && !errors.Is(err, kerr.OffsetOutOfRange) {
					t.Error(err)
					return
				}
				runtime.Gosched()
			}
		})
	}
	writing.Wait()
	done.Store(true)
	others.Wait()

	if seen.Load() == 0 || f.generation == 0 || f.StartOffset() == 0 {
		t.Errorf("%d records read, %d compactions, start at %d", seen.Load(), f.generation, f.StartOffset())
	}
	want := f.contents()
	check(f.open(f.fs.PowerCut(1)))
	equal(t, "end", f.End().Offset, 2*writers*rounds)
	equal(t, "contents after a power cut", f.contents(), want)
	equal(t, "the neighbour", must(f.store.Open("other-0", Config{})).End(), Position{})
}

// readCommitted makes one read_committed fetch at a random offset, and checks that
// the aborted list hides exactly the records that say they were aborted.
func readCommitted(l *Log, seen *atomic.Int64) error {
	start, limit := l.StartOffset(), l.Stable(l.Synced())
	offset := start + rand.Int64N(max(limit.Offset-start, 1))
	span, err := l.Read(offset, limit, 700, true)
	if err != nil {
		return err
	}
	defer span.Release()
	runtime.Gosched()
	aborted, err := l.Aborted(offset, span.NextOffset)
	if err != nil {
		return err
	}
	for _, b := range must(splitBatches(must(span.AppendTo(nil)))) {
		if b.LastOffset() < offset || b.LastOffset() >= limit.Offset || b.Verify() != nil {
			return fmt.Errorf("a read of [%d, %d) gave a bad batch at %d", offset, limit.Offset, b.BaseOffset())
		}
		hidden := false
		for _, txn := range aborted {
			hidden = hidden || txn == AbortedTxn{b.ProducerID(), b.BaseOffset()}
		}
		for _, r := range recordsOf(b, 0) {
			seen.Add(1)
			if !r.control && hidden != (r.value == "aborted") {
				return fmt.Errorf("%+v has hidden=%t", r, hidden)
			}
		}
	}
	return nil
}

func TestAStalledFsyncHoldsUpNeitherAppendsNorReadsAndWaitersShareTheNext(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		f := newFixture(Config{SegmentBytes: 100 * oneBytes})
		f.put(records(1, "a=1"))
		stall := make(chan struct{})
		var fsyncs atomic.Int32
		f.fs.SetHook(func(op vfs.Op) error {
			if op.Kind == vfs.OpSync {
				fsyncs.Add(1)
				<-stall
			}
			return nil
		})
		for range 10 {
			go f.put(records(1, "a=1"))
			synctest.Wait()
		}
		equal(t, "batches", len(must(readAll(f.Log, 1000))), 11)
		equal(t, "synced", f.Synced().Offset, 1)
		close(stall)
		synctest.Wait()
		equal(t, "synced", f.Synced().Offset, 11)
		equal(t, "fsyncs", fsyncs.Load(), 2)
	})
}

func TestAStalledConsumerHoldsNoDescriptor(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		f := &fixture{options: Options{MaxOpenFiles: 1}}
		check(f.open(vfs.NewMemory()))
		b := records(1, "a="+strings.Repeat("x", 200_000))
		f.put(b)
		r, w := io.Pipe()
		go func() {
			_, err := must(f.Read(0, f.End(), 0, true)).WriteTo(w)
			w.CloseWithError(err)
		}()
		synctest.Wait()
		other := must(f.store.Open("other-0", Config{}))
		must(other.Append(records(1, "a=1"), FromClient, 0, 0))
		equal(t, "the bytes arrive whole", string(must(io.ReadAll(r))) == string(b), true)
	})
}
