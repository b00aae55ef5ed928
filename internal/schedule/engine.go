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

// A side is one partition of a pair, as this node holds it.
type side interface {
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

// A partition is a side with its log.
type partition struct {
	side
	log *commitlog.Log
}

// sizes bound each step of an engine, and what it keeps in memory.
type sizes struct {
	chunkBytes      int   // of a log, read at once
	flushRows       int   // in memory, before they go to disk
	leastFlushRows  int   // worth a file
	resolveRows     int   // cancels and replacements that are looked up together
	mergeRows       int   // in one step
	batchBytes      int   // of deliveries
	flightBytes     int   // delivered above the target's high watermark
	windowBytes     int64 // of records read ahead of their time
	checkpointSpans int   // in one batch
	sweepBytes      int64 // of a schedule topic, below which nothing is deleted
}

var standardSizes = sizes{
	chunkBytes: 256 << 10, flushRows: 32 << 10, leastFlushRows: 256, resolveRows: 256 << 10, mergeRows: 8 << 10,
	batchBytes: 128 << 10, flightBytes: 8 << 20, windowBytes: 8 << 20, checkpointSpans: 16 << 10, sweepBytes: 256 << 10,
}

// shared is what all the engines of a node have in common.
type shared struct {
	sizes
	clock *clock.Clock

	rowsInUse, windowBytesInUse atomic.Int64
}

// All of a node's engines together may hold this many times what one may.
const nodeShares = 4

// An engine does the work of one pair of partitions, in short rounds. It has no
// goroutine, lock or timer: its caller runs one round at a time.
type engine struct {
	*shared
	scheduleTopic, target partition
	lineage               lineage
	dir                   index.Dir
	logger                *slog.Logger

	*indexedLedger        // nil until it is loaded
	term           *term  // nil unless this node leads
	goal           goal   // zero between two
	rowsShare      int64  // of rowsInUse
	owed           chores // asked for, and not yet done
	changed        bool   // since the last tidying
	// corrections are those of the clock by which the index has its due times.
	corrections clock.Corrections
}

// A goal is a moment: what was due then is delivered once all that the schedule topic
// then held has been read. So a cancel that was acknowledged in time always wins.
type goal struct {
	set            bool
	now            int64
	end, committed commitlog.Position
	readBytes      int
}

// chores is a set of jobs that are done a while after their cause.
type chores uint32

const (
	recording chores = 1 << iota // apply cancels, write a checkpoint, try again what failed
	tidying                      // delete what is done, and save the index
	counting                     // apply cancels, for a produce that waits at the limit
)

// An outcome says when an engine needs its next round, beyond any change to the
// schedule topic's high watermark or to the pair's leader or settings.
type outcome struct {
	more         bool   // at once
	next         int64  // at this time of the wall clock
	later        chores // soon
	awaitsTarget bool   // when the target's high watermark moves
}

func (e *engine) now() int64   { return e.clock.Now() }
func (e *engine) dueBy() int64 { return e.clock.DueBy().UnixMilli() }

func (e *engine) round(due chores) (out outcome, err error) {
	e.owed |= due
	out.next = never
	if err = e.work(&out); errors.Is(err, index.ErrDamaged) {
		err, out.more = e.discard(err), true
	}
	if err != nil {
		out.more, out.later = false, recording
	}
	rows := int64(0)
	if e.indexedLedger != nil {
		rows = int64(e.rowsInMemory())
		if e.hasKills() || e.wantsCheckpoint() {
			out.later |= recording
		}
		if e.changed {
			out.later |= tidying
		}
	}
	e.rowsInUse.Add(rows - e.rowsShare)
	e.rowsShare = rows
	return out, err
}

func (e *engine) work(out *outcome) error {
	// This is read first, so that it is never of a later time than the corrections are.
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
		// A target that takes nothing must not keep the schedule topic from being tidied.
		failed = e.lead(out)
		e.goal = goal{}
	}
	err := e.doChores(out)
	out.more = out.more || e.position < e.scheduleTopic.HighWatermark().Offset
	return errors.Join(failed, err)
}

// openIndex makes sure that there is an index, and that it is of this log.
func (e *engine) openIndex() error {
	latest := e.clock.Corrections()
	corrected := latest.Revision != e.corrections.Revision
	e.corrections = latest
	if corrected {
		return e.discard(nil) // a delay may have been counted from a wrong stamp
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

// discard starts again from the schedule topic's start.
func (e *engine) discard(cause error) error {
	if cause != nil {
		e.logger.Warn("rebuilding the index of scheduled records", "cause", cause)
	}
	e.resign()
	e.indexedLedger, e.goal = newIndexedLedger(e.dir, e.scheduleTopic.log.StartOffset()), goal{}
	return e.dir.RemoveAll()
}

func (e *engine) doChores(out *outcome) error {
	if e.owed&(recording|counting) != 0 {
		if err := e.resolve(); err != nil {
			return err
		} else if !e.goal.set {
			e.owed &^= counting
		}
	}
	if e.owed&recording != 0 {
		if e.term != nil {
			e.term.checkpointDue = true
			out.more = out.more || e.mayCheckpoint()
		}
		e.owed &^= recording
	}
	if e.owed&tidying != 0 {
		e.owed, e.changed = e.owed&^tidying, false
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
	e.resign()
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
