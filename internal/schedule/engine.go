package schedule

import (
	"errors"
	"log/slog"
	"math"
	"sync/atomic"

	"github.com/pawlmq/pawl/internal/cluster/clock"
	"github.com/pawlmq/pawl/internal/schedule/index"
	"github.com/pawlmq/pawl/internal/settings"
	"github.com/pawlmq/pawl/internal/storage/batch"
	"github.com/pawlmq/pawl/internal/storage/commitlog"
)

// A partitionRole is what an engine needs of a partition, beside its log.
type partitionRole interface {
	HighWatermark() commitlog.Position
	Settings() *settings.Topic
	// leading returns this node's leader epoch, or notLeading.
	leading() int32
	// append and deleteBefore fail unless this node still leads in that epoch.
	append(epoch int32, b batch.Batch) error
	deleteBefore(epoch int32, offset int64) error
}

const notLeading = -1

// never is a time or an offset that is not reached.
const never = math.MaxInt64

// A partition is one of the schedule topic or of its target.
type partition struct {
	partitionRole
	log *commitlog.Log
}

// sizes bound each step of an engine, and what it keeps in memory.
type sizes struct {
	chunkBytes      int   // read from a log at once
	flushRows       int   // rows in memory, before they go to disk
	leastFlushRows  int   // the fewest rows that are worth a file
	cancelRows      int   // cancels and replacements that are looked up together
	mergeRows       int   // rows in one step of a merge
	batchBytes      int   // in one batch of deliveries
	inFlightBytes   int   // delivered above the target's high watermark
	windowBytes     int64 // of records read ahead of their time
	checkpointSpans int   // in one batch
	sweepBytes      int64 // a smaller schedule topic is not cleaned up
}

var standardSizes = sizes{
	chunkBytes: 256 << 10, flushRows: 32 << 10, leastFlushRows: 256, cancelRows: 256 << 10, mergeRows: 8 << 10,
	batchBytes: 128 << 10, inFlightBytes: 8 << 20, windowBytes: 8 << 20, checkpointSpans: 16 << 10, sweepBytes: 256 << 10,
}

// shared is what all the engines of a node have in common.
type shared struct {
	sizes
	clock *clock.Clock

	rowsInUse, windowBytesInUse atomic.Int64
}

// All of a node's engines together may hold this many times what one may.
const nodeShares = 4

// An engine does the work of one schedule topic partition and its target, in short rounds. It has no
// goroutine, lock or timer: its caller runs one round at a time.
type engine struct {
	*shared
	scheduleTopic, target partition
	lineage               lineage
	dir                   index.Dir
	logger                *slog.Logger

	*indexedLedger              // nil until it is loaded
	leader         *leaderState // nil unless this node leads
	goal           goal         // zero once it is reached
	rowsShare      int64        // of rowsInUse
	requested      tasks        // requested, and not yet done
	changed        bool         // since the last cleanup
	// corrections are the clock's corrections that the index's due times reflect.
	corrections clock.Corrections
}

// A goal is a snapshot of the time and of the schedule topic's end. What was due at that
// time is delivered only once the log has been read up to that end, so a cancel that was
// acknowledged in time always wins.
type goal struct {
	set            bool
	now            int64
	end, committed commitlog.Position
	readBytes      int
}

// tasks is a set of jobs that are done a while after their cause.
type tasks uint32

const (
	checkpointing tasks = 1 << iota // apply cancels, write a checkpoint, try again what failed
	cleanup                         // delete what is done, and save the index
	counting                        // apply cancels, for a produce that waits at the limit
)

// An outcome says when an engine needs its next round, beyond any change to the
// schedule topic's high watermark or to the leader or the settings.
type outcome struct {
	more         bool  // at once
	next         int64 // at this time of the wall clock
	later        tasks // after their delays
	awaitsTarget bool  // when the target's high watermark moves
}

func (e *engine) now() int64   { return e.clock.Now() }
func (e *engine) dueBy() int64 { return e.clock.DueBy().UnixMilli() }

func (e *engine) round(due tasks) (out outcome, err error) {
	e.requested |= due
	out.next = never
	if err = e.work(&out); errors.Is(err, index.ErrDamaged) {
		err, out.more = e.discard(err), true
	}
	if err != nil {
		out.more, out.later = false, checkpointing
	}
	rows := int64(0)
	if e.indexedLedger != nil {
		rows = int64(e.rowsInMemory())
		if e.hasCancels() || e.wantsCheckpoint() {
			out.later |= checkpointing
		}
		if e.changed {
			out.later |= cleanup
		}
	}
	e.rowsInUse.Add(rows - e.rowsShare)
	e.rowsShare = rows
	return out, err
}

func (e *engine) work(out *outcome) error {
	// The time is read before the corrections, so it never reflects a newer one than they do.
	dueBy := e.dueBy()
	if err := e.openIndex(); err != nil {
		return err
	}
	e.parser.corrections = e.corrections
	e.followRole()
	if !e.goal.set {
		e.goal = goal{set: true, now: dueBy, committed: e.scheduleTopic.HighWatermark(), end: e.scheduleTopic.log.End()}
	}
	if err := e.readScheduleTopic(); err != nil {
		return err
	}
	var failed error
	if e.position >= e.goal.committed.Offset {
		// A target that refuses appends must not keep the schedule topic from being cleaned up.
		failed = e.lead(out)
		e.goal = goal{}
	}
	err := e.doTasks(out)
	out.more = out.more || e.position < e.scheduleTopic.HighWatermark().Offset
	return errors.Join(failed, err)
}

// openIndex makes sure that there is an index, and that it is of this log.
func (e *engine) openIndex() error {
	latest := e.clock.Corrections()
	corrected := latest.Revision != e.corrections.Revision
	e.corrections = latest
	if corrected {
		return e.discard(nil) // a delay may have been counted from a wrong timestamp
	}
	if e.indexedLedger == nil {
		loaded, err := loadIndexedLedger(e.dir, e.scheduleTopic.log.StartOffset())
		if err != nil {
			return e.discard(err)
		}
		e.indexedLedger = loaded
	}
	if !e.matchesLog() {
		return e.discard(nil)
	}
	return nil
}

// matchesLog reports whether the ledger can read on: the log has not lost what it
// read, to a crash or an unclean election, nor been deleted past it.
func (e *engine) matchesLog() bool {
	log := e.scheduleTopic.log
	if start := log.StartOffset(); e.position <= start {
		return e.position == start && e.base == start
	}
	return e.position <= log.End().Offset && log.EpochAt(e.position-1) == e.epoch
}

// discard drops the index, and reads again from the schedule topic's start.
func (e *engine) discard(cause error) error {
	if cause != nil {
		e.logger.Warn("rebuilding the index of scheduled records", "cause", cause)
	}
	e.stopLeading()
	e.indexedLedger, e.goal = newIndexedLedger(e.dir, e.scheduleTopic.log.StartOffset()), goal{}
	return e.dir.RemoveAll()
}

func (e *engine) doTasks(out *outcome) error {
	if e.requested&(checkpointing|counting) != 0 {
		if err := e.applyCancels(); err != nil {
			return err
		}
		if !e.goal.set {
			e.requested &^= counting
		}
	}
	if e.requested&checkpointing != 0 {
		if e.leader != nil {
			e.leader.checkpointDue = true
			out.more = out.more || e.mayCheckpoint()
		}
		e.requested &^= checkpointing
	}
	if e.requested&cleanup != 0 {
		e.requested, e.changed = e.requested&^cleanup, false
		err := errors.Join(e.trim(out), e.saveIfWorthIt())
		e.shrink()
		if err != nil {
			e.changed = true
			return err
		}
	}
	merged, err := e.disk.Merge(e.mergeRows, &e.pending)
	out.more, e.changed = out.more || merged, e.changed || merged
	return err
}

// saveIfWorthIt spares the disk while a start could catch up in a moment.
func (e *engine) saveIfWorthIt() error {
	if e.unsavedBytes < e.chunkBytes && e.rowsInMemory() < e.leastFlushRows && !e.disk.HasObsoleteRuns() {
		return nil
	}
	return e.save()
}

// close ends the engine, with its index saved or removed.
func (e *engine) close(keep bool) (err error) {
	e.stopLeading()
	e.rowsInUse.Add(-e.rowsShare)
	e.rowsShare = 0
	if !keep {
		err = e.dir.RemoveAll()
	} else if e.indexedLedger != nil {
		e.disk.AbandonMerges()
		err = e.saveIfWorthIt()
	}
	e.indexedLedger = nil
	return err
}
