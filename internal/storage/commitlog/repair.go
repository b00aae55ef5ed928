package commitlog

import (
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"
	"slices"

	"github.com/pawlmq/pawl/internal/storage/batch"
	"github.com/pawlmq/pawl/internal/storage/vfs"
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
// be. It returns nil if there is no such damage. Each segment that changes is written anew,
// as compaction would, and its old files are kept aside for good. The log's state is then
// rebuilt from its segments. After a crash, it can be run again.
func (s *Store) Repair(name string) (*Repair, error) {
	plan, err := s.repair(name)
	if plan != nil && err == nil {
		var l *Log
		if l, err = s.Open(name, Config{}); err == nil {
			err = errors.Join(l.Breach(), s.CloseLog(name))
		}
	}
	return plan, s.storageError(fmt.Sprintf("repairing log %q", name), err)
}

func (s *Store) repair(name string) (*Repair, error) {
	claimed, err := s.claim(name)
	if err != nil {
		return nil, err
	}
	defer s.unclaim(name, claimed)
	if claimed.log != nil {
		return nil, errors.New("it is open")
	} else if claimed.unrestored != nil {
		return nil, claimed.unrestored
	}
	plan, err := s.planRepair(name, claimed.state)
	if plan == nil {
		return nil, err
	}
	defer plan.close()
	if err := plan.rewrite(); err != nil {
		return nil, err
	}
	claimed.hasDir, claimed.recorded, claimed.state, claimed.lostCopies = true, true, lostState, nil
	return plan, errors.Join(s.marks.erase(name), s.journal.lose(name))
}

// rewrite goes from the oldest segment, so that a hole outlasts the records that must be
// dropped on its account.
func (r *Repair) rewrite() error {
	l := r.stored
	if err := errors.Join(l.makeDir(), l.syncDir(l.store.dir)); err != nil {
		return err
	}
	for _, e := range l.found {
		l.generation = max(l.generation, e.generation)
	}
	for _, part := range r.parts {
		drops := slices.ContainsFunc(r.Dropped, func(t DroppedTxn) bool { return t.First < part.next && t.Last >= part.base })
		if len(part.holes) == 0 && !drops {
			continue
		}
		if err := r.rewritePart(part); err != nil {
			return err
		}
		if part.view.segment != nil {
			part.view.segment.close()
			if err := r.keep(part.view.extent); err != nil {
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
		if err := l.touch(l.startPath(l.start)); err != nil {
			return err
		}
	}
	return l.syncDir(l.dir)
}

func (r *Repair) rewritePart(part *repairPart) error {
	l := r.stored
	w := l.newSegmentWriter(part.base, part.next)
	err := r.eachKept(part, func(b batch.Batch) error { return w.add(b, never) })
	if err == nil {
		err = l.finishSegment(w)
	}
	if err != nil {
		w.discard()
	}
	w.segment.close()
	return err
}

// eachKept visits the batches that a part is to have.
func (r *Repair) eachKept(part *repairPart, visit func(batch.Batch) error) error {
	holes := part.holes
	fillBefore := func(offset int64) (err error) {
		for ; len(holes) > 0 && holes[0].from.offset < offset && err == nil; holes = holes[1:] {
			err = holes[0].fill(visit)
		}
		return err
	}
	if v := &part.view; v.segment != nil {
		s := r.stored.survey(v)
		defer s.close()
		for s.at.offset < part.next && s.next() {
			if s.batch == nil || r.drops(s.batch) {
				continue
			}
			b, err := s.whole()
			if err == nil {
				err = fillBefore(b.BaseOffset())
			}
			if err == nil {
				err = visit(b)
			}
			s.err = err
		}
		if s.err != nil {
			return s.err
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
	offset := h.from.offset
	for _, marker := range h.markers {
		marker.SetBaseOffset(offset)
		marker.SetLeaderEpoch(h.epoch)
		if err := visit(marker); err != nil {
			return err
		}
		offset++
	}
	if offset >= h.to.offset {
		return nil
	}
	builder := batch.NewBuilder()
	builder.Add(unknown, nil, nil)
	empty, err := builder.Build().Filter(dropRecord, unknown)
	if err != nil {
		return err
	}
	empty.SetBaseOffset(h.to.offset - 1)
	empty.SetLeaderEpoch(h.epoch)
	return visit(empty)
}

// keep moves a segment's file to a directory that the limits on files kept aside do not touch.
func (r *Repair) keep(e extent) error {
	l := r.stored
	fsys, aside := l.store.fs, l.store.aside.path
	for n := 1; r.KeptIn == ""; n++ {
		path := filepath.Join(aside, fmt.Sprintf("repair-%d-%s", n, asideName(l.name)))
		if _, err := fsys.List(path); errors.Is(err, fs.ErrNotExist) {
			r.KeptIn = path
		} else if err != nil {
			return err
		}
	}
	if err := vfs.MakeDir(fsys, r.KeptIn); err != nil {
		return err
	}
	name := e.stem() + dataSuffix
	if err := fsys.Rename(filepath.Join(l.dir, name), filepath.Join(r.KeptIn, name)); err != nil {
		return err
	}
	return errors.Join(fsys.SyncDir(r.KeptIn), l.syncDir(l.dir))
}
