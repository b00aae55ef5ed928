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
// any log is opened. A log for which that fails keeps its records, and each Open of it tries again.
func (s *Store) replayRedo(sizes map[string]int64) error {
	replay := redoReplay{store: s, lastOffsets: map[string]int64{}}
	var replayed []*redoFile
	// Each record says where it belongs, so the order of the files does not matter.
	for _, file := range []*redoFile{s.redo.current, s.redo.other} {
		var err error
		if _, exists := sizes[file.Name]; exists {
			replayed = append(replayed, file)
			err = replay.restore(file.File)
		} else {
			err = s.marks.Erase(file.Name) // an earlier release deletes the file and leaves the mark
		}
		if err != nil {
			return err
		}
	}
	if replay.damaged {
		replay.recordDamage()
	}
	for _, file := range replayed {
		if err := s.redo.keepOnly(file, replay.unrestored()); err != nil {
			return err
		}
	}
	return nil
}

// A redoReplay gathers what both files say. Nobody else can use the store yet, so it takes no lock.
type redoReplay struct {
	store       *Store
	damaged     bool
	lastOffsets map[string]int64 // the offset at which each log's last record starts
}

// restore writes one file's records into their segments.
func (p *redoReplay) restore(file *redo.File) error {
	found, err := file.Read()
	if err != nil {
		return err
	}
	p.store.reportRedoDamage(file, found)
	p.damaged = p.damaged || len(found.Damage) > 0
	slots, byLog := p.store.logs, map[string][]redo.Record{}
	for _, r := range found.Records {
		if slots[r.Log] != nil {
			byLog[r.Log] = append(byLog[r.Log], r)
			p.lastOffsets[r.Log] = max(p.lastOffsets[r.Log], r.FirstOffset())
		}
	}
	for _, r := range found.Lost {
		if owner := slots[r.Log]; owner != nil {
			r.Data = slices.Clone(r.Data[:min(len(r.Data), batch.HeaderSize)])
			owner.lostCopies = append(owner.lostCopies, r)
		}
	}
	worker.Each(slices.Sorted(maps.Keys(byLog)), workersFor(len(byLog)), func(name string) {
		if records := byLog[name]; file.Restore(records) != nil {
			for i := range records {
				records[i].Data = slices.Clone(records[i].Data) // so that the rest of the file can leave memory
			}
			slots[name].unrestored = append(slots[name].unrestored, unrestoredRecords{file, records})
		}
	})
	return nil
}

// recordDamage puts what the damage means for each log into its sync mark. That must happen while the
// redo files are still there, or a repair or an early stop would leave no sign that the lost batches were
// acknowledged.
func (p *redoReplay) recordDamage() {
	s := p.store
	for _, name := range s.Names() {
		// A hole before a log's last record may be a damaged record, so it must not pass for a torn write.
		if offset, ok := p.lastOffsets[name]; ok {
			s.marks.Raise(name, offset, unknown)
		}
		// Recovery raises the mark further if the log lacks the bytes of a damaged record that names it.
		// Whoever opens the log to use it meets any error again.
		if owner := s.logs[name]; len(owner.lostCopies) > 0 {
			if l, err := s.Open(name, Config{}); err == nil {
				l.stop()
				s.vacate(owner)
			}
		}
	}
}

// unrestored returns the members that a file has after the replay. None of them is open.
func (p *redoReplay) unrestored() map[string]*durability {
	members := map[string]*durability{}
	for name, owner := range p.store.logs {
		if owner.unrestored != nil {
			members[name] = nil
		}
	}
	return members
}

// unrestoredRecords are the records of one log, in one file, that its segments did not take.
type unrestoredRecords struct {
	file    *redo.File
	records []redo.Record
}

// finishReplay writes what the replay could not into a log's segments, and drops it from the redo log.
// It must come before recovery, which may truncate the log.
func (s *Store) finishReplay(name string, owned *slot) error {
	if owned.unrestored == nil {
		return nil
	}
	for _, left := range owned.unrestored {
		if err := left.file.Restore(left.records); err != nil {
			return fmt.Errorf("replaying %s: %w", left.file.Path, err)
		}
	}
	if err := s.redo.drain(name); err != nil {
		return err
	}
	owned.unrestored = nil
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
