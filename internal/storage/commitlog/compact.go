package commitlog

import (
	"context"
	"errors"
	"slices"

	"github.com/pawlmq/pawl/internal/storage/batch"
)

const (
	// keyOverheadBytes is at least what a key costs in a map, beyond its length.
	keyOverheadBytes = 80
	// compactionPauseMs keeps a damaged segment from being read over and over.
	compactionPauseMs = 60_000
)

// errOvertaken ends a compaction whose segments retention has taken meanwhile, or
// that a truncation is waiting for.
var errOvertaken = errors.New("the segment has been deleted")

// A compaction is one pass over a log's oldest segments.
type compaction struct {
	ctx    context.Context
	log    *Log
	config Config
	now    int64
	inputs []*segment
	// mayDropMarkers is false while a reader may hold a segment that still has
	// an aborted transaction's records, and be about to ask which they are.
	mayDropMarkers bool
	lastWrites     map[int64]lastWrite

	// latest has the last offset of each key in offsets [from, to). The keys are
	// whole, so that two are never confused.
	latest   map[string]int64
	from, to int64

	hasBatches  map[int64]bool // the producers whose current transaction has kept a batch
	nextHorizon int64
	removedTo   int64 // the offset after the last tombstone or marker that the segment being written has lost
}

// lastWrite identifies the batches from which a producer's state can be rebuilt.
type lastWrite struct {
	epoch int16
	from  int64 // the last offset of the oldest that may be retried; never if the epoch has only a marker
}

// Compact makes one pass, if the log is compacted and one is due: it keeps the
// last record of each key, drops aborted records, and drops tombstones and spent
// markers after DeleteRetentionMs. It leaves alone the active segment and all from
// the last stable offset on. If the keys outgrow Options.CompactionMapBytes it
// stops short, and the next pass goes on from there. It does no I/O when no pass
// is due. The limit is the high watermark, or any lower offset.
func (l *Log) Compact(ctx context.Context, now, limit int64) error {
	l.compacting.enter()
	defer l.compacting.leave()
	l.rollIfLagging(now)
	c := l.planCompaction(ctx, now, limit)
	if c == nil {
		return nil
	}
	err := c.run()
	switch {
	case err == nil, errors.Is(err, errOvertaken), errors.Is(err, errClosed):
		return nil
	case errors.Is(err, ctx.Err()):
		return err
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	l.compactAfter = now + compactionPauseMs
	return l.storageError("compacting", err)
}

// lagging reports whether a segment's records have waited too long for compaction.
func (l *Log) lagging(s *segment, now int64) bool {
	return l.config.Compact && s.firstTime != unknown && l.age(s.firstTime, now) > l.config.MaxCompactionLagMs
}

func (l *Log) rollIfLagging(now int64) {
	l.appending.enter()
	defer l.appending.leave()
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.writable() == nil && l.lagging(l.active(), now) {
		l.roll()
	}
}

func (l *Log) planCompaction(ctx context.Context, now, limit int64) *compaction {
	l.mu.Lock()
	defer l.mu.Unlock()
	paused := now < l.compactAfter && l.compactAfter-now <= compactionPauseMs // or else time has gone back
	if !l.config.Compact || l.writable() != nil || paused {
		return nil
	}
	if l.highWatermark > 0 {
		limit = min(limit, l.producers.undo.from) // a truncation may have to replay the rest
	}
	stable, from := l.stable(Position{Offset: limit}).Offset, max(l.compactedTo, l.start)
	var n int
	var totalBytes, dirtyBytes int64
	var lagging bool
	for _, s := range l.segments[:len(l.segments)-1] {
		dirty := s.next > from
		if s.next > stable || dirty && l.config.MinCompactionLagMs > 0 && l.segmentAge(s, now) < l.config.MinCompactionLagMs {
			break
		}
		n, totalBytes = n+1, totalBytes+s.size
		if dirty {
			dirtyBytes, lagging = dirtyBytes+s.size, lagging || l.lagging(s, now)
		}
	}
	mayDropMarkers := !slices.ContainsFunc(l.obsolete, func(s *segment) bool { return s.holds.Load() > 0 })
	due := lagging || float64(dirtyBytes) > l.config.MinCleanableRatio*float64(totalBytes) ||
		l.horizonHasPassed(l.nextHorizon, l.config.DeleteRetentionMs, now) && mayDropMarkers
	if !due || n == 0 || l.segments[n-1].next < from {
		return nil
	}
	c := &compaction{
		ctx: ctx, log: l, config: l.config, now: now, inputs: slices.Clone(l.segments[:n]),
		mayDropMarkers: mayDropMarkers, lastWrites: make(map[int64]lastWrite, len(l.producers.byID)),
		latest: map[string]int64{}, from: from, to: l.segments[n-1].next,
		hasBatches: map[int64]bool{}, nextHorizon: never,
	}
	l.describedTo = max(l.describedTo, c.to)
	for id, p := range l.producers.byID {
		c.lastWrites[id] = lastWrite{p.epoch, p.retriableFrom()}
	}
	return c
}

func (c *compaction) run() error {
	l := c.log
	// Until a new segment is in a checkpoint, recovery relies on the old ones.
	if err := l.secure(l.End().Offset); err != nil {
		return err
	}
	if err := c.findLatest(); err != nil {
		return err
	}
	c.inputs = slices.DeleteFunc(c.inputs, func(s *segment) bool { return s.base >= c.to })
	// Going from the oldest means that a crash never leaves a value without the
	// tombstone that followed it.
	for rest := c.inputs; len(rest) > 0; {
		n := c.mergeable(rest)
		if err := c.rewrite(rest[:n]); err != nil {
			return err
		}
		rest = rest[n:]
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	l.compactedTo, l.nextHorizon = c.to, c.nextHorizon
	l.changed()
	return nil
}

// mergeable counts the leading segments that may become one. Retention goes by a
// segment's newest record, so merging without a limit in time would keep the
// oldest records for as long as new ones came.
func (c *compaction) mergeable(segments []*segment) int {
	maxSpanMs := int64(never)
	if c.config.Delete && c.config.RetentionMs >= 0 {
		maxSpanMs = min(c.config.SegmentMs, c.config.RetentionMs)
	}
	c.log.mu.Lock()
	defer c.log.mu.Unlock()
	size, oldest := int64(0), int64(never)
	for n, s := range segments {
		size += s.size
		if n > 0 && (size > c.config.SegmentBytes || s.size > 0 && c.log.lastTime(s, c.now)-oldest > maxSpanMs) {
			return n
		}
		if s.size > 0 && s.firstTime != unknown {
			oldest = min(oldest, s.firstTime)
		}
	}
	return len(segments)
}

// findLatest fills latest, and lowers to if the keys do not all fit.
func (c *compaction) findLatest() error {
	errFull := errors.New("no room for another key")
	room := c.log.store.options.CompactionMapBytes
	for _, s := range c.inputs {
		if s.next <= c.from {
			continue
		}
		err := c.eachBatch(s, func(b batch.Batch, aborted *entry) error {
			if b.Control() || aborted != nil || b.LastOffset() < c.from {
				return nil
			}
			for r, err := range b.Records() {
				if err != nil {
					return err
				} else if r.Key == nil || r.Offset < c.from {
					continue
				}
				if _, ok := c.latest[string(r.Key)]; !ok {
					// The first key always goes in, so that every pass gets further.
					if room -= len(r.Key) + keyOverheadBytes; room < 0 && len(c.latest) > 0 {
						c.to = r.Offset
						return errFull
					}
				}
				c.latest[string(r.Key)] = r.Offset
			}
			return nil
		})
		if errors.Is(err, errFull) {
			break
		} else if err != nil {
			return err
		}
	}
	return nil
}

// eachBatch visits a segment's batches. With each batch or marker of an aborted
// transaction comes the transaction's entry.
func (c *compaction) eachBatch(s *segment, visit func(b batch.Batch, aborted *entry) error) error {
	l := c.log
	l.mu.Lock()
	v, deleted := s.view(), s.next <= l.start
	l.mu.Unlock()
	defer v.release()
	if deleted {
		return errOvertaken
	} else if v.size == 0 {
		return nil
	}
	aborts := map[int64][]entry{}
	err := l.eachAborted(v.base, v.next, func(e entry) { aborts[e[abortedProducer]] = append(aborts[e[abortedProducer]], e) })
	if err != nil {
		return err
	}
	scan := v.scanBatches(0, v.size)
	defer scan.close()
	for scan.next() {
		if err := c.interrupted(); err != nil {
			return err
		}
		b := scan.batch
		var aborted *entry
		if own := aborts[b.ProducerID()]; b.Transactional() && len(own) > 0 && own[0][abortedFirst] <= b.BaseOffset() {
			if aborted = &own[0]; b.BaseOffset() >= aborted[abortedMarker] {
				aborts[b.ProducerID()] = own[1:]
			}
		}
		if err := visit(b, aborted); err != nil {
			return err
		}
	}
	return scan.err
}

func (c *compaction) interrupted() error {
	c.log.mu.Lock()
	defer c.log.mu.Unlock()
	if err := c.log.writable(); err != nil {
		return err
	} else if c.log.cutting.Load() > 0 {
		return errOvertaken
	}
	return c.ctx.Err()
}
