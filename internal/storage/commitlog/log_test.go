package commitlog

import (
	"fmt"
	"math"
	"strings"
	"testing"

	"github.com/twmb/franz-go/pkg/kerr"

	"github.com/pawlmq/pawl/internal/storage/batch"
	"github.com/pawlmq/pawl/internal/storage/vfs"
)

// oneBytes is the size of a batch of one record such as "a=1".
var oneBytes = int64(len(records(1, "a=1")))

func TestAppendSetsOffsetsAndTheLeaderEpoch(t *testing.T) {
	f := newFixture(Config{})
	for i, sent := range []int32{-1, 0, 7} {
		b := records(50, "a=1", "b=2")
		b.SetLeaderEpoch(sent)
		b.SetBaseOffset(99)
		equal(t, "appended", must(f.Append(b, FromClient, 3, 0)), Appended{int64(2 * i), int64(2*i + 1), 50, false})
		equal(t, "stored epoch", must(readAll(f.Log, 1000))[i].LeaderEpoch(), 3)
	}
	equal(t, "synced before Sync", f.Synced(), Position{})
	equal(t, "synced", must(f.Sync()), Position{6, f.SizeBytes()})
}

func TestAppendRefusesWhatIsNotOneBatchOrFitsNoSegment(t *testing.T) {
	f := newFixture(Config{SegmentBytes: 100})
	b := records(1, "a=1")
	for _, bad := range []batch.Batch{nil, b[:len(b)-1], append(records(1, "a=1"), b...)} {
		refused(t, f.try(bad, FromClient), kerr.CorruptMessage, "not one batch")
	}
	refused(t, f.try(records(1, "a="+strings.Repeat("x", 50)), FromClient), kerr.RecordListTooLarge, "segment.bytes is 100")
	equal(t, "end", f.End(), Position{})
}

func TestReadHonoursItsLimits(t *testing.T) {
	f := newFixture(Config{SegmentBytes: 4 * oneBytes})
	var ends []Position
	for range 6 {
		f.put(records(1, "a=1"))
		ends = append(ends, f.End())
	}
	size := int(oneBytes)
	for _, c := range []struct {
		name          string
		offset        int64
		limit         Position
		maxBytes      int
		atLeastOne    bool
		batches, next int64
	}{
		{"one segment only", 1, ends[5], 1000, false, 3, 4},
		{"up to the limit", 0, ends[1], 1000, false, 2, 2},
		{"whole batches", 0, ends[5], 3*size - 1, false, 2, 2},
		{"an exact fit", 1, ends[5], 2 * size, false, 2, 3},
		{"too small", 1, ends[5], size - 1, false, 0, 1},
		{"too small but at least one", 1, ends[5], -1, true, 1, 2},
		{"at the limit", 2, ends[1], 1000, true, 0, 2},
		{"at the end", 6, ends[2], 1000, true, 0, 6},
		{"a limit past the end", 5, Position{Offset: math.MaxInt64}, 1000, true, 1, 6},
	} {
		span := must(f.Read(c.offset, c.limit, c.maxBytes, c.atLeastOne))
		equal(t, c.name, []int64{
			int64(span.Len()), span.NextOffset, span.Start.Bytes,
		}, []int64{c.batches * oneBytes, c.next, c.offset * oneBytes})
		span.Release()
	}
	for _, offset := range []int64{-1, 7} {
		_, err := f.Read(offset, f.End(), 1000, true)
		refused(t, err, kerr.OffsetOutOfRange, "from 0 to 6")
	}
}

func TestAnAppendIsOneWriteAndFollowingItTakesNoLookup(t *testing.T) {
	f := fixtureWith(inPlace, Config{IndexIntervalBytes: 100})
	for range 500 {
		f.put(records(1, "a=1"))
	}
	check(f.store.Checkpoint())
	span := must(f.Read(500, f.End(), 1<<20, true))
	for range 100 {
		ops := operations(f.fs, func() {
			check(f.try(records(1, "a=1"), FromClient))
			span = must(f.Read(span.NextOffset, f.End(), 1<<20, true))
		})
		equal(t, "operations", ops, []string{"write 00000000000000000000.log"})
		equal(t, "bytes read", int64(span.Len()), oneBytes)
		span.Release()
	}
}

func TestAppendingAndFollowingAllocateNothing(t *testing.T) {
	store := must(OpenStore(vfs.Disk, t.TempDir(), Options{NoSync: true}))
	defer func() { check(store.Close()) }()
	l := must(store.Open(logName, Config{}))
	var batches []batch.Batch
	for sequence := range int32(201) {
		batches = append(batches, idempotent(1, 0, sequence, "a=1"))
	}
	equal(t, "allocations", testing.AllocsPerRun(200, func() {
		at := must(l.Append(batches[l.End().Offset], FromClient, 0, 1))
		span := must(l.Read(at.BaseOffset, must(l.Sync()), 1<<20, true))
		span.Release()
	}), 0)
}

func TestSegmentsRoll(t *testing.T) {
	for name, c := range map[string]struct {
		config Config
		want   int
	}{
		"never":             {Config{}, 1},
		"by size":           {Config{SegmentBytes: 3 * oneBytes}, 4},
		"by age":            {Config{SegmentMs: 350}, 3},
		"by index size":     {Config{SegmentIndexBytes: 8, IndexIntervalBytes: 1}, 6},
		"by compaction lag": {Config{Compact: true, MaxCompactionLagMs: 550}, 2},
	} {
		f := newFixture(c.config)
		for i := range int64(12) {
			f.put(records(100*i, "a=1"))
		}
		equal(t, name, len(f.files(dataSuffix)), c.want)
		equal(t, name+": batches", len(must(readAll(f.Log, 1000))), 12)
	}
}

func TestJitterSpreadsRollsWithinItsBound(t *testing.T) {
	f := newFixture(Config{SegmentMs: 20, SegmentJitterMs: 10})
	for ts := range int64(1000) {
		f.put(records(ts, "a=1"))
	}
	lengths := map[int64]bool{}
	for _, s := range f.segments[:len(f.segments)-1] {
		lengths[s.Next-s.Base] = true
		if s.Next-s.Base < 12 || s.Next-s.Base > 21 {
			t.Errorf("a segment lasted %d ms", s.Next-s.Base)
		}
	}
	if len(lengths) < 2 {
		t.Errorf("every segment lasted the same: %v", lengths)
	}
}

func TestLookupsInALargeIndexReadLittle(t *testing.T) {
	f := newFixture(Config{IndexIntervalBytes: 200})
	for i := range int64(20_000) {
		check(f.try(records(10*i, "a=1"), FromClient))
	}
	f.restart()
	must(readAll(f.Log, math.MaxInt32)) // the first read of each byte checks it
	for offset := int64(1); offset < 20_000; offset += 997 {
		ops := operations(f.fs, func() {
			span := must(f.Read(offset, f.End(), math.MaxInt32, true))
			equal(t, "start", span.Start, Position{offset, offset * oneBytes})
			found, _, err := f.OffsetForTime(10*offset - 5)
			equal(t, "found", fmt.Sprint(found, err), fmt.Sprint(Found{offset, 10 * offset, 0}, nil))
		})
		if n := count(ops, vfs.OpRead, dataSuffix); n > 3 || len(ops) > 30 {
			t.Fatalf("two lookups read the segment %d times, in %d operations", n, len(ops))
		}
	}
}

func TestLeaderEpochsAreAnsweredAsKafkaDoes(t *testing.T) {
	f := newFixture(Config{})
	endOf := func(epoch int32) string { return fmt.Sprint(f.EndOfEpoch(epoch)) }
	equal(t, "with no history", endOf(0), "-1 -1")
	for _, epoch := range []int32{2, 2, 4, 4, 4} {
		must(f.Append(records(1, "a=1"), FromClient, epoch, 0))
	}
	f.restart()
	f.BeginEpoch(5)
	f.BeginEpoch(7) // 5 wrote nothing
	for epoch, want := range map[int32]string{-1: "-1 -1", 1: "1 0", 2: "2 2", 3: "2 2", 4: "4 5", 5: "4 5", 7: "7 5", 8: "-1 -1"} {
		equal(t, fmt.Sprint("end of epoch ", epoch), endOf(epoch), want)
	}
	equal(t, "epochs", []int32{f.EpochAt(1), f.EpochAt(2), f.EpochAt(5)}, []int32{2, 4, 7})
	check(f.DeleteBefore(3))
	equal(t, "a deleted epoch", endOf(2), "2 3")
	equal(t, "a deleted offset", f.EpochAt(2), -1)
}

func TestARolledSegmentGivesBackTheSpaceThatWasAllocatedAhead(t *testing.T) {
	f := newFixture(Config{})
	for range 9 {
		f.put(records(1, "a="+strings.Repeat("x", 8000)))
	}
	check(f.store.Checkpoint())
	before := usable(f.fs)
	f.rollNow()
	f.put(records(1, "a=1"))
	equal(t, "whether most of 128 KiB less the batches came free", usable(f.fs)-before > 50_000, true)
	equal(t, "batches", len(must(readAll(f.Log, 1<<20))), 10)
}
