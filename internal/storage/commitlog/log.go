// Package commitlog owns the partitions' logs on disk: segments, indexes,
// producer and transaction state, leader epochs, recovery, truncation, retention
// and compaction. docs/internals/storage.md gives the formats.
//
// It has no clock or timer of its own, and no goroutine but for work on the disk that a
// call began: the caller drives it and passes the time, in epoch milliseconds. Of Pawl's packages it may import only
// vfs, batch and errcode.
package commitlog

import (
	"errors"
	"math"
	"sort"
	"sync"
	"sync/atomic"

	"github.com/twmb/franz-go/pkg/kerr"

	"github.com/pawlmq/pawl/internal/protocol/errcode"
)

const (
	unknown = -1            // a time, offset or epoch that there is none of
	never   = math.MaxInt64 // a time or offset that is not reached

	offsetBits = 62 // so that no sum of an offset and a count overflows
)

var errClosed = errors.New("it is closed")

// Config holds the topic settings of the same names.
type Config struct {
	// For these three, zero means Kafka's default.
	SegmentBytes, SegmentIndexBytes, IndexIntervalBytes int64
	// For these four, zero means never, or no limit.
	SegmentMs, MaxCompactionLagMs, ProducerExpirationMs, TimestampAfterMaxMs int64
	// These two apply if Delete is set. A negative one means no limit.
	RetentionBytes, RetentionMs int64

	SegmentJitterMs, DeleteRetentionMs, MinCompactionLagMs int64
	MinCleanableRatio                                      float64
	Delete, Compact                                        bool
	// FlushMessages, unless it is zero, has Sync reach the disk in spite of Options.NoSync
	// once so many offsets have not.
	FlushMessages int64
	// AlwaysSync exempts the log from Options.NoSync.
	AlwaysSync bool
}

func (c Config) withDefaults() Config {
	orDefault(&c.SegmentBytes, 1<<30)
	orDefault(&c.SegmentIndexBytes, 10<<20)
	orDefault(&c.IndexIntervalBytes, 4096)
	orDefault(&c.SegmentMs, never)
	orDefault(&c.FlushMessages, never)
	orDefault(&c.MaxCompactionLagMs, never)
	orDefault(&c.ProducerExpirationMs, never)
	orDefault(&c.TimestampAfterMaxMs, never)
	return c
}

func orDefault[T int | int64](setting *T, value T) {
	if *setting <= 0 {
		*setting = value
	}
}

// Position is a place between two batches. The difference between two
// positions' Bytes is the size of the batches between them.
type Position struct{ Offset, Bytes int64 }

// state is all that a checkpoint records of a log.
type state struct {
	start int64
	end   Position
	// segments is never empty, and has no gaps. The last is the active one.
	segments  []*segment
	epochs    epochs
	producers producers

	highWatermark int64
	resetting     bool // the directory's files are from before a Reset, and count for nothing

	compactedTo int64 // below this offset no key occurs twice
	generation  int64 // of the latest segment that compaction wrote
	nextHorizon int64 // when compaction can next drop a tombstone or marker
	removedTo   int64 // from this offset on, none has been dropped

	// recordsEpochs promises that a checkpoint follows each new leader epoch that is synced.
	recordsEpochs bool
	// keepsProducers says that what was deleted since the recorded state had no producers.
	// A checkpoint of version 2 does not promise that.
	keepsProducers bool
}

// Log is one partition's log. It is safe for concurrent use. Its I/O errors are
// KAFKA_STORAGE_ERROR.
type Log struct {
	store     *Store
	name, dir string

	// The gates are held across I/O. They are taken in this order, and before
	// the journal's gate and mu.
	compacting gate
	saving     gate // writing or deleting any file but the active segment
	syncing    gate
	appending  gate
	checking   gate // reading bytes that are in doubt, or writing over damaged ones

	// cuts counts truncations and resets, so that a reader can tell that one has
	// overtaken it. It changes under mu.
	cuts    atomic.Int64
	cutting atomic.Int32 // how many of those want compaction and the redo file out of their way

	overdue atomic.Int32 // its jobs that a checkpoint has left behind

	markers   []marker // under appending: those of the run that is being replicated
	hasDir    bool     // under appending
	ragged    *segment // under appending: has the rest of a failed write at its end
	dirSynced bool     // under syncing: the directory's own entry is durable

	mu sync.Mutex // never held across I/O
	state
	config       Config
	synced       Position // as Sync last answered
	durable      Position // as last fsynced; behind synced only with NoSync
	rewrittenTo  int64    // below this offset, compaction has outdated Position.Bytes
	recut        extent   // in (base, next], a Position may be from before a cut
	recent       recentBytes
	bookmarks    bookmarks
	frontier     bookmarks  // those past the high watermark, which consumers cannot crowd out
	obsolete     []*segment // out of the log, but not yet deleted
	compactAfter int64      // the end of the pause after a failed compaction
	removalCount int64      // see Removals

	countedProducers int // in the store's census

	version      int64 // counts changes to state
	savedVersion int64 // the latest that the journal durably holds
	savedEnd     int64 // that version's end offset: the recovery point
	queued       bool  // for the next checkpoint
	// gapVersion is the latest version whose batch did not start at the log's end, or began a
	// leader epoch. No checksum covers either field, so recovery takes such a batch in the
	// tail for a torn write, and only a checkpoint makes it durable.
	gapVersion int64
	// describedTo bounds the offsets that a snapshot, a table's file or a compacted
	// segment may speak of. A truncation past it has only batches to remove.
	describedTo int64

	breach   *breach // if recovery met damage; it does not change once the log is open
	failure  error   // of an fsync, or the breach
	stopping bool    // nothing more may change
	closed   bool
}

// End returns the position after the last batch.
func (l *Log) End() Position {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.end
}

// Synced returns the latest position that Sync has reached.
func (l *Log) Synced() Position {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.synced
}

// StartOffset returns the log start offset.
func (l *Log) StartOffset() int64 {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.start
}

// HighWatermark returns what SetHighWatermark was last given, or after opening
// what the last checkpoint stored, clamped to the log.
func (l *Log) HighWatermark() int64 {
	l.mu.Lock()
	defer l.mu.Unlock()
	return max(l.highWatermark, l.start)
}

// SetHighWatermark notes the offset for the next checkpoint. It does no I/O. A
// truncation at or past it reads only the end of the log.
func (l *Log) SetHighWatermark(offset int64) {
	l.mu.Lock()
	defer l.mu.Unlock()
	offset = min(max(offset, 0), l.end.Offset)
	if offset == l.highWatermark {
		return
	}
	l.highWatermark = offset
	l.producers.undo.advance(offset, l.end.Offset)
	if l.writable() == nil {
		l.changed()
	}
}

// SizeBytes returns the size of the segments, without their indexes.
func (l *Log) SizeBytes() int64 {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.sizeBytes()
}

// SetConfig changes the settings from the next call on.
func (l *Log) SetConfig(config Config) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.config = config.withDefaults()
	l.active().data.setLax(!l.syncs())
	l.withdrawEpochsPromise()
}

func (s *state) sizeBytes() int64 { return s.end.Bytes - s.segments[0].startBytes }

func (s *state) active() *segment { return s.segments[len(s.segments)-1] }

// segmentsFrom returns the segment that holds offset, and those after it.
func (s *state) segmentsFrom(offset int64) []*segment {
	return s.segments[sort.Search(len(s.segments), func(i int) bool { return s.segments[i].next > offset }):]
}

// placeSegments lays the segments end to end, back from the log's end, so that
// positions after the last rewritten one keep their meaning.
func (l *Log) placeSegments() {
	at := l.end.Bytes
	for i := len(l.segments) - 1; i >= 0; i-- {
		s := l.segments[i]
		at -= s.size
		s.startBytes = at
		if s.generation > 0 {
			l.rewrittenTo = max(l.rewrittenTo, s.next)
		}
	}
}

// changed notes, with mu held, that the next checkpoint must record the state.
func (l *Log) changed() {
	l.version++
	l.recount()
	if !l.queued {
		l.queued = true
		l.store.enqueue(l)
	}
}

// writable returns, with mu held, why the log cannot change.
func (l *Log) writable() error {
	if l.stopping {
		return errClosed
	}
	return l.failure
}

// storageError says what was being done to which log. It passes nil through.
func (l *Log) storageError(doing string, err error) error {
	if err == nil {
		return nil
	}
	return errcode.Errorf(kerr.KafkaStorageError, "%s log %q: %w", doing, l.name, err)
}

// stop refuses further changes, and waits for those under way.
func (l *Log) stop() {
	l.mu.Lock()
	l.stopping = true
	l.mu.Unlock()
	for _, g := range []*gate{&l.compacting, &l.saving, &l.appending} {
		g.enter()
		g.leave()
	}
}

// close closes a stopped log's files, without syncing them.
func (l *Log) close() {
	l.saving.enter()
	defer l.saving.leave()
	l.syncing.enter()
	defer l.syncing.leave()
	l.mu.Lock()
	l.closed = true
	l.recount()
	segments := append(l.obsolete, l.segments...)
	l.obsolete = nil
	l.mu.Unlock()
	for _, s := range segments {
		s.close()
	}
}
