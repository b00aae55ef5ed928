package commitlog

import (
	"encoding/binary"
	"math"
	"slices"
	"strings"
	"testing"

	"github.com/twmb/franz-go/pkg/kerr"

	"github.com/pawlmq/pawl/internal/storage/batch"
	"github.com/pawlmq/pawl/internal/storage/vfs"
)

// at gives a batch the place that a leader would.
func at(offset int64, epoch int32, b batch.Batch) batch.Batch {
	b.SetBaseOffset(offset)
	b.SetLeaderEpoch(epoch)
	return b
}

func (f *fixture) replicate(batches ...batch.Batch) error {
	return f.AppendReplicated(slices.Concat(batches...), f.now)
}

func TestAFollowerLearnsWhatItsLeaderKnows(t *testing.T) {
	leader, follower := newFixture(Config{SegmentBytes: 3 * oneBytes}), newFixture(Config{SegmentBytes: 3 * oneBytes})
	leader.put(transactional(1, 0, 0, "a=1"), idempotent(2, 0, 0, "b=1"), abort(1, 1), transactional(3, 0, 0, "c=1"))
	must(leader.Append(idempotent(2, 0, 1, "b=2"), FromClient, 4, 0))
	run := slices.Concat(must(readAll(leader.Log, 1000))...)
	ops := operations(follower.fs, func() { check(follower.AppendReplicated(append(run, run[:65]...), 0)) })
	equal(t, "writes", count(ops, vfs.OpWrite, dataSuffix), len(leader.files(dataSuffix)))
	check(follower.store.Checkpoint()) // which writes the tables
	check(leader.store.Checkpoint())
	equal(t, "files", follower.files(""), leader.files(""))
	equal(t, "bytes", slices.Concat(must(readAll(follower.Log, 1000))...), run)
	equal(t, "state", stateOf(follower.Log), stateOf(leader.Log))
	equal(t, "aborted", must(follower.Aborted(0, 5)), []AbortedTxn{{1, 0}})
}

func TestARunWithABadBatchIsRefusedWhole(t *testing.T) {
	f := newFixture(Config{})
	check(f.replicate(at(0, 0, records(1, "a=1", "b=1"))))
	good, tiny := at(2, 0, records(1, "c=1")), at(3, 0, records(1, "d=1"))
	binary.BigEndian.PutUint32(tiny[8:], 3)
	for words, bad := range map[string]batch.Batch{
		"checksum":           flip(65)(at(3, 0, records(1, "d=1"))),
		"claims 15 bytes":    tiny,
		"impossible offsets": at(math.MaxInt64, 0, records(1, "d=1", "e=1")),
	} {
		refused(t, f.replicate(good, bad), kerr.CorruptMessage, words)
	}
	refused(t, f.replicate(good, good), kerr.OffsetOutOfRange, "2 to 2 cannot follow offset 2")
	refused(t, f.replicate(at(1, 0, records(1, "b=1", "c=1"))), kerr.OffsetOutOfRange, "1 to 2 cannot follow offset 1")
	equal(t, "contents", f.contents(), "0:a=1 1:b=1")
}

func TestReplicatingAllocatesNothing(t *testing.T) {
	store := must(OpenStore(vfs.Disk, t.TempDir(), Options{NoSync: true}))
	defer func() { check(store.Close()) }()
	l := must(store.Open(logName, Config{}))
	run := slices.Concat(records(1, "a=1"), idempotent(1, 0, 0, "a=1"), transactional(2, 0, 0, "a=1"), commit(2, 0))
	batches := must(splitBatches(run))
	equal(t, "allocations", testing.AllocsPerRun(200, func() {
		before := l.End().Offset
		for i, b := range batches {
			b.SetBaseOffset(before + int64(i))
		}
		check(l.AppendReplicated(run, 1))
		l.SetHighWatermark(before)
		l.Stable(must(l.PositionAt(before)))
	}), 0)
}

func TestSyncedGapsOutlastAPowerCutAndALostCheckpoint(t *testing.T) {
	f := newFixture(Config{SegmentBytes: 3 * oneBytes})
	check(f.Reset(11, nil))
	check(f.replicate(at(10, 0, records(1, "a=1", "b=1")), at(20, 0, must(records(1, "c=1").Filter(dropRecord, unknown))),
		at(30, 0, records(1, "d="+strings.Repeat("x", 300))), at(40, 0, abort(7, 0))))
	want := f.contents()
	equal(t, "synced", must(f.Sync()).Offset, 41)
	check(f.open(f.fs.PowerCut(1)))
	equal(t, "after a power cut", f.contents(), want)
	check(f.fs.Remove(checkpointPath))
	check(f.open(f.fs))
	equal(t, "after a rebuild", f.contents(), want)
	equal(t, "start, stable offset and aborted", []any{
		f.StartOffset(), f.Stable(f.End()).Offset, must(f.Aborted(11, 41)),
	}, []any{11, 41, []AbortedTxn{}})
}

func TestADamagedBaseOffsetInTheTailIsNotTakenForAGap(t *testing.T) {
	f := fixtureWith(inPlace, Config{})
	check(f.replicate(at(5, 0, records(1, "a=1"))))
	must(f.Sync())
	check(f.replicate(at(6, 0, records(1, "b=1"))))
	edit(f.fs, f.files(dataSuffix)[0], flip(int(oneBytes)+7))
	check(f.open(f.fs.Kill()))
	equal(t, "contents", f.contents(), "5:a=1")
}

func TestEpochsAreRightForALeaderThatWroteNothingAndThenFollows(t *testing.T) {
	for _, restart := range []bool{false, true} {
		f := newFixture(Config{})
		equal(t, "last epoch of an empty log", f.LastEpoch(), -1)
		check(f.replicate(at(0, 2, records(1, "a=1")), at(1, 4, records(1, "a=1"))))
		f.BeginEpoch(5)
		if restart {
			f.restart()
		}
		equal(t, "last epoch", f.LastEpoch(), 4)
		check(f.replicate(at(2, 4, records(1, "a=1")), at(9, 6, records(1, "a=1"))))
		equal(t, "epochs", f.epochs, epochs{{2, 0}, {4, 1}, {6, 3}})
		epoch, end := f.EndOfEpoch(5)
		equal(t, "end of the epoch that it led", []any{epoch, end}, []any{4, 3})
		check(f.Truncate(7))
		equal(t, "last epoch and end", []any{f.LastEpoch(), f.End().Offset}, []any{4, 3})
	}
}

func TestTheEndsOfRecentReadsAndAppendsAreFoundWithoutIO(t *testing.T) {
	f := newFixture(Config{})
	for offset := range int64(100) {
		check(f.replicate(at(offset, 0, records(1, "a=1"))))
	}
	f.SetHighWatermark(50)
	must(f.Read(51, f.End(), 2*int(oneBytes), true))
	for offset := range int64(50) { // consumers
		must(f.Read(offset, f.End(), 0, true))
	}
	equal(t, "operations", operations(f.fs, func() {
		for _, offset := range []int64{0, 53, 90, 99, 100} {
			equal(t, "position", must(f.PositionAt(offset)), Position{offset, offset * oneBytes})
		}
	}), nil)
}

func TestTheHighWatermarkIsStoredAndNeverPastTheEnd(t *testing.T) {
	f := newFixture(Config{})
	f.SetHighWatermark(9)
	f.restart()
	f.put(records(1, "a=1"), records(1, "b=1"), records(1, "c=1"))
	check(f.store.Checkpoint())
	equal(t, "operations", operations(f.fs, func() { f.SetHighWatermark(2) }), nil)
	check(f.store.Checkpoint())
	check(f.open(f.fs.PowerCut(1)))
	equal(t, "after a checkpoint", f.HighWatermark(), 2)
	f.SetHighWatermark(9)
	f.restart()
	equal(t, "after a stop", f.HighWatermark(), 3)
	check(f.Truncate(1))
	check(f.open(f.fs.PowerCut(1)))
	equal(t, "after a truncation", f.HighWatermark(), 1)
}

func TestTheBrokersOwnBatchesAreLikePlainOnes(t *testing.T) {
	f := newFixture(Config{Compact: true})
	f.put(idempotent(batch.BrokerProducerID, 0, 0, "a=1"), idempotent(batch.BrokerProducerID, 0, 0, "a=2"), records(1, "a=3"))
	equal(t, "producers", f.Producers(), nil)
	f.rollNow()
	equal(t, "compacted", f.compactAt(10), "2:a=3")
}

func TestCompactionAndRetentionTakeAnyLimit(t *testing.T) {
	for limit, want := range map[int64]string{
		math.MinInt64: "2:a=3 3:a=4 4:a=5 5:a=6", 1: "2:a=3 3:a=4 4:a=5 5:a=6", 3: "2:a=3 3:a=4 4:a=5 5:a=6",
		5: "3:a=4 4:a=5 5:a=6", math.MaxInt64: "5:a=6",
	} {
		f := newFixture(Config{Compact: true})
		for _, b := range []batch.Batch{records(1, "a=1", "a=2"), records(1, "a=3", "a=4"), records(1, "a=5", "a=6")} {
			f.put(b)
			f.rollNow()
		}
		check(f.DeleteBefore(2))
		check(f.Compact(t.Context(), 10, limit))
		equal(t, "compacted", f.contents(), want)
		f.SetConfig(Config{Delete: true})
		check(f.Maintain(10, limit))
		equal(t, "start", f.StartOffset(), min(max(limit, 2), 6)/2*2)
	}
}

func TestMovingTheStartSyncsAllThatFollowsEvenWithNoSync(t *testing.T) {
	for seed := range uint64(10) {
		f := &fixture{options: Options{NoSync: true}}
		check(f.open(vfs.NewMemory()))
		f.put(records(1, "a=1"))
		check(f.store.Checkpoint())
		f.put(records(1, "a=copy"))
		check(f.DeleteBefore(1))
		check(f.open(f.fs.PowerCut(seed)))
		equal(t, "contents", f.contents(), "1:a=copy")
	}
}
