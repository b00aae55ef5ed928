package commitlog

import (
	"cmp"
	"fmt"
	"slices"

	"github.com/pawlmq/pawl/internal/storage/commitlog/fileformat"
	"github.com/pawlmq/pawl/internal/storage/commitlog/producer"
	"github.com/pawlmq/pawl/internal/storage/commitlog/redo"
	"github.com/pawlmq/pawl/internal/storage/commitlog/segment"
	"github.com/pawlmq/pawl/internal/storage/commitlog/syncmark"
)

// replayTail applies the batches past the recovery point, as far as they follow each other without a
// gap. It leaves in found only the segments that could belong to the tail.
func (r *recovery) replayTail() error {
	if r.rebuilding {
		r.found = withoutReplaced(r.found)
	} else {
		active := r.active().Extent
		r.found = slices.DeleteFunc(r.found, func(e segment.Extent) bool { return e.Generation > 0 || e.Base <= active.Base })
		r.found = slices.Insert(r.found, 0, active)
	}
	for i, e := range r.found {
		if (i > 0 || r.rebuilding) && !r.continueWith(e) {
			if !r.rebuilding || e.Base < r.end.Offset {
				return nil // a crash may leave unsynced segments after a gap
			}
			return fmt.Errorf("the log is %w: %s lacks offsets %d to %d", fileformat.ErrDamaged, r.dir, r.end.Offset, e.Base-1)
		}
		until := int64(never)
		if i+1 < len(r.found) {
			until = r.found[i+1].Base
		}
		if err := r.replayActive(until); err != nil {
			return err
		}
		if r.rebuilding && r.stopped != nil && (until != never || e.Generation > 0) {
			r.stopped.notTorn = true
			return nil
		}
	}
	return nil
}

// continueWith makes e the active segment, if it can come next.
func (r *recovery) continueWith(e segment.Extent) bool {
	switch {
	case e.Base < r.end.Offset:
		return false
	case e.Base == r.end.Offset:
	case e.Base <= r.listedStart:
		r.skipTo(e.Base)
	case r.rebuilding && r.mayLackSegments:
		r.store.options.Logger.Error("offsets are missing from a log that is being rebuilt",
			"log", r.name, "from", r.end.Offset, "to", e.Base)
		r.skipTo(e.Base)
	default:
		return false
	}
	if s := r.active(); s.Base == e.Base {
		s.Close()
		r.segments = r.segments[:len(r.segments)-1]
	}
	r.startSegment(e)
	r.generation = max(r.generation, e.Generation)
	return true
}

// skipTo steps over batches that are gone. Unless they are known to have changed no producer, all
// producers are forgotten, as if they had expired.
func (r *recovery) skipTo(offset int64) {
	if r.active().Generation > 0 { // its end is part of its name, and cannot move
		r.startSegment(emptyAt(r.end.Offset))
	}
	r.active().Next, r.end.Offset = offset, offset
	if !r.keepsProducers {
		r.producers = producer.State{}
	}
	r.startSegment(emptyAt(offset))
	r.changed()
}

// replayActive applies the active segment's batches that are not accounted for yet, up to the offset
// at which the next segment starts.
func (r *recovery) replayActive(until int64) error {
	s := r.active()
	v := segment.View{Segment: s, Extent: segment.Extent{Base: r.end.Offset, Next: until}, Size: r.sizeOf(&s.Data.File)}
	if s.Generation > 0 {
		v.Next = s.Next
	}
	if v.Size > s.Size {
		r.replayed[s] = true
		if err := r.replayBatches(&v); err != nil || r.stopped != nil && r.stopped.segment == s {
			return err
		}
	}
	if s.Generation > 0 {
		r.end.Offset = s.Next
	}
	return nil
}

func (r *recovery) replayBatches(v *segment.View) (err error) {
	scan := v.ScanForDamage(segment.Boundary{Offset: r.end.Offset, Position: v.Segment.Size}, v.Size)
	defer scan.Close()
	for r.end.Offset < v.Next && scan.Next() {
		b := scan.Batch
		if b == nil {
			return r.stopAtDamage(v, scan)
		} else if b.Control() {
			if b, err = scan.Whole(); err != nil {
				return err
			}
		}
		m, problem := producer.MarkerOf(b)
		b = scan.Batch // the next read may overwrite the whole batch, but not this copy of its header
		if problem == nil && !r.mayStartAt(b.BaseOffset()) {
			problem = fmt.Errorf("a batch starts at offset %d, not %d", b.BaseOffset(), r.end.Offset)
		}
		if problem == nil {
			problem = r.correctEpoch(scan)
		}
		if problem != nil {
			r.stopped = &replayStop{segment: v.Segment, epochAfter: unknown}
			r.stopped.To = segment.Boundary{Offset: r.end.Offset + b.LastOffset() - b.BaseOffset() + 1, Position: scan.At.Position}
			r.stopped.Damage = fileformat.Damaged(v.Segment.Data.Path, scan.Position, "%v", problem)
			return nil
		}
		r.lastReplayed = r.end.Offset
		r.apply(b, m, unknown)
	}
	return scan.Err
}

// mayStartAt judges the next batch's base offset, which no checksum covers. In a tail it must be the
// log's end, since a checkpoint follows every gap that was synced. A rebuild cannot know where the gaps were.
func (r *recovery) mayStartAt(offset int64) bool {
	return offset == r.end.Offset || r.rebuilding && (offset > r.end.Offset || r.end.Offset <= r.listedStart)
}

// correctEpoch gives the current batch's header its true leader epoch, or returns why the replay must
// stop. No checksum covers the epoch, and a wrong one could get a short log elected. The verifier
// corrects the file when the batch is first read.
func (r *recovery) correctEpoch(scan *segment.DamageScanner) error {
	if !r.recordsEpochs || !r.fsyncs() {
		scan.Batch.SetLeaderEpoch(r.guessEpoch(scan))
		return nil
	}
	claimed, expected := scan.Batch.LeaderEpoch(), r.lastEpoch()
	marked := r.mark.End > scan.Batch.LastOffset() && (r.mark.Epoch == expected || r.mark.Epoch == unknown)
	if claimed == expected || expected != unknown && (marked || scan.NextHasEpoch(expected)) {
		scan.Batch.SetLeaderEpoch(expected)
		return nil
	}
	return fmt.Errorf("a batch has leader epoch %d, which no checkpoint has recorded", claimed)
}

// guessEpoch is for a tail in which new epochs may begin. It goes by the sync mark, and by the rule
// that epochs never go back.
func (r *recovery) guessEpoch(scan *segment.DamageScanner) int32 {
	epoch := scan.Batch.LeaderEpoch()
	if r.mark.End == scan.Batch.LastOffset()+1 && r.mark.Epoch != unknown {
		epoch = r.mark.Epoch
	}
	n := r.epochs.startedBy(r.end.Offset - 1) // this leaves out an epoch that wrote nothing, which may be undone
	if n == 0 || epoch >= r.epochs[n-1].epoch {
		return epoch
	}
	// If the batch before has a higher epoch than both its neighbours, that batch is the wrong one.
	current := r.epochs[n-1]
	following, err := scan.NextHeader()
	alone := current.offset == r.lastReplayed && (err != nil || following.LeaderEpoch() != current.epoch)
	if alone && epoch >= max(r.epochs.at(current.offset-1), 0) {
		r.epochs.begin(epoch, current.offset)
		return epoch
	}
	return current.epoch
}

// A replayStop is where and why the replay of a segment ended before its file did.
type replayStop struct {
	segment.Range
	segment    *segment.Segment
	epochAfter int32
	notTorn    bool // the bytes themselves rule out a torn write
}

// stopAtDamage records the damage that ends a replay. A crash may tear any unsynced write and keep a
// later one, so a valid batch after the damage proves nothing by itself.
func (r *recovery) stopAtDamage(v *segment.View, scan *segment.DamageScanner) error {
	r.stopped = &replayStop{Range: scan.Damaged, segment: v.Segment, epochAfter: unknown}
	if scan.Damaged.To.Position == v.Size {
		return nil
	}
	after, err := scan.NextHeader()
	if err != nil {
		return err
	}
	r.stopped.epochAfter = after.LeaderEpoch()
	data, err := scan.DamagedBytes()
	r.stopped.notTorn = data != nil && !scan.Damaged.MayBeTorn(data)
	return err
}

// A damagedTail is damage that recovery met in bytes which are known to have been durable. What the
// lost batches did to producers and transactions is unknown, so the log ends there for now. Its files
// stay as they are, it takes no change but Heal, and after that it must be opened again.
type damagedTail struct {
	// The range is in the active segment. Its end has position never if no valid batch follows in that file.
	segment.Range
	// The lost batches' leader epochs lie between these two, either of which may be unknown.
	epochBefore, epochAfter int32
	knownEnd                int64 // the log reached at least this offset
}

// findDamagedTail follows the replay. It returns nil if whatever is left may be a torn write.
func (r *recovery) findDamagedTail() *damagedTail {
	mark, s, stopped := r.mark, r.active(), r.stopped
	if stopped == nil || stopped.segment != s {
		stopped = &replayStop{Range: segment.Range{To: segment.NoEnd}, epochAfter: unknown}
	}
	// Either the place or the offset in a damaged redo record may be the field that is damaged.
	cameNext := func(c redo.Record) bool { return c.Base == s.Base && c.Position == s.Size || c.FirstOffset() == s.Next }
	if slices.ContainsFunc(r.lostCopies, cameNext) && mark.End <= r.end.Offset {
		mark = syncmark.Mark{End: r.end.Offset + 1, Epoch: unknown}
		r.store.marks.Raise(r.name, mark.End, mark.Epoch) // the redo file is about to go
	}
	if mark.End <= r.end.Offset && !stopped.notTorn {
		return nil
	}
	t := &damagedTail{stopped.Range, r.lastEpoch(), stopped.epochAfter, max(mark.End, r.end.Offset+1)}
	t.From = segment.Boundary{Offset: r.end.Offset, Position: s.Size}
	t.Damage = cmp.Or(t.Damage, fileformat.Damaged(s.Data.Path, s.Size,
		"the log breaks off at offset %d, but was synced up to %d", r.end.Offset, mark.End))
	if t.To.Position >= r.sizeOf(&s.Data.File) {
		t.To = segment.NoEnd
		if mark.End > r.end.Offset {
			t.To.Offset, t.epochAfter = mark.End, mark.Epoch
		}
		for _, e := range r.found {
			if e.Base > r.end.Offset {
				t.To.Offset = min(t.To.Offset, e.Base)
			}
		}
	}
	return t
}

// openUpTo leaves the log readable up to its damaged tail.
func (r *recovery) openUpTo(t *damagedTail) error {
	if r.active().Generation > 0 {
		return t.Damage // the segment's name says where it ends, so the log cannot end inside it
	}
	r.store.marks.TrySync() // so that another crash does not lose the evidence
	r.damagedTail = t
	r.failure = fmt.Errorf("records from offset %d on were durable and cannot be read; a cluster heals that, "+
		"and on a single node `pawl log repair` gives them up: %w", t.From.Offset, t.Damage)
	r.store.reportDamage(r.name, t.Range)
	return nil
}
