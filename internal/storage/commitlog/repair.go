package commitlog

import (
	"errors"
	"fmt"
	"path/filepath"
	"slices"

	"github.com/pawlmq/pawl/internal/storage/batch"
	"github.com/pawlmq/pawl/internal/storage/commitlog/segment"
)

// PlanRepair says what Store.Repair would do to a log, or returns nil if it needs none.
func (a *Audit) PlanRepair(name string) (*Repair, error) {
	plan, err := a.store.planRepair(name, a.states[name])
	if plan != nil {
		plan.close()
	}
	return plan, err
}

// Repair gives up what cannot be read of a log that is not open, so that all the rest can
// be. It returns nil if there is no such damage. Each segment that changes is rewritten,
// as compaction would, and its old files are kept aside for good. The log's state is then
// rebuilt from its segments. After a crash, it can be run again.
func (s *Store) Repair(name string) (plan *Repair, err error) {
	err = s.withSlot(name, func(owned *slot) (err error) {
		plan, err = s.repair(name, owned)
		return err
	})
	if plan != nil && err == nil {
		var l *Log
		if l, err = s.Open(name, Config{}); err == nil {
			err = errors.Join(l.DamagedTail(), s.CloseLog(name))
		}
	}
	return plan, s.storageError(fmt.Sprintf("repairing log %q", name), err)
}

func (s *Store) repair(name string, owned *slot) (*Repair, error) {
	if owned.log != nil {
		return nil, errors.New("it is open")
	} else if err := s.finishReplay(name, owned); err != nil {
		return nil, err
	}
	plan, err := s.planRepair(name, owned.state)
	if plan == nil {
		return nil, err
	}
	defer plan.close()
	if err := plan.rewrite(); err != nil {
		return nil, err
	}
	owned.hasDir, owned.recorded, owned.state, owned.lostCopies = true, true, lostState, nil
	return plan, errors.Join(s.marks.Erase(name), s.checkpoints.markLost(name))
}

// rewrite goes from the oldest segment, so that after a crash a hole is still there to explain
// why the records before it must be dropped.
func (r *Repair) rewrite() error {
	l := r.stored
	if err := errors.Join(l.create(l.start), l.syncParent()); err != nil {
		return err
	}
	for _, e := range l.found {
		l.generation = max(l.generation, e.Generation)
	}
	for _, part := range r.parts {
		drops := slices.ContainsFunc(r.Dropped, func(t DroppedTxn) bool { return t.First < part.next && t.Last >= part.base })
		if len(part.holes) == 0 && !drops {
			continue
		}
		if err := r.rewritePart(part); err != nil {
			return err
		}
		if part.view.Segment != nil {
			part.view.Segment.Close()
			if err := r.keep(part.view.Extent); err != nil {
				return err
			}
		}
	}
	for _, e := range r.torn {
		if err := r.keep(e); err != nil {
			return err
		}
	}
	if l.start > 0 {
		if err := l.touchStart(l.start); err != nil {
			return err
		}
	}
	return l.syncDir()
}

func (r *Repair) rewritePart(part *repairPart) error {
	l := r.stored
	w := l.newWriter(part.base, part.next, never)
	defer w.Segment.Close()
	if err := r.eachKept(part, w.Add); err != nil {
		w.Discard()
		return err
	}
	return l.finishWriter(w)
}

// eachKept visits the batches that a part is to have.
func (r *Repair) eachKept(part *repairPart, visit func(batch.Batch) error) error {
	holes := part.holes
	fillBefore := func(offset int64) (err error) {
		for ; len(holes) > 0 && holes[0].From.Offset < offset && err == nil; holes = holes[1:] {
			err = holes[0].fill(visit)
		}
		return err
	}
	if part.view.Segment != nil {
		s := r.stored.scan(&part.view)
		defer s.Close()
		for s.At.Offset < part.next && s.Next() {
			if s.Batch == nil || r.drops(s.Batch) {
				continue
			}
			b, err := s.Whole()
			if err == nil {
				err = fillBefore(b.BaseOffset())
			}
			if err == nil {
				err = visit(b)
			}
			s.Err = err
		}
		if s.Err != nil {
			return s.Err
		}
	}
	return fillBefore(never)
}

func (r *Repair) drops(b batch.Batch) bool {
	return b.Transactional() && slices.ContainsFunc(r.Dropped, func(t DroppedTxn) bool {
		return t.ProducerID == b.ProducerID() && t.First <= b.BaseOffset() && b.LastOffset() <= t.Last
	})
}

// fill visits what takes a hole's place. An empty batch at its end leads consumers past it.
func (h *hole) fill(visit func(batch.Batch) error) error {
	if h.restored != nil {
		return visit(h.restored)
	}
	offset := h.From.Offset
	for _, marker := range h.markers {
		marker.SetBaseOffset(offset)
		marker.SetLeaderEpoch(h.epoch)
		if err := visit(marker); err != nil {
			return err
		}
		offset++
	}
	if offset >= h.To.Offset {
		return nil
	}
	builder := batch.NewBuilder()
	builder.Add(unknown, nil, nil)
	empty, err := builder.Build().Filter(dropRecord, unknown)
	if err != nil {
		return err
	}
	empty.SetBaseOffset(h.To.Offset - 1)
	empty.SetLeaderEpoch(h.epoch)
	return visit(empty)
}

// keep moves a segment's file aside for good.
func (r *Repair) keep(e segment.Extent) (err error) {
	l, name := r.stored, e.FileName(segment.DataSuffix)
	if r.KeptIn == "" {
		if r.KeptIn, err = l.store.aside.MakeRepairDir(l.name); err != nil {
			return err
		}
	}
	if err := l.store.fs.Rename(l.pathOf(name), filepath.Join(r.KeptIn, name)); err != nil {
		return err
	}
	return errors.Join(l.store.fs.SyncDir(r.KeptIn), l.syncDir())
}

func dropRecord(batch.Record) bool { return false }
