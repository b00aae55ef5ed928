package commitlog

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"syscall"
	"testing"

	"github.com/twmb/franz-go/pkg/kerr"

	"github.com/pawlmq/pawl/internal/storage/commitlog/producer"
	"github.com/pawlmq/pawl/internal/storage/vfs"
)

func fixtureWith(options Options, config Config) *fixture {
	f := &fixture{options: options, cfg: config}
	check(f.open(vfs.NewMemory()))
	return f
}

// addProducers has each of the ids in [from, to) write its first batch.
func addProducers(l *Log, from, to, now int64) {
	for id := from; id < to; id++ {
		must(l.Append(idempotent(id, 0, 0, "a=1"), FromClient, 0, now))
	}
}

func (f *fixture) recordedBytes() []byte { return must(vfs.ReadFile(f.fs, checkpointPath)) }

func (f *fixture) isRetry(id int64, sequence int32) bool {
	return f.Repeats(idempotent(id, 0, sequence, "a=1"))
}

func TestAtTheNodesLimitRecentWritersStayAndNewOnesWait(t *testing.T) {
	f := fixtureWith(Options{MaxProducers: 100}, Config{})
	other := must(f.store.Open("other-0", Config{}))
	addProducers(other, 0, 60, 0)
	must(other.Append(transactional(60, 0, 0, "a=1"), FromClient, 0, 0))
	addProducers(f.Log, 0, 39, 1000)
	f.now = producerGraceMs - 1
	err := f.try(idempotent(39, 0, 0, "a=1"), FromClient)
	refused(t, err, kerr.NotEnoughReplicas, "this node has had 100 in the last 15 minutes")
	f.put(idempotent(0, 0, 1, "a=1"), records(1, "a=1"), commit(77, 0))

	f.now += makeRoomIntervalMs
	f.put(idempotent(39, 0, 0, "a=1"))
	equal(t, "the producers that are left", []int{other.ProducerCount(), f.ProducerCount()}, []int{1, 3})
	check(f.store.Remove("other-0"))
	equal(t, "the count", f.store.producerLimit.total.Load(), 3)
	f.restart()
	equal(t, "the count after a restart", f.store.producerLimit.total.Load(), 3)
}

func TestOneLogCannotTakeAllTheRoom(t *testing.T) {
	f := newFixture(Config{})
	other := must(f.store.Open("other-0", Config{}))
	addProducers(other, 0, 1, 0)
	addProducers(f.Log, 0, producer.MaxPerLog, 0)
	refused(t, f.try(idempotent(producer.MaxPerLog, 0, 0, "a=1"), FromClient), kerr.NotEnoughReplicas, "this partition has had 100000")
	must(f.Sync())
	check(f.open(f.fs.Kill()))
	equal(t, "whether the first producer's retry is known after a crash", f.isRetry(0, 0), true)

	other = must(f.store.Open("other-0", Config{}))
	f.maintain() // which gives a time to those that recovery found
	check(other.Maintain(0, 1))
	f.now = producerGraceMs
	f.put(idempotent(producer.MaxPerLog, 0, 0, "a=1"))
	equal(t, "the producers that are left", []int{f.ProducerCount(), other.ProducerCount()}, []int{1, 1})
}

func TestAFollowerRefusesNoProducerAndYetIsBounded(t *testing.T) {
	replicate := func(f *fixture, producers int64) {
		for id := range producers {
			b := idempotent(id, 0, 0, "a=1")
			b.SetBaseOffset(id)
			check(f.AppendReplicated(b, f.now))
		}
	}
	f := fixtureWith(Options{MaxProducers: 100}, Config{})
	replicate(f, 200)
	equal(t, "recent writers", f.ProducerCount(), 200)

	f = fixtureWith(Options{MaxProducers: 100}, Config{})
	f.now = 2 * producerGraceMs
	replicate(f, 1000)
	equal(t, "whether the producers of old records are few", f.ProducerCount() <= 140, true)

	f = newFixture(Config{})
	replicate(f, producer.MaxPerLog*11/10+1)
	equal(t, "the last to write", []any{
		f.ProducerCount(), f.isRetry(producer.MaxPerLog/10-1, 0), f.isRetry(producer.MaxPerLog/10, 0),
	}, []any{producer.MaxPerLog + 1, false, true})
}

func TestACheckpointCostsWhatHasChanged(t *testing.T) {
	f := newFixture(Config{})
	addProducers(f.Log, 0, 5000, 0)
	f.SetHighWatermark(5000)
	f.restart()
	before := len(f.recordedBytes())
	for id := range int64(100) {
		f.put(idempotent(id, 0, 1, "a=1"))
		f.SetHighWatermark(f.End().Offset)
		check(f.store.Checkpoint())
	}
	if each := (len(f.recordedBytes()) - before) / 100; each <= 0 || each > 200 {
		t.Errorf("a checkpoint of one producer takes %d bytes, beside %d for them all", each, before)
	}
	want := f.Producers()
	check(f.open(f.fs.PowerCut(1)))
	equal(t, "the producers", f.Producers(), want)
}

func TestChangesAddUpWhicheverCheckpointsFailOrAreOvertaken(t *testing.T) {
	for seed := range uint64(20) {
		random := rand.New(rand.NewPCG(seed, 0))
		f := fixtureWith(Options{CheckpointReserveBytes: int64(seed%2) * 500}, Config{ProducerExpirationMs: 300})
		var late []snapshot
		for range 600 {
			f.now++
			switch random.IntN(20) {
			case 0:
				check(f.store.Checkpoint())
			case 1:
				failOn(f.fs, vfs.OpWrite, checkpointName)
				_ = f.store.Checkpoint() // it may have had nothing to write
				f.fs.SetHook(nil)
			case 2:
				late = append(late, must(f.dequeue()))
			case 3:
				check(f.store.checkpoints.save(late...))
				late = nil
			case 4:
				f.maintain()
			case 5:
				check(f.Truncate(max(f.End().Offset-random.Int64N(5), 0)))
			case 6:
				check(f.checkpoint())
				var recorded logState
				if data := f.store.checkpoints.file.States[logName]; data != nil {
					check(recorded.decode(data))
				}
				equal(t, fmt.Sprint("the recorded producers of seed ", seed), recorded.Producers(), f.Producers())
			case 7:
				want := f.Producers()
				check(f.checkpoint())
				check(f.open(f.fs.PowerCut(seed)))
				late = nil
				equal(t, fmt.Sprint("the producers of seed ", seed), f.Producers(), want)
			default:
				id, sequence := random.Int64N(200), int32(0)
				if p, ok := f.Producer(id); ok {
					sequence = p.LastSequence + 1
				}
				f.put(idempotent(id, 0, sequence, "a=1"))
				f.SetHighWatermark(f.End().Offset - 5)
			}
		}
		if size := len(f.store.checkpoints.file.States[logName]); size > 30_000 {
			t.Errorf("the state of 200 producers has grown to %d bytes", size)
		}
	}
}

func TestALogThatStartsAfreshGetsTheProducersOfWhatWasDeleted(t *testing.T) {
	leader, follower := newFixture(Config{}), newFixture(Config{})
	leader.put(idempotent(1, 0, 0, "a=1"), idempotent(2, 0, 0, "a=1"),
		transactional(3, 0, 0, "a=1"), commit(3, 1), transactional(4, 0, 0, "a=1"))
	leader.put(idempotent(2, 0, 1, "a=1"), idempotent(5, 0, 0, "a=1"), commit(4, 0))
	check(leader.DeleteBefore(5))
	seed := leader.ProducersBefore(5)
	for _, bad := range [][]byte{{}, seed[:len(seed)-1], append([]byte{4}, seed[1:]...), leader.ProducersBefore(8)} {
		refused(t, follower.Reset(5, bad), kerr.KafkaStorageError, "the leader's producers")
	}
	check(follower.Reset(5, seed))
	check(follower.open(follower.fs.PowerCut(1)))
	for _, b := range must(readAll(leader.Log, 1000)) {
		check(follower.AppendReplicated(b, 0))
	}
	equal(t, "the producers", follower.Producers(), leader.Producers())
	equal(t, "a retry", must(follower.Append(idempotent(2, 0, 0, "a=1"), FromClient, 0, 0)), Appended{1, 1, 1, true})
}

func TestCompactionKeepsWhatAReplicaNeedsToKnowEveryRetry(t *testing.T) {
	leader, follower := newFixture(Config{Compact: true, SegmentBytes: oneBytes}), newFixture(Config{})
	for sequence := range int32(7) {
		leader.put(idempotent(1, 0, sequence, "a=1"))
	}
	leader.put(records(1, "a=2"), records(1, "b=1"))
	check(leader.Compact(context.Background(), 0, leader.End().Offset))
	equal(t, "contents", leader.contents(), "2:empty 3:empty 4:empty 5:empty 6:empty 7:a=2 8:b=1")
	equal(t, "the leader's removals", leader.Removals(), Removals{})
	for _, b := range must(readAll(leader.Log, 1000)) {
		check(follower.AppendReplicated(b, 0))
	}
	equal(t, "whether the oldest retry is known", follower.isRetry(1, 2), true)
	equal(t, "what the follower may lack", follower.Removals().To, 7)
}

func TestRemovedTombstonesAreRememberedByOffset(t *testing.T) {
	f := newFixture(Config{Compact: true, SegmentBytes: oneBytes, DeleteRetentionMs: 10})
	f.put(records(1, "a=1"), records(1, "a"), records(1, "b=1"), records(1, "c=1"))
	check(f.Compact(context.Background(), 0, 4))
	equal(t, "while the tombstone stays", f.Removals(), Removals{})
	check(f.Compact(context.Background(), 10, 4))
	equal(t, "once it has gone", f.Removals(), Removals{To: 2, Count: 1})
	check(f.open(f.fs.PowerCut(1)))
	equal(t, "after a power cut", f.Removals().To, 2)
	check(errors.Join(f.store.Close(), f.fs.Remove(checkpointPath), f.open(f.fs)))
	equal(t, "whether a rebuild knows", f.Removals().To >= 2, true)
}

func usable(fsys vfs.FS) int64 {
	_, bytes, err := fsys.Space("/")
	check(err)
	return bytes
}

func TestAFullDiskIsFreedWithNoNewBlockOrFileAndTheProducersStay(t *testing.T) {
	deletions := map[string]func(*fixture) error{
		"retention":      func(f *fixture) error { return f.Maintain(1000, 3) },
		"DeleteRecords":  func(f *fixture) error { return f.DeleteBefore(3) },
		"in three steps": func(f *fixture) error { return errors.Join(f.DeleteBefore(1), f.DeleteBefore(2), f.DeleteBefore(3)) },
	}
	for name, deletion := range deletions {
		t.Run(name, func(t *testing.T) {
			options := Options{redoBytes: 1, CheckpointReserveBytes: 1000}
			f := fixtureWith(options, Config{Delete: true, RetentionBytes: -1, RetentionMs: 100})
			addProducers(f.Log, 0, 3, 0)
			must(f.Sync())
			// A checkpoint that does not fit must not spoil the reserve.
			addProducers(must(f.store.Open("other-0", Config{})), 0, 100, 0)
			total, left, _ := f.fs.Space("/")
			f.fs.SetCapacity(0)
			_, err := f.fs.OpenFile(logDir+"/new", os.O_RDWR|os.O_CREATE)
			equal(t, "whether a new file is refused", errors.Is(err, syscall.ENOSPC), true)
			refused(t, f.store.Checkpoint(), kerr.KafkaStorageError, "no space")

			check(deletion(f))
			f.fs.SetCapacity(total - left)
			equal(t, "the bytes that came free", usable(f.fs), 3*oneBytes)
			check(f.open(f.fs.PowerCut(1)))
			equal(t, "the start, and whether a retry is known", []any{f.StartOffset(), f.isRetry(2, 0)}, []any{3, true})
		})
	}
}

func TestADeletionThatNoCheckpointCoversCostsNoProducer(t *testing.T) {
	f := newFixture(Config{SegmentBytes: oneBytes})
	f.put(idempotent(1, 0, 0, "a=1"), records(1, "a=1"))
	check(f.store.Checkpoint())
	f.put(records(1, "a=1"), records(1, "a=1"))
	failOn(f.fs, vfs.OpWrite, "")
	check(f.DeleteBefore(4))
	check(f.open(f.fs.Kill()))
	equal(t, "the start, and whether a retry is known", []any{f.StartOffset(), f.isRetry(1, 0)}, []any{4, true})

	// Batches that are the only trace of a producer stay, but what precedes them goes.
	f.put(records(1, "a=1"), records(1, "a=1"))
	check(f.store.Checkpoint())
	f.put(idempotent(2, 0, 0, "a=1"), records(1, "a=1"))
	failOn(f.fs, vfs.OpWrite, "")
	refused(t, f.DeleteBefore(8), kerr.KafkaStorageError, "cannot be recorded first")
	check(f.open(f.fs.Kill()))
	equal(t, "the start, and whether a retry is known", []any{f.StartOffset(), f.isRetry(2, 0)}, []any{6, true})
}
