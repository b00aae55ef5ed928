package commitlog

import (
	"context"
	"errors"
	"slices"

	"github.com/pawlmq/pawl/internal/storage/commitlog/filecache"
	"github.com/pawlmq/pawl/internal/storage/commitlog/segment"
)

// compactionPauseMs keeps a damaged segment from being read over and over.
const compactionPauseMs = 60_000

// errOvertaken ends a compaction whose segments retention has deleted, or that a truncation is waiting for.
var errOvertaken = errors.New("the segment has been deleted")

// Compact makes one pass, if the log is compacted and a pass is due. It keeps the last record of each
// key, drops aborted records, and drops tombstones and unneeded markers after DeleteRetentionMs. It
// leaves the active segment alone, and everything from the last stable offset on. If the keys outgrow
// Options.CompactionMapBytes it reads the log more often, but it still writes no segment twice.
//
// The limit is the high watermark, or any lower offset. It does no I/O when no pass is due.
func (cl *cleaner) Compact(ctx context.Context, now, limit int64) error {
	cl.lock.Lock()
	defer cl.lock.Unlock()
	cl.rollIfOverdue(now)
	pass := cl.planPass(ctx, now, limit)
	if pass == nil {
		return nil
	}
	err := pass.run()
	switch {
	case err == nil, errors.Is(err, errOvertaken), errors.Is(err, filecache.ErrClosed):
		return nil
	case errors.Is(err, ctx.Err()):
		return err
	}
	cl.pausedUntil = now + compactionPauseMs
	return cl.state.storageError("compacting", err)
}

// overdue reports whether a segment's records have waited longer than max.compaction.lag.ms.
func (cl *cleaner) overdue(s *segment.Segment, now int64) bool {
	c := &cl.state.config
	return c.Compact && s.FirstTime != unknown && cl.age(s.FirstTime, now) > c.MaxCompactionLagMs
}

func (cl *cleaner) rollIfOverdue(now int64) {
	cl.appendLock.Lock()
	defer cl.appendLock.Unlock()
	st := cl.state
	st.mu.Lock()
	defer st.mu.Unlock()
	if st.writable() == nil && cl.overdue(st.active(), now) {
		st.roll()
	}
}

// horizonHasPassed reports whether a delete horizon has been reached. A horizon is keptMs after the
// pass that set it, and it is the age of that pass that counts.
func (cl *cleaner) horizonHasPassed(horizon, keptMs, now int64) bool {
	keptMs = min(max(keptMs, 0), horizon)
	return horizon != never && cl.age(horizon-keptMs, now) >= keptMs
}

// planPass returns nil if no pass is due.
func (cl *cleaner) planPass(ctx context.Context, now, limit int64) *compactionPass {
	st := cl.state
	st.mu.Lock()
	defer st.mu.Unlock()
	c := &st.config
	paused := now < cl.pausedUntil && cl.pausedUntil-now <= compactionPauseMs // unless the clock has gone back
	if !c.Compact || st.writable() != nil || paused {
		return nil
	}
	if st.highWatermark > 0 {
		limit = min(limit, st.producers.UndoFrom()) // a truncation may have to replay the rest
	}
	stable, from := st.stable(Position{Offset: limit}).Offset, max(st.compaction.compactedTo, st.start)
	var n int
	var totalBytes, dirtyBytes int64
	var overdue, unfinished bool
	for _, s := range st.segments[:len(st.segments)-1] {
		dirty := s.Next > from
		if s.Next > stable || dirty && c.MinCompactionLagMs > 0 && cl.segmentAge(s, now) < c.MinCompactionLagMs {
			break
		}
		n, totalBytes = n+1, totalBytes+s.Size
		if dirty {
			dirtyBytes, overdue = dirtyBytes+s.Size, overdue || cl.overdue(s, now)
			// A pass that was interrupted after writing this segment may have brought the dirty ratio down.
			unfinished = unfinished || s.Generation > 0
		}
	}
	mayDropMarkers := !slices.ContainsFunc(st.obsolete, (*segment.Segment).HasReaders)
	due := overdue || unfinished || float64(dirtyBytes) > c.MinCleanableRatio*float64(totalBytes) ||
		cl.horizonHasPassed(st.compaction.nextHorizon, c.DeleteRetentionMs, now) && mayDropMarkers
	if !due || n == 0 || st.segments[n-1].Next < from {
		return nil
	}
	to, keptMs := st.segments[n-1].Next, c.DeleteRetentionMs
	st.describedTo = max(st.describedTo, to)
	return &compactionPass{
		cleaner: cl, ctx: ctx, config: *c, now: now, inputs: slices.Clone(st.segments[:n]), from: from,
		rules: compactionRules{
			to: to, lastWrites: st.producers.LastWrites(), mayDropMarkers: mayDropMarkers,
			newHorizon: now + min(max(keptMs, 0), never-now), hasPassed: cl.horizonsAt(now, keptMs),
		},
	}
}

// horizonsAt returns a horizonHasPassed whose answers never change, as ages do when the node's clock
// jumps. A pass judges each batch twice, and must come to the same verdict.
func (cl *cleaner) horizonsAt(now, keptMs int64) func(horizon int64) bool {
	answers := map[int64]bool{}
	return func(horizon int64) bool {
		if _, ok := answers[horizon]; !ok {
			answers[horizon] = cl.horizonHasPassed(horizon, keptMs, now)
		}
		return answers[horizon]
	}
}

// install puts a written segment in the place of its inputs, durably. The caller holds lock.
func (cl *cleaner) install(w *segment.Writer, inputs []*segment.Segment, removedTo int64) error {
	if err := cl.state.finishWriter(w); err != nil {
		return err
	}
	if err := cl.state.replace(inputs, w.Segment, removedTo); err != nil {
		w.Discard()
		return err
	}
	return cl.durability.checkpoint()
}
