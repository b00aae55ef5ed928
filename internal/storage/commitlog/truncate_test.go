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

	"github.com/pawlmq/pawl/internal/storage/commitlog/filecache"
	"github.com/pawlmq/pawl/internal/storage/commitlog/producer"
	"github.com/pawlmq/pawl/internal/storage/vfs"
)

func TestAfterATruncationOnlyTheFiveBatchesBeforeItAreDuplicates(t *testing.T) {
	for _, highWatermark := range []int64{0, 8, 10, 15, 20} {
		f := newFixture(Config{SegmentBytes: 3 * oneBytes})
		for sequence := range int32(20) {
			f.put(idempotent(1, 0, sequence, "a=1"))
			f.SetHighWatermark(highWatermark)
		}
		f.restart()
		check(f.Truncate(10))
		refused(t, f.try(idempotent(1, 0, 4, "a=1"), FromClient), kerr.OutOfOrderSequenceNumber, "10 was due")
		for sequence := int64(5); sequence <= 10; sequence++ {
			got := must(f.Append(idempotent(1, 0, int32(sequence), "a=1"), FromClient, 0, 0))
			equal(t, "retry", got, Appended{sequence, sequence, 1, sequence < 10})
		}
	}
}

func TestATransactionWhoseMarkerIsCutIsOpenAgain(t *testing.T) {
	for _, highWatermark := range []int64{0, 2, 4} {
		for _, expired := range []bool{false, true} {
			f := newFixture(Config{ProducerExpirationMs: 100})
			f.put(records(1, "a=1"), transactional(1, 0, 0, "b=1"), abort(1, 1), transactional(2, 0, 0, "c=1"))
			f.SetHighWatermark(highWatermark)
			f.restart()
			if expired {
				check(f.Maintain(1000, highWatermark))
			}
			check(f.Truncate(2))
			equal(t, "stable", f.Stable(f.End()), Position{1, oneBytes})
			equal(t, "producers", f.Producers(), []Producer{{1, 0, 0, 1, -1, 1}})
			f.put(commit(1, 1))
			f.restart()
			equal(t, "stable and aborted", []any{f.Stable(f.End()).Offset, must(f.Aborted(0, 3))}, []any{3, []AbortedTxn{}})
		}
	}
}

func TestATruncationPastTheHighWatermarkReadsOnlyTheEndOfTheLog(t *testing.T) {
	f := fixtureWith(inPlace, Config{SegmentBytes: 100 * oneBytes})
	for sequence := range int32(1050) {
		f.put(idempotent(1, 0, sequence, "a=1"))
		f.SetHighWatermark(int64(sequence) - 10)
	}
	f.restart()
	equal(t, "operations at the end", operations(f.fs, func() { check(f.Truncate(1050)) }), nil)
	ops := operations(f.fs, func() { check(f.Truncate(1045)) })
	equal(t, "reads of older segments", count(ops, vfs.OpRead, "")-count(ops, vfs.OpRead, "1000"+dataSuffix), 0)
	equal(t, "last sequence", f.Producers()[0].LastSequence, 1044)

	f.put(records(1, "a=1"))
	ops = operations(f.fs, func() { check(f.Truncate(1045)) })
	equal(t, "fsyncs of the marks, which logs share", count(ops, vfs.OpSync, marksName), 1)
	equal(t, "fsyncs past the recovery point", count(ops, vfs.OpSync, "")+count(ops, vfs.OpSyncDir, ""), 2)
}

func TestATruncationIsRightWhenMoreProducersWroteThanTheUndoLogHolds(t *testing.T) {
	f := newFixture(Config{})
	for id := range int64(producer.MaxUndoEntries + 10) {
		check(f.try(idempotent(id, 0, 0, "a=1"), FromClient))
	}
	f.put(idempotent(0, 0, 1, "a=1"))
	equal(t, "how far back the undo log reaches", f.producers.UndoFrom(), producer.MaxUndoEntries+1)
	check(f.Truncate(2))
	equal(t, "producers", f.Producers(), []Producer{{0, 0, 0, 1, -1, -1}, {1, 0, 0, 1, -1, -1}})
}

func TestATruncationKeepsProducersWhoseEarlierBatchesAreDeleted(t *testing.T) {
	f := newFixture(Config{SegmentBytes: oneBytes})
	f.put(idempotent(1, 0, 0, "a=1"), transactional(2, 0, 0, "a=1"), records(1, "a=1"), transactional(2, 0, 1, "a=1"))
	f.SetHighWatermark(4)
	check(f.DeleteBefore(2))
	check(f.Truncate(3))
	equal(t, "producers", f.Producers(), []Producer{{1, 0, 0, 1, -1, -1}, {2, 0, 0, 1, -1, 1}})
}

func TestATruncationCanFallInACompactedSegment(t *testing.T) {
	f := stopped()
	check(f.open(f.fs))
	check(f.Truncate(3))
	f.put(records(9, "a=3"))
	check(f.open(f.fs.PowerCut(1)))
	equal(t, "contents", f.contents(), "2:a=2 3:a=3")
	f.rollNow()
	equal(t, "compacted again", f.compactAt(20), "3:a=3")
}

func TestWhatAReaderTookBeforeATruncationNeverGivesOtherBytes(t *testing.T) {
	for _, cut := range []func(*Log) error{
		func(l *Log) error { return l.Truncate(0) },
		func(l *Log) error { return l.Reset(0, nil) },
	} {
		f := newFixture(Config{})
		f.put(records(1, "a=1"))
		limit := f.End()
		span := must(f.Read(0, limit, 1000, true))
		check(cut(f.Log))
		first := records(1, "a=longer")
		f.put(first, records(1, "b=1"))
		_, err := span.WriteTo(io.Discard)
		equal(t, "the span fails", errors.Is(err, filecache.ErrClosed), true)
		span.Release()
		equal(t, "a read up to the old limit", must(must(f.Read(0, limit, 1000, true)).AppendTo(nil)), []byte(first))
	}
}

func TestAResetLogIsEmptyAndStartsAtTheGivenOffset(t *testing.T) {
	for _, start := range []int64{0, 4, 7, 100} {
		f := stopped()
		check(f.open(f.fs))
		check(f.Reset(start, nil))
		check(f.open(f.fs.PowerCut(1)))
		equal(t, "start, end, epoch and producers", []any{
			f.StartOffset(), f.End().Offset, f.LastEpoch(), f.Producers(),
		}, []any{start, start, -1, []Producer{}})
		f.put(records(1, "a=1"))
		f.restart()
		equal(t, "contents", f.contents(), fmt.Sprint(start, ":a=1"))
		refused(t, f.Reset(-1, nil), kerr.KafkaStorageError, "no log can start at offset -1")
	}
}

func TestTruncationsOfManyLogsShareTheCheckpointsFsync(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		f := newFixture(Config{})
		var logs []*Log
		for i := range 20 {
			logs = append(logs, must(f.store.Open(fmt.Sprint("other-", i), Config{})))
			must(logs[i].Append(records(1, "a=1"), FromClient, 0, 0))
		}
		check(f.store.Checkpoint())
		stall := make(chan struct{})
		var fsyncs atomic.Int32
		f.fs.SetHook(func(op vfs.Op) error {
			if op == (vfs.Op{Kind: vfs.OpSync, Path: checkpointPath}) {
				fsyncs.Add(1)
				<-stall
			}
			return nil
		})
		for _, l := range logs {
			go func() { check(l.Truncate(0)) }()
			synctest.Wait()
		}
		close(stall)
		synctest.Wait()
		equal(t, "fsyncs", fsyncs.Load(), 2)
	})
}

func TestACheckpointThatATruncationOvertakesIsNotRecorded(t *testing.T) {
	f := newFixture(Config{})
	f.put(records(1, "a=1"), records(1, "b=1"))
	taken := must(f.dequeue())
	check(f.Truncate(1))
	check(f.store.checkpoints.save(taken))
	check(f.open(f.fs.PowerCut(1)))
	equal(t, "contents", f.contents(), "0:a=1")
}

func TestTruncationRunsBesideEverythingElse(t *testing.T) {
	f := &fixture{options: Options{MaxOpenFiles: 3}}
	f.cfg = Config{SegmentBytes: 600, IndexIntervalBytes: 150, Compact: true, Delete: true, RetentionBytes: 3000, RetentionMs: -1}
	check(f.open(vfs.NewMemory()))
	f.fs.SetHook(func(vfs.Op) error { runtime.Gosched(); return nil })
	var others sync.WaitGroup
	var done atomic.Bool
	read := func() error {
		start, end := f.StartOffset(), f.End()
		offset := start + rand.Int64N(max(end.Offset-start, 1))
		runtime.Gosched()
		span, err := f.Read(offset, end, 400, true)
		if err != nil {
			return err
		}
		defer span.Release()
		runtime.Gosched()
		data, err := span.AppendTo(nil)
		if errors.Is(err, filecache.ErrClosed) {
			return nil
		}
		batches, splitErr := splitBatches(data)
		for _, b := range batches {
			if b.LastOffset() < offset || b.LastOffset() >= end.Offset || b.Verify() != nil {
				return fmt.Errorf("a read of [%d, %d) gave a bad batch at %d", offset, end.Offset, b.BaseOffset())
			}
		}
		return errors.Join(err, splitErr)
	}
	for _, task := range []func() error{
		read, read, f.store.Checkpoint,
		func() error { _, err := f.Sync(); return err },
		func() error { return f.Compact(t.Context(), 1, f.HighWatermark()) },
		func() error { return f.Maintain(1, f.HighWatermark()) },
		func() error { _, _, err := f.MaxTime(); return err },
		func() error { _, err := f.PositionAt(f.End().Offset - 3); return err },
	} {
		others.Go(func() {
			for ; !done.Load(); runtime.Gosched() {
				if err := task(); err != nil && !errors.Is(err, kerr.OffsetOutOfRange) {
					t.Error(err)
					return
				}
			}
		})
	}
	for round := range int32(600) {
		end := f.End().Offset
		check(f.replicate(at(end+int64(round%20/19), round,
			idempotent(1, 0, round, fmt.Sprint(round%40, "=", strings.Repeat("x", rand.IntN(50))), "b=1"))))
		f.SetHighWatermark(end - 10)
		switch {
		case round%250 == 249:
			check(f.Reset(end-50, nil))
		case round%70 == 69:
			check(f.Truncate(max(end-40, 0)))
		case round%5 == 4:
			check(f.Truncate(max(end-1, 0)))
		}
		runtime.Gosched()
	}
	done.Store(true)
	others.Wait()
	must(f.Sync())
	want := f.contents() + stateOf(f.Log)
	check(f.open(f.fs.PowerCut(1)))
	equal(t, "after a power cut", f.contents()+stateOf(f.Log), want)
}
