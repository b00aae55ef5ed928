package commitlog

import (
	"cmp"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/twmb/franz-go/pkg/kerr"

	"github.com/pawlmq/pawl/internal/invariant"
	"github.com/pawlmq/pawl/internal/protocol/errcode"
	"github.com/pawlmq/pawl/internal/storage/batch"
	"github.com/pawlmq/pawl/internal/storage/commitlog/filecache"
	"github.com/pawlmq/pawl/internal/storage/commitlog/producer"
	"github.com/pawlmq/pawl/internal/storage/commitlog/segment"
)

// logState is what a log knows in memory. The other parts share it, because a checkpoint must see
// segments, epochs and producers at one moment. Its exported methods take mu. The others are called
// with mu held, unless they say otherwise.
type logState struct {
	directory
	checker segment.Checker // for the views that it gives out
	enqueue func()          // puts the log in line for the store's next checkpoint

	// truncations counts truncations and resets, so that a reader can tell that one has overtaken it.
	// It changes under mu.
	truncations atomic.Int64
	// truncating counts those that wait or run. Compaction and the redo log give way to them.
	truncating atomic.Int32

	mu sync.Mutex
	recordedState
	versions
	config           Config
	countedProducers int // in the store's total

	damagedTail *damagedTail // it does not change once the log is open
	failure     error        // of an fsync or a truncation, or the damaged tail
	stopping    bool         // nothing more may change
	closed      bool
}

// recordedState is what a checkpoint records of a log.
type recordedState struct {
	segmentList
	epochs        epochs
	producers     producer.State
	compaction    compactionProgress
	highWatermark int64

	resetting bool // the directory's files are from before a Reset, and count for nothing
	// recordsEpochs promises that a checkpoint follows each new leader epoch that is synced.
	recordsEpochs bool
	// keepsProducers says that segments deleted since the checkpoint held nothing that its producer
	// state lacks. A checkpoint of version 2 does not promise that.
	keepsProducers bool
}

// compactionProgress says how far compaction has come, and what it has removed.
type compactionProgress struct {
	compactedTo  int64 // below this offset no key occurs twice
	nextHorizon  int64 // the next delete horizon: when a tombstone or marker can be dropped
	removedTo    int64 // from this offset on, no tombstone or marker has been dropped
	removalCount int64 // see Removals; it is not recorded
}

// versions says how much of the state the checkpoint file has.
type versions struct {
	version      int64 // counts changes to the recordedState
	savedVersion int64 // the latest that the file durably holds
	savedEnd     int64 // that version's end offset: the recovery point
	queued       bool  // for the next checkpoint
	// gapVersion is the latest version whose batch left a gap in the offsets, or began a leader epoch.
	// No checksum covers either field, so recovery takes such a batch in the tail for a torn write.
	// Only a checkpoint makes it durable.
	gapVersion int64
	// describedTo bounds the offsets that a snapshot, a table's file or a compacted segment may
	// mention. A truncation past it has only batches to remove.
	describedTo int64
}

func (v *versions) hasUnsavedGap() bool { return v.gapVersion > v.savedVersion }

// changed notes that the next checkpoint must record the state.
func (st *logState) changed() {
	st.version++
	st.recountProducers()
	if !st.queued {
		st.queued = true
		st.enqueue()
	}
}

// writable returns why the log cannot change.
func (st *logState) writable() error {
	if st.stopping {
		return filecache.ErrClosed
	}
	return st.failure
}

// fsyncs reports whether every Sync reaches the disk.
func (st *logState) fsyncs() bool { return !st.store.options.NoSync || st.config.AlwaysSync }

// apply accounts for a batch at the end of the active segment, whether it is new or found by recovery.
func (st *logState) apply(b batch.Batch, m producer.Marker, now int64) {
	invariant.Check(b.LastOffset() >= st.end.Offset, "offsets ascend")
	s := st.active()
	s.Add(b, st.config.IndexIntervalBytes, now)
	// There is no telling what another replica's compaction took out of the batch, or from before it.
	if int64(b.Count()) <= b.LastOffset()-b.BaseOffset() {
		st.compaction.removedTo = b.LastOffset() + 1
	} else if b.BaseOffset() > st.end.Offset {
		st.compaction.removedTo = b.BaseOffset()
	}
	newEpoch := b.LeaderEpoch() != st.lastEpoch()
	// An epoch may have begun anywhere in a gap. Taking the earliest place can make a follower fetch
	// too much again, but never lets it keep records that have diverged.
	st.epochs.begin(b.LeaderEpoch(), st.end.Offset)
	if abort, ok := st.producers.Apply(b, m, st.end.Bytes, now); ok {
		s.AddAbort(abort)
	}
	st.end = Position{b.LastOffset() + 1, st.end.Bytes + int64(b.Size())}
	st.changed()
	if newEpoch && st.fsyncs() {
		st.gapVersion = st.version
	}
}

func (st *logState) lastEpoch() int32 { return st.epochs.at(st.end.Offset - 1) }

func (st *logState) outOfRange(offset int64) error {
	return errcode.Errorf(kerr.OffsetOutOfRange,
		"offset %d is outside log %q, which runs from %d to %d", offset, st.name, st.start, st.end.Offset)
}

// fail takes mu, and makes the log refuse every change, since its files may not match its state.
func (st *logState) fail(what string, err error) {
	st.store.options.Logger.Error(what+" failed: the log takes no writes until it is recovered",
		"log", st.name, "error", err)
	st.mu.Lock()
	defer st.mu.Unlock()
	st.failure = cmp.Or(st.failure, err)
}

// failIfSyncError calls fail if err is a failed fsync. It returns err.
func (st *logState) failIfSyncError(err error) error {
	if filecache.IsSyncError(err) {
		st.fail("an fsync", err)
	}
	return err
}

// Failed reports whether an fsync has failed, or a truncation has stopped midway. Any other error,
// such as a file that could not be opened, says nothing about the data, and may pass.
func (st *logState) Failed() bool {
	st.mu.Lock()
	defer st.mu.Unlock()
	return st.failure != nil
}

// End returns the position after the last batch.
func (st *logState) End() Position {
	st.mu.Lock()
	defer st.mu.Unlock()
	return st.end
}

// StartOffset returns the log start offset.
func (st *logState) StartOffset() int64 {
	st.mu.Lock()
	defer st.mu.Unlock()
	return st.start
}

// SizeBytes returns the size of the segments, without their indexes.
func (st *logState) SizeBytes() int64 {
	st.mu.Lock()
	defer st.mu.Unlock()
	return st.sizeBytes()
}

// HighWatermark returns what SetHighWatermark was last given, or what the last checkpoint stored. It
// is never outside the log.
func (st *logState) HighWatermark() int64 {
	st.mu.Lock()
	defer st.mu.Unlock()
	return max(st.highWatermark, st.start)
}

// SetHighWatermark notes the offset for the next checkpoint. It does no I/O. A truncation at or past
// the high watermark has to read only the end of the log.
func (st *logState) SetHighWatermark(offset int64) {
	st.mu.Lock()
	defer st.mu.Unlock()
	offset = min(max(offset, 0), st.end.Offset)
	if offset == st.highWatermark {
		return
	}
	st.highWatermark = offset
	st.producers.AdvanceUndo(offset, st.end.Offset)
	if st.writable() == nil {
		st.changed()
	}
}

// SetConfig changes the settings from the next call on.
func (st *logState) SetConfig(config Config) {
	st.mu.Lock()
	defer st.mu.Unlock()
	st.config = config.withDefaults()
	st.active().Data.SetCloseUnsynced(!st.fsyncs())
	st.withdrawEpochsPromise()
}

// withdrawEpochsPromise has the next checkpoint clear recordsEpochs, if fsync has been turned off.
func (st *logState) withdrawEpochsPromise() {
	if st.recordsEpochs && !st.fsyncs() && st.writable() == nil {
		st.changed()
	}
}

// Stable returns the last stable offset: the start of the first transaction that is open or whose
// marker is not below the high watermark. It lies between the log start offset and the high
// watermark. A transaction that one call has found stable stays so.
func (st *logState) Stable(highWatermark Position) Position {
	st.mu.Lock()
	defer st.mu.Unlock()
	return st.stable(highWatermark)
}

func (st *logState) stable(highWatermark Position) Position {
	first := Position(st.producers.FirstUnstable(highWatermark.Offset))
	if first.Offset < st.start {
		first = Position{st.start, max(first.Bytes, st.segments[0].StartBytes)}
	}
	if first.Offset >= highWatermark.Offset {
		return highWatermark
	}
	return first
}

// Producer is what a log knows of an idempotent producer.
type Producer producer.Info

// Producer returns the state of one producer.
func (st *logState) Producer(id int64) (Producer, bool) {
	st.mu.Lock()
	defer st.mu.Unlock()
	info, ok := st.producers.Get(id)
	return Producer(info), ok
}

// Producers returns the state of every producer, sorted by id.
func (st *logState) Producers() []Producer {
	st.mu.Lock()
	all := make([]Producer, 0, st.producers.Len())
	for info := range st.producers.All {
		all = append(all, Producer(info))
	}
	st.mu.Unlock()
	slices.SortFunc(all, func(a, b Producer) int { return cmp.Compare(a.ID, b.ID) })
	return all
}

// ProducerCount returns how many Producers would list.
func (st *logState) ProducerCount() int {
	st.mu.Lock()
	defer st.mu.Unlock()
	return st.producers.Len()
}

// ProducersBefore returns what the log knows of its producers from the batches before offset. A
// replica that copies the log only from there on passes it to Reset. The format is in
// docs/internals/formats.md.
func (st *logState) ProducersBefore(offset int64) []byte {
	st.mu.Lock()
	defer st.mu.Unlock()
	return st.producers.Export(offset)
}

// recountProducers keeps the store's total in step with this log.
func (st *logState) recountProducers() {
	count := st.producers.Len()
	if st.closed {
		count = 0
	}
	if count != st.countedProducers {
		st.store.producerLimit.total.Add(int64(count - st.countedProducers))
		st.countedProducers = count
	}
}

// Removals says which tombstones and markers a log may have lost to compaction. A follower that has
// yet to copy them never will, and so would keep the records that they deleted.
type Removals struct {
	To    int64 // an offset from which on none has been removed
	Count int64 // it changes whenever the log removes more, until the log is closed
}

// Removals returns the removals so far. They cover every read that has returned.
func (st *logState) Removals() Removals {
	st.mu.Lock()
	defer st.mu.Unlock()
	return Removals{st.compaction.removedTo, st.compaction.removalCount}
}
