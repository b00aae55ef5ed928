package commitlog

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"testing"

	"github.com/twmb/franz-go/pkg/kerr"

	"github.com/pawlmq/pawl/internal/storage/vfs"
)

var compacted = Config{Compact: true, DeleteRetentionMs: 100, ProducerExpirationMs: 1000}

// rollNow closes the active segment, so that compaction may take it.
func (f *fixture) rollNow() {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.roll()
}

func (f *fixture) compactAt(now int64) string {
	f.now = now
	check(f.Compact(context.Background(), now, f.Synced().Offset))
	return f.contents()
}

func TestCompactionKeepsLastValuesAndTombstonesForAWhile(t *testing.T) {
	f := newFixture(compacted)
	f.put(records(1, "a=1", "b=1", "c=1"), records(1, "a=2", "b"), records(1, "=empty key", "d="))
	f.rollNow()
	f.put(records(1, "c=2"))
	equal(t, "the first pass", f.compactAt(10), "2:c=1 3:a=2 4:b 5:=empty key 6:d= 7:c=2")
	f.restart()
	equal(t, "before the horizon", operations(f.fs, func() { check(f.Compact(context.Background(), 109, 8)) }), nil)
	equal(t, "at the horizon", f.compactAt(110), "2:c=1 3:a=2 5:=empty key 6:d= 7:c=2")
	equal(t, "segments", len(f.files(dataSuffix)), 2)
}

func TestCompactionIsDueByRatioOrLag(t *testing.T) {
	f := newFixture(Config{Compact: true, MinCleanableRatio: 0.5, MinCompactionLagMs: 100, MaxCompactionLagMs: 1000})
	f.put(records(1, "a=1"), records(1, "a=2"), records(1, "b=1"))
	f.rollNow()
	equal(t, "too young", f.compactAt(100), "0:a=1 1:a=2 2:b=1")
	equal(t, "old enough", f.compactAt(101), "1:a=2 2:b=1")
	f.put(records(200, "a=3"))
	f.rollNow()
	f.put(records(300, "b=2"))
	equal(t, "a third dirty", f.compactAt(1200), "1:a=2 2:b=1 3:a=3 4:b=2")
	equal(t, "too long dirty", f.compactAt(1201), "2:b=1 3:a=3 4:b=2")
	equal(t, "too long active", f.compactAt(1301), "3:a=3 4:b=2")
}

func TestCompactionKeepsWhatIdempotenceNeeds(t *testing.T) {
	f := newFixture(compacted)
	f.put(idempotent(1, 0, 0, "a=1"), idempotent(1, 0, 1, "a=2"), records(1, "a=3"))
	f.rollNow()
	equal(t, "contents", f.compactAt(10), "0:empty 1:empty 2:a=3")
	check(f.store.Close())
	check(f.fs.Remove(storeDir + "/" + checkpointName))
	check(f.open(f.fs))
	equal(t, "resent after a rebuild", must(f.Append(idempotent(1, 0, 1, "a=2"), FromClient, 0, 0)), Appended{1, 1, 1, true})
}

func TestCompactionRespectsTransactions(t *testing.T) {
	f := newFixture(compacted)
	f.put(records(1, "a=1"), transactional(1, 0, 0, "b=1"), commit(1, 0))
	f.rollNow()
	f.put(transactional(2, 0, 0, "a=2"), records(1, "b=2"))
	f.rollNow()
	equal(t, "with one open", f.compactAt(10), "0:a=1 1:b=1 2:commit 3:a=2 4:b=2")
	f.put(abort(2, 0))
	f.rollNow()
	equal(t, "after its abort", f.compactAt(20), "0:a=1 1:empty 2:commit 3:empty 4:b=2 5:abort")

	f.now = 2000
	f.maintain() // the producers expire
	f.put(records(1, "c=1"))
	f.rollNow()
	reader := must(f.Read(3, f.End(), 1000, true))
	equal(t, "with unneeded markers", f.compactAt(2000), "0:a=1 2:commit 4:b=2 5:abort 6:c=1")
	equal(t, "while an old reader remains", f.compactAt(2100), "0:a=1 2:commit 4:b=2 5:abort 6:c=1")
	equal(t, "aborted", must(f.Aborted(3, 7)), []AbortedTxn{{2, 3}})
	reader.Release()
	equal(t, "past their horizon", f.compactAt(2100), "0:a=1 4:b=2 6:c=1")
	equal(t, "aborted", must(f.Aborted(0, 7)), nil)
}

func TestAMapOfOneKeyCompactsFullyInOnePass(t *testing.T) {
	f := &fixture{cfg: Config{Compact: true, SegmentBytes: 2000}, options: Options{CompactionMapBytes: 1}}
	check(f.open(vfs.NewMemory()))
	var want []string
	for i := 0; i < 60; i += 3 {
		f.put(records(1, fmt.Sprint(i%7, "=x"), fmt.Sprint((i+1)%7, "=x"), fmt.Sprint((i+2)%7, "=x")))
	}
	for i := 53; i < 60; i++ {
		want = append(want, fmt.Sprint(i, ":", i%7, "=x"))
	}
	f.rollNow()
	f.compactAt(10)
	equal(t, "compacted to", f.compaction.compactedTo, 60)
	equal(t, "contents", f.contents(), strings.Join(want, " "))
}

func TestAPositionFromBeforeCompactionStillLimitsARead(t *testing.T) {
	f := newFixture(compacted)
	f.put(records(1, "a=1"), records(1, "a=2"), records(1, "b=1"))
	limit := f.End()
	f.put(records(1, "c=1"), records(1, "c=2"))
	f.rollNow()
	f.compactAt(10)
	span := must(f.Read(0, limit, 1000, true))
	equal(t, "bytes and next offset", []int64{int64(span.Len()), span.NextOffset}, []int64{2 * oneBytes, 3})
}

func TestACanceledCompactionLeavesNoTrace(t *testing.T) {
	f := newFixture(compacted)
	f.put(records(1, "a=1"), records(1, "a=2"))
	f.rollNow()
	ctx, cancel := context.WithCancel(context.Background())
	reads := 0
	f.fs.SetHook(func(op vfs.Op) error {
		if op.Kind == vfs.OpRead {
			reads++
			if reads == 3 { // the first two mark and plan
				cancel()
			}
		}
		return nil
	})
	if err := f.Compact(ctx, 10, 2); !errors.Is(err, context.Canceled) {
		t.Fatal(err)
	}
	equal(t, "files", len(f.files("")), 2)
	equal(t, "the next pass", f.compactAt(10), "1:a=2")
}

func TestCompactionReportsDamageAndThenPauses(t *testing.T) {
	f := newFixture(compacted)
	f.put(records(1, "a=1"), records(1, "a=2"))
	f.rollNow()
	edit(f.fs, f.files(dataSuffix)[0], flip(int(2*oneBytes-2)))
	refused(t, f.Compact(context.Background(), 10, 2), kerr.KafkaStorageError, fmt.Sprint("damaged at byte ", oneBytes))
	equal(t, "during the pause", f.Compact(context.Background(), 9+compactionPauseMs, 2), nil)
	refused(t, f.Compact(context.Background(), 10+compactionPauseMs, 2), kerr.KafkaStorageError, "damaged")
}

func TestMergingSegmentsDoesNotKeepOldRecordsFromRetention(t *testing.T) {
	f := newFixture(Config{Compact: true, Delete: true, SegmentMs: 150, RetentionMs: 300, RetentionBytes: -1})
	for i := range int64(10) {
		f.put(records(100*i, "a=1", "a=2", fmt.Sprint("k", i, "=1"))) // changes this segment and the one before
		f.rollNow()
		f.compactAt(100 * i)
		f.maintain()
	}
	equal(t, "contents", f.contents(), "20:k6=1 23:k7=1 26:k8=1 28:a=2 29:k9=1")
	equal(t, "segments", len(f.files(dataSuffix)), 2)
}

func TestInputsThatOutliveAFailedCheckpointAreDeletedLater(t *testing.T) {
	f := newFixture(compacted)
	f.put(records(1, "a=1"), records(1, "a=2"))
	f.rollNow()
	failOn(f.fs, vfs.OpWrite, checkpointName)
	refused(t, f.Compact(context.Background(), 10, 2), kerr.KafkaStorageError, "injected fault")
	equal(t, "segments", len(f.files(dataSuffix)), 2)
	f.fs.SetHook(nil)
	f.maintain()
	equal(t, "segments afterwards", len(f.files(dataSuffix)), 1)
	check(f.open(f.fs.PowerCut(1)))
	equal(t, "contents", f.contents(), "1:a=2")
}
