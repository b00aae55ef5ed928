// Package commitlog owns the partitions' logs on disk. A Store is a directory of logs, and a Log is
// one partition's. docs/internals/storage.md explains the design, and
// docs/internals/formats.md gives the formats.
//
// The package has no clock or timer: the caller drives it and passes the time, in epoch milliseconds.
// Its only goroutines do disk work that a call began. Of Pawl's packages it may import those in its
// own directory, and vfs, batch, errcode, iolock, worker and invariant.
//
// # The parts of a Log
//
// Each part uses only parts that are listed above it, and none knows the Log.
//
//	logState    segments, leader epochs and producers, in memory    state.go, segments.go, epochs.go
//	durability  fsyncs and checkpoints                              sync.go, checkpoint.go, redo_*.go
//	verifier    verifies old bytes before their first use           verify.go
//	tables      looks up, and rebuilds, indexes and aborted tables  tables.go
//	reader      fetches, and lookups by offset and time             read.go, search.go
//	appender    a leader's and a follower's writes                  append.go
//	cleaner     retention and compaction                            retention.go, compact*.go
//	healer      scrubs, and replaces damage from other replicas     heal.go, scrub.go
//
// Recovery, truncation and closing involve every part, and so belong to the Log itself.
//
// # Locks
//
// These are held across I/O, and taken in this order:
//
//	Store.checkpointLock, Store.purgeLock, redoLog.drainLock,
//	cleaner.lock, durability.checkpointLock, durability.syncLock, appender.lock, verifier.lock,
//	checkpointWriter.lock or filecache.Buffered.writeLock
//
// logState.mu comes after them all, and is never held across I/O. It also guards the few fields of
// other parts that must change in one step with the state.
package commitlog

import (
	"math"
	"slices"

	"github.com/pawlmq/pawl/internal/concurrency/iolock"
)

const (
	unknown = -1            // a time, offset or epoch that is not known
	never   = math.MaxInt64 // a time or offset that is not reached
)

// Config holds the topic settings of the same names.
type Config struct {
	// For these three, zero means Kafka's default.
	SegmentBytes, SegmentIndexBytes, IndexIntervalBytes int64
	// For these four, zero means never, or no limit.
	SegmentMs, MaxCompactionLagMs, ProducerExpirationMs, TimestampAfterMaxMs int64
	// These two apply if Delete is set. A negative value means no limit.
	RetentionBytes, RetentionMs int64

	SegmentJitterMs, DeleteRetentionMs, MinCompactionLagMs int64
	MinCleanableRatio                                      float64
	Delete, Compact                                        bool
	// FlushMessages, unless it is zero, makes Sync fsync in spite of Options.NoSync once that many
	// offsets are unsynced.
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

// Position is a place between two batches. The difference between two positions' Bytes is the size
// of the batches between them.
type Position struct{ Offset, Bytes int64 }

// Log is one partition's log. It is safe for concurrent use. Its I/O errors are KAFKA_STORAGE_ERROR.
// Most of its methods are those of its parts.
type Log struct {
	logState
	durability
	verifier verifier
	tables   tables
	reader
	appender
	cleaner
	healer
}

// newLog connects the parts of a log that has yet to be recovered.
func (s *Store) newLog(name string, config Config) *Log {
	l := new(Log)
	st, d := &l.logState, &l.durability
	st.directory, st.config = s.directory(name), config.withDefaults()
	st.checker, st.enqueue = &l.verifier, func() { s.changed.add(d) }
	d.state, d.writer, d.redo = st, &s.checkpoints, &s.redo
	d.checkpointLock, d.syncLock = iolock.New(), iolock.New()
	l.verifier = verifier{state: st, lock: iolock.New()}
	l.tables = tables{state: st, checkpointLock: d.checkpointLock}
	l.reader = reader{state: st, verifier: &l.verifier, tables: &l.tables}
	l.appender = appender{state: st, durability: d, reader: &l.reader, lock: iolock.New()}
	l.cleaner = cleaner{state: st, durability: d, tables: &l.tables, appendLock: l.appender.lock, lock: iolock.New()}
	l.healer = healer{st, d, &l.verifier, &l.tables, &l.reader, &l.cleaner}
	return l
}

// stop refuses further changes, and waits for those under way.
func (l *Log) stop() {
	l.mu.Lock()
	l.stopping = true
	l.mu.Unlock()
	unlock := lockAll(l.cleaner.lock, l.checkpointLock, l.appender.lock)
	unlock()
}

// close closes a stopped log's files, without syncing them.
func (l *Log) close() {
	defer lockAll(l.checkpointLock, l.syncLock)()
	l.mu.Lock()
	l.closed = true
	l.recountProducers()
	segments := append(l.obsolete, l.segments...)
	l.obsolete = nil
	l.mu.Unlock()
	for _, s := range segments {
		s.Close()
	}
}

// lockAll takes the locks in the order given, and returns a function that releases them.
func lockAll(locks ...iolock.Mutex) (unlock func()) {
	for _, lock := range locks {
		lock.Lock()
	}
	return func() {
		for _, lock := range slices.Backward(locks) {
			lock.Unlock()
		}
	}
}
