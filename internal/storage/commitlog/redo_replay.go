package commitlog

import (
	"fmt"
	"maps"
	"slices"

	"github.com/pawlmq/pawl/internal/concurrency/worker"
	"github.com/pawlmq/pawl/internal/storage/batch"
	"github.com/pawlmq/pawl/internal/storage/commitlog/aside"
	"github.com/pawlmq/pawl/internal/storage/commitlog/redo"
)

// replayRedo durably writes the records that a crash left in the redo log into their segments, before
// any log is opened. A log for which that fails keeps its records, and cannot be opened.
func (s *Store) replayRedo(sizes map[string]int64) error {
	var left []*redoFile
	found := redoFindings{lastOffsets: map[string]int64{}}
	for _, file := range []*redoFile{s.redo.current, s.redo.other} {
		var err error
		if _, exists := sizes[file.Name]; exists {
			// Each record says where it belongs, so the order of the files does not matter.
			left, err = append(left, file), s.replayRedoFile(file.File, &found)
		} else {
			err = s.marks.Erase(file.Name) // an earlier release deletes the file and leaves the mark
		}
		if err != nil {
			return err
		}
	}
	if len(left) == 0 {
		return nil
	}
	if found.damaged {
		// A hole before a log's last record may be a damaged record of either file, so it must not pass
		// for a torn write.
		for _, name := range slices.Sorted(maps.Keys(found.lastOffsets)) {
			s.marks.Raise(name, found.lastOffsets[name], unknown)
		}
	}
	unrestored := map[string]*durability{}
	for _, name := range s.Names() {
		if owner := s.logs[name]; owner.unrestored != nil {
			unrestored[name] = nil
		} else if len(owner.lostCopies) > 0 {
			// If the log lacks the damaged record's bytes, recovery says so in its sync mark. That must
			// happen while the redo file is still there, or a repair or an early stop would leave no sign
			// that they were acknowledged. Whoever opens the log to use it meets any error again.
			if l, err := s.Open(name, Config{}); err == nil {
				l.stop()
				s.vacate(owner)
			}
		}
	}
	for _, file := range left {
		if err := s.redo.keepOnly(file, maps.Clone(unrestored)); err != nil {
			return err
		}
	}
	return nil
}

// redoFindings is what a replay learns from both files together.
type redoFindings struct {
	damaged     bool
	lastOffsets map[string]int64 // where each log's last record starts
}

func (s *Store) replayRedoFile(file *redo.File, findings *redoFindings) error {
	found, err := file.Read()
	if err != nil {
		return err
	}
	s.reportRedoDamage(file, found)
	findings.damaged = findings.damaged || len(found.Damage) > 0
	byLog := map[string][]redo.Record{}
	for _, r := range found.Records {
		if s.logs[r.Log] != nil {
			byLog[r.Log] = append(byLog[r.Log], r)
			findings.lastOffsets[r.Log] = max(findings.lastOffsets[r.Log], r.FirstOffset())
		}
	}
	for _, r := range found.Lost {
		if owner := s.logs[r.Log]; owner != nil {
			r.Data = slices.Clone(r.Data[:min(len(r.Data), batch.HeaderSize)])
			owner.lostCopies = append(owner.lostCopies, r)
		}
	}
	worker.Each(slices.Sorted(maps.Keys(byLog)), workersFor(len(byLog)), func(name string) {
		if err := file.Restore(byLog[name]); err != nil {
			s.logs[name].unrestored = fmt.Errorf("replaying %s: %w", file.Path, err)
		}
	})
	return nil
}

// reportRedoDamage keeps the file aside, and logs that, if not all of it can be replayed.
func (s *Store) reportRedoDamage(file *redo.File, found redo.Contents) {
	if len(found.Damage) == 0 && !found.Torn {
		return
	}
	kept := s.aside.Keep(file.Name, aside.Piece{Path: file.Path, Name: file.Name, To: found.Size})
	if len(found.Damage) == 0 {
		s.options.Logger.Warn("dropping the torn end of the redo file, which no fsync is known to have covered",
			"kept_in", kept)
		return
	}
	s.health.found.Add(int64(len(found.Damage)))
	s.options.Logger.Error("the redo file is damaged; its other records are replayed, "+
		"and a log that lacks the damaged one does not go on without it",
		"places", len(found.Damage), "kept_in", kept, "cause", found.Damage[0])
}
