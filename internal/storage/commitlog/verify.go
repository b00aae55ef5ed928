package commitlog

import (
	"errors"
	"slices"
	"sync/atomic"

	"github.com/pawlmq/pawl/internal/concurrency/iolock"
	"github.com/pawlmq/pawl/internal/storage/batch"
	"github.com/pawlmq/pawl/internal/storage/commitlog/fileformat"
	"github.com/pawlmq/pawl/internal/storage/commitlog/segment"
)

// The verifier keeps damaged bytes from being used. Bytes that an earlier process wrote are suspect
// until something is about to use them. They are then read once, and are either trusted from there
// on, or recorded as damaged. It is the segment.Checker of the log's views.
type verifier struct {
	state *logState
	lock  iolock.Mutex // held to read suspect bytes, or to write over damaged ones
}

// suspectAll is called when the log is opened.
func (vf *verifier) suspectAll() {
	for _, s := range vf.state.segments {
		if s.Size > 0 {
			end := segment.Boundary{Offset: s.Next, Position: s.Size}
			s.Suspect = segment.Ranges{{From: segment.Boundary{Offset: s.Base}, To: end}}
		}
	}
}

// Check implements segment.Checker.
func (vf *verifier) Check(v *segment.View, from, to int64) (segment.Range, error) {
	first, unverified, _ := vf.firstSuspect(v, from, to)
	if !unverified {
		return first, nil
	}
	vf.lock.Lock()
	defer vf.lock.Unlock()
	for {
		first, unverified, full := vf.firstSuspect(v, from, to)
		if !unverified {
			return first, nil
		}
		start := first.From
		if start.Position < from && !full { // skip ahead, at the price of splitting the range
			if indexed, _ := v.Seek(segment.ByPosition, from+1); indexed.Position > start.Position {
				start = indexed
			}
		}
		if _, err := vf.verify(v, start, min(to, first.To.Position)); err != nil {
			return segment.Range{}, err
		}
	}
}

// firstSuspect returns the first suspect range that ends after from, whether it has unverified bytes
// before to, and whether the segment's list of ranges is full.
func (vf *verifier) firstSuspect(v *segment.View, from, to int64) (first segment.Range, unverified, full bool) {
	vf.state.mu.Lock()
	defer vf.state.mu.Unlock()
	later := v.Segment.Suspect.After(from)
	if len(later) == 0 || later[0].From.Position >= v.Size {
		end := segment.Boundary{Offset: v.Next, Position: v.Size}
		return segment.Range{From: end, To: end}, false, false
	}
	return later[0], later[0].Damage == nil && later[0].From.Position < to, v.Segment.Suspect.Full()
}

// Recheck implements segment.Checker.
func (vf *verifier) Recheck(v *segment.View, from, to int64) error {
	vf.lock.Lock()
	defer vf.lock.Unlock()
	start, _ := v.Seek(segment.ByPosition, from+1) // after an error it is only an earlier boundary
	_, err := vf.verify(v, start, to)
	return err
}

// verify reads the batches from a boundary up to a position, and records what it finds. It returns
// where it stopped. The caller holds lock.
func (vf *verifier) verify(v *segment.View, from segment.Boundary, until int64) (segment.Boundary, error) {
	st := vf.state
	st.mu.Lock()
	history, end, compacted := slices.Clone(st.epochs.covering(from.Offset, v.Next)), st.end.Offset, st.config.Compact
	st.mu.Unlock()

	scan := v.ScanForDamage(from, until)
	defer scan.Close()
	scan.MayHaveGaps = scan.MayHaveGaps || compacted
	validFrom, reached, emptied := from, from, false
	for scan.At.Position < until && scan.Next() {
		if scan.Batch == nil {
			vf.noteValid(v.Segment, validFrom, scan.Damaged.From, emptied)
			vf.noteDamage(v.Segment, scan.Damaged)
			validFrom = scan.At
		} else if last := scan.Batch.LastOffset(); last < end {
			if scan.Err = vf.restoreEpoch(v.Segment, scan, history.at(last)); scan.Err != nil {
				break
			}
		}
		reached, emptied = scan.At, emptied || scan.Batch != nil && scan.Batch.Count() == 0
	}
	vf.noteValid(v.Segment, validFrom, reached, emptied)
	return reached, scan.Err
}

// restoreEpoch corrects the current batch's leader epoch, which no checksum covers. The log's history
// has the right one, so no other replica is needed. If the write is lost, the next process repeats it.
func (vf *verifier) restoreEpoch(s *segment.Segment, scan *segment.DamageScanner, epoch int32) error {
	found, store := scan.Batch.LeaderEpoch(), vf.state.store
	if epoch == unknown || found == epoch {
		return nil
	}
	scan.Batch.SetLeaderEpoch(epoch)
	if _, err := s.Data.WriteAt(scan.Batch[:batch.HeaderSize], scan.Position); err != nil {
		return err
	}
	store.noteRepaired("restored a batch's damaged leader epoch",
		"file", s.Data.Path, "byte", scan.Position, "found", found, "epoch", epoch)
	return nil
}

func (vf *verifier) noteValid(s *segment.Segment, from, to segment.Boundary, hasEmptied bool) {
	if to.Position > from.Position {
		vf.state.mu.Lock()
		defer vf.state.mu.Unlock()
		s.Suspect.Clear(from, to)
		s.HasEmptied = s.HasEmptied || hasEmptied
	}
}

func (vf *verifier) noteDamage(s *segment.Segment, damage segment.Range) {
	st := vf.state
	st.mu.Lock()
	isNew := s.Suspect.AddDamage(damage) && damage.To.Offset > st.start
	st.mu.Unlock()
	if isNew {
		st.store.reportDamage(st.name, damage)
	}
}

// IsDamage reports whether err comes from stored bytes that are wrong or missing, rather than from a
// disk that cannot be used.
func IsDamage(err error) bool { return errors.Is(err, fileformat.ErrDamaged) }

// health counts what a store has found since it was opened.
type health struct {
	found, healed, scrubbedBytes atomic.Int64
	watcher                      atomic.Pointer[func()]
}

// Health is how much damage a store has met since it was opened.
type Health struct {
	// Found and Healed count damaged ranges of batches, and damaged files of other kinds.
	Found, Healed int64
	ScrubbedBytes int64
}

// Health returns the counts so far.
func (s *Store) Health() Health {
	return Health{s.health.found.Load(), s.health.healed.Load(), s.health.scrubbedBytes.Load()}
}

// WatchDamage has f called whenever a log becomes Damaged. f must not block.
func (s *Store) WatchDamage(f func()) { s.health.watcher.Store(&f) }

func (s *services) reportDamage(log string, r segment.Range) {
	s.health.found.Add(1)
	s.options.Logger.Error("found damaged records",
		"log", log, "from_offset", r.From.Offset, "to_offset", r.To.Offset, "cause", r.Damage)
	if f := s.health.watcher.Load(); f != nil {
		(*f)()
	}
}

// noteRepaired counts and logs damage that was put right on the spot.
func (s *services) noteRepaired(message string, args ...any) {
	s.health.found.Add(1)
	s.health.healed.Add(1)
	s.options.Logger.Warn(message, args...)
}

func (s *services) noteRebuilt(cause error) { s.noteRepaired("rebuilt a damaged file", "cause", cause) }
