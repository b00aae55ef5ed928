package commitlog

import (
	"cmp"
	"context"
	"errors"
	"slices"

	"github.com/pawlmq/pawl/internal/storage/batch"
	"github.com/pawlmq/pawl/internal/storage/commitlog/filecache"
	"github.com/pawlmq/pawl/internal/storage/commitlog/producer"
	"github.com/pawlmq/pawl/internal/storage/commitlog/segment"
	"github.com/pawlmq/pawl/internal/storage/vfs"
)

const (
	// keyOverheadBytes is at least what a key costs in a map, beyond its length.
	keyOverheadBytes = 80
	// compactionPauseMs keeps a damaged segment from being read over and over.
	compactionPauseMs = 60_000
)

// errOvertaken ends a compaction whose segments retention has deleted, or that a truncation is waiting for.
var errOvertaken = errors.New("the segment has been deleted")

// Compact makes one pass, if the log is compacted and a pass is due. It keeps the last record of each
// key, drops aborted records, and drops tombstones and unneeded markers after DeleteRetentionMs. It
// leaves the active segment alone, and everything from the last stable offset on. If the keys outgrow
// Options.CompactionMapBytes it stops short, and the next pass goes on from there.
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
	var overdue bool
	for _, s := range st.segments[:len(st.segments)-1] {
		dirty := s.Next > from
		if s.Next > stable || dirty && c.MinCompactionLagMs > 0 && cl.segmentAge(s, now) < c.MinCompactionLagMs {
			break
		}
		n, totalBytes = n+1, totalBytes+s.Size
		if dirty {
			dirtyBytes, overdue = dirtyBytes+s.Size, overdue || cl.overdue(s, now)
		}
	}
	mayDropMarkers := !slices.ContainsFunc(st.obsolete, (*segment.Segment).HasReaders)
	due := overdue || float64(dirtyBytes) > c.MinCleanableRatio*float64(totalBytes) ||
		cl.horizonHasPassed(st.compaction.nextHorizon, c.DeleteRetentionMs, now) && mayDropMarkers
	if !due || n == 0 || st.segments[n-1].Next < from {
		return nil
	}
	to, keptMs := st.segments[n-1].Next, c.DeleteRetentionMs
	st.describedTo = max(st.describedTo, to)
	return &compactionPass{
		cleaner: cl, ctx: ctx, config: *c, now: now, inputs: slices.Clone(st.segments[:n]), from: from,
		filter: compactionFilter{
			to: to, latest: map[string]int64{}, lastWrites: st.producers.LastWrites(), hasBatches: map[int64]bool{},
			mayDropMarkers: mayDropMarkers, newHorizon: now + min(max(keptMs, 0), never-now), nextHorizon: never,
			hasPassed: func(horizon int64) bool { return cl.horizonHasPassed(horizon, keptMs, now) },
		},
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

// A compactionPass is one pass over a log's oldest segments.
type compactionPass struct {
	cleaner *cleaner
	ctx     context.Context
	config  Config
	now     int64
	inputs  []*segment.Segment
	from    int64 // the first dirty offset
	filter  compactionFilter
}

func (p *compactionPass) run() error {
	st := p.cleaner.state
	// Until a new segment is in a checkpoint, recovery relies on the old ones.
	if err := p.cleaner.durability.makeRecoverable(st.End().Offset); err != nil {
		return err
	}
	if err := p.findLatest(); err != nil {
		return err
	}
	p.inputs = slices.DeleteFunc(p.inputs, func(s *segment.Segment) bool { return s.Base >= p.filter.to })
	// Going from the oldest means that a crash never leaves a value without the tombstone that followed it.
	for rest := p.inputs; len(rest) > 0; {
		p.filter.end = rest[len(rest)-1].Next
		n := p.mergeable(rest)
		if err := p.rewrite(rest[:n]); err != nil {
			return err
		}
		rest = rest[n:]
	}
	st.mu.Lock()
	defer st.mu.Unlock()
	st.compaction.compactedTo, st.compaction.nextHorizon = p.filter.to, p.filter.nextHorizon
	st.changed()
	return nil
}

// findLatest fills the filter's map of keys, and ends the pass earlier if the keys do not all fit.
func (p *compactionPass) findLatest() error {
	errFull := errors.New("no room for another key")
	f, room := &p.filter, p.cleaner.state.store.options.CompactionMapBytes
	for _, s := range p.inputs {
		if s.Next <= p.from {
			continue
		}
		err := p.eachBatch(s, func(b batch.Batch, abort *producer.Abort) error {
			if b.Control() || abort != nil || b.LastOffset() < p.from {
				return nil
			}
			for r, err := range b.Records() {
				if err != nil {
					return err
				} else if r.Key == nil || r.Offset < p.from {
					continue
				}
				if _, ok := f.latest[string(r.Key)]; !ok {
					room -= len(r.Key) + keyOverheadBytes
					if room < 0 && len(f.latest) > 0 { // the first key always goes in, so every pass gets further
						f.to = r.Offset
						return errFull
					}
				}
				f.latest[string(r.Key)] = r.Offset
			}
			return nil
		})
		if err != nil {
			return vfs.Ignore(err, errFull)
		}
	}
	return nil
}

// mergeable counts the leading segments that may become one. Retention goes by a segment's newest
// record, so merging with no limit in time would keep the oldest records for as long as new ones came.
func (p *compactionPass) mergeable(segments []*segment.Segment) int {
	maxSpanMs := int64(never)
	if p.config.Delete && p.config.RetentionMs >= 0 {
		maxSpanMs = min(p.config.SegmentMs, p.config.RetentionMs)
	}
	p.cleaner.state.mu.Lock()
	defer p.cleaner.state.mu.Unlock()
	size, oldest := int64(0), int64(never)
	for n, s := range segments {
		size += s.Size
		if n > 0 && (size > p.config.SegmentBytes || s.Size > 0 && p.cleaner.lastTime(s, p.now)-oldest > maxSpanMs) {
			return n
		}
		if s.Size > 0 && s.FirstTime != unknown {
			oldest = min(oldest, s.FirstTime)
		}
	}
	return len(segments)
}

// rewrite replaces neighbouring segments with one that holds what the filter keeps of them.
func (p *compactionPass) rewrite(group []*segment.Segment) error {
	st, last := p.cleaner.state, group[len(group)-1]
	st.mu.Lock()
	w, appendedAt := st.newWriter(group[0].Base, last.Next, p.config.IndexIntervalBytes), last.AppendedAt
	st.mu.Unlock()

	p.filter.removedTo = 0
	changed, out := len(group) > 1, w.Segment
	copyKept := func(b batch.Batch, abort *producer.Abort) error {
		kept, err := p.filter.apply(b, abort != nil)
		changed = changed || kept == nil || &kept[0] != &b[0]
		if kept == nil {
			return err
		}
		// A row of the aborted table lasts exactly as long as its marker. Without the marker, a
		// consumer would go on skipping that producer's records.
		if abort != nil && kept.Control() && kept.Count() > 0 {
			out.AddAbort(*abort)
		}
		return w.Add(kept)
	}
	var err error
	for i := 0; i < len(group) && err == nil; i++ {
		err = p.eachBatch(group[i], copyKept)
	}
	if err != nil || !changed {
		w.Discard()
		return err
	}
	out.AppendedAt = appendedAt
	for _, s := range group {
		if out.Size > 0 && out.FirstTime == unknown { // its records have no timestamps
			out.FirstTime = s.FirstTime
		}
	}
	if err := p.cleaner.install(w, group, p.filter.removedTo); err != nil {
		return err
	}
	return p.cleaner.deleteObsolete()
}

// eachBatch visits a segment's batches. Each batch or marker of an aborted transaction comes with that transaction.
func (p *compactionPass) eachBatch(s *segment.Segment, visit func(batch.Batch, *producer.Abort) error) error {
	st := p.cleaner.state
	st.mu.Lock()
	v := st.view(s)
	st.mu.Unlock()
	defer v.Release()
	if v.Next <= v.LogStart {
		return errOvertaken
	} else if v.Size == 0 {
		return nil
	}
	aborts := map[int64][]producer.Abort{}
	err := p.cleaner.tables.eachAbort(v.Base, v.Next, func(a producer.Abort) {
		aborts[a.ProducerID] = append(aborts[a.ProducerID], a)
	})
	scan := v.ScanBatches(0, v.Size)
	defer scan.Close()
	for err == nil && scan.Next() {
		b := scan.Batch
		var abort *producer.Abort
		if own := aborts[b.ProducerID()]; b.Transactional() && len(own) > 0 && own[0].FirstOffset <= b.BaseOffset() {
			abort = &own[0]
			if b.BaseOffset() >= abort.MarkerOffset {
				aborts[b.ProducerID()] = own[1:]
			}
		}
		if err = p.interrupted(); err == nil {
			err = visit(b, abort)
		}
	}
	return cmp.Or(err, scan.Err)
}

func (p *compactionPass) interrupted() error {
	st := p.cleaner.state
	st.mu.Lock()
	defer st.mu.Unlock()
	if err := st.writable(); err != nil {
		return err
	} else if st.truncating.Load() > 0 {
		return errOvertaken
	}
	return p.ctx.Err()
}
