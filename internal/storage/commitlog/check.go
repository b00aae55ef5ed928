package commitlog

import (
	"slices"

	"github.com/pawlmq/pawl/internal/storage/batch"
)

// Bytes that this run did not write are in doubt until something is about to use them.
// They are then read once, and are either sound from there on, or known to be damaged.

// doubtAll is called when the log is opened.
func (l *Log) doubtAll() {
	for _, s := range l.segments {
		if s.size > 0 {
			s.doubts = doubts{{from: place{s.base, 0}, to: place{s.next, s.size}}}
		}
	}
}

// check makes sure that the batches which start in bytes [from, to) have been checked, up
// to the first that is damaged. It returns the first doubt that ends after from, which is
// damage if it starts before to. If there is none, it returns one at the view's end.
func (v *view) check(from, to int64) (doubt, error) {
	first, due := v.firstDoubt(from, to)
	if !due {
		return first, nil
	}
	l := v.segment.log
	l.checking.enter()
	defer l.checking.leave()
	for {
		if first, due = v.firstDoubt(from, to); !due {
			return first, nil
		}
		start := first.from
		if start.position < from && !v.hasManyDoubts() {
			if indexed := v.indexedPlace(from); indexed.position > start.position {
				start = indexed
			}
		}
		if _, err := v.examine(start, min(to, first.to.position)); err != nil {
			return doubt{}, err
		}
	}
}

func (v *view) firstDoubt(from, to int64) (first doubt, due bool) {
	l := v.segment.log
	l.mu.Lock()
	defer l.mu.Unlock()
	later := v.segment.doubts.after(from)
	if len(later) == 0 || later[0].from.position >= v.size {
		end := place{v.next, v.size}
		return doubt{from: end, to: end}, false
	}
	return later[0], later[0].damage == nil && later[0].from.position < to
}

func (v *view) hasManyDoubts() bool {
	l := v.segment.log
	l.mu.Lock()
	defer l.mu.Unlock()
	return len(v.segment.doubts) >= maxDoubts
}

// indexedPlace returns the last place at or before position that the index has. Damage to
// the index only makes it an earlier one.
func (v *view) indexedPlace(position int64) place {
	n, row, _ := v.index.search(indexPosition, position+1)
	if n == 0 || row[indexPosition] == 0 {
		return place{v.base, 0}
	}
	return place{row[indexOffset], row[indexPosition]}
}

// recheck reads the batches that start in bytes [from, to) again, whoever wrote them.
func (v *view) recheck(from, to int64) error {
	l := v.segment.log
	l.checking.enter()
	defer l.checking.leave()
	_, err := v.examine(v.indexedPlace(from), to)
	return err
}

// examine reads the batches from a place up to a position, and records what it finds.
// It returns where it stopped. The caller holds checking.
func (v *view) examine(from place, until int64) (place, error) {
	l, segment := v.segment.log, v.segment
	l.mu.Lock()
	history, end, compacted := slices.Clone(l.epochs.covering(from.offset, v.next)), l.end.Offset, l.config.Compact
	l.mu.Unlock()

	s := v.survey(from, until)
	defer s.close()
	s.mayHaveGaps = s.mayHaveGaps || compacted
	sound, reached := from, from
	for s.at.position < until && s.next() {
		if s.batch == nil {
			l.noteSound(segment, sound, s.damaged.from)
			l.noteDamage(segment, s.damaged)
			sound = s.at
		} else if last := s.batch.LastOffset(); last < end {
			if s.err = l.restoreEpoch(s, history.at(last)); s.err != nil {
				break
			}
		}
		reached = s.at
		if s.batch != nil && s.batch.Count() == 0 {
			l.mu.Lock()
			segment.hasEmptied = true
			l.mu.Unlock()
		}
	}
	l.noteSound(segment, sound, reached)
	return reached, s.err
}

// restoreEpoch puts right a batch's leader epoch, which no checksum covers. The log's
// history has it, so no other replica is needed. If the write is lost, the next run
// repeats it.
func (l *Log) restoreEpoch(s *surveyor, epoch int32) error {
	found := s.batch.LeaderEpoch()
	if epoch == unknown || found == epoch {
		return nil
	}
	s.batch.SetLeaderEpoch(epoch)
	data := &s.view.segment.data
	if _, err := data.WriteAt(s.batch[:batch.HeaderSize], s.position); err != nil {
		return err
	}
	l.store.health.found.Add(1)
	l.store.health.healed.Add(1)
	l.store.options.Logger.Warn("restored a batch's damaged leader epoch", "file", data.path, "byte", s.position, "found", found, "epoch", epoch)
	return nil
}

func (l *Log) noteSound(s *segment, from, to place) {
	if to.position > from.position {
		l.mu.Lock()
		defer l.mu.Unlock()
		s.doubts.clear(from, to)
	}
}

func (l *Log) noteDamage(s *segment, d doubt) {
	l.mu.Lock()
	news := s.doubts.addDamage(d) && d.to.offset > l.start
	l.mu.Unlock()
	if news {
		l.store.reportDamage(l.name, d)
	}
}

// Recheck reads the batches that Read would give again, whoever wrote them and whenever
// they were last checked. It is for when their reader may have found them damaged.
func (l *Log) Recheck(offset int64, maxBytes int) error {
	span, err := l.Read(offset, l.End(), maxBytes, true)
	if err != nil || span.size == 0 {
		return err
	}
	defer span.Release()
	l.mu.Lock()
	v := span.segment.view()
	l.mu.Unlock()
	defer v.release()
	return l.storageError("checking", v.recheck(span.position, span.position+span.size))
}
