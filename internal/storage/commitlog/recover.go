package commitlog

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"
	"slices"
	"strings"

	"github.com/pawlmq/pawl/internal/storage/vfs"
)

// A recovery brings a log's recorded state up to date with its directory. Nobody
// else can use the log yet, so it takes no lock.
type recovery struct {
	*Log
	// rebuilding means that the journal was lost, so that nothing is known but
	// every segment before the last is expected to be whole.
	rebuilding bool
	// mayLackSegments says that an operator asked for the rebuild, and so accepted gaps.
	mayLackSegments bool
	lostCopies      []redoRecord
	mark            syncMark
	lastReplayed    int64            // where the log ended before the latest batch
	stopped         *stop            // the latest
	sizes           map[string]int64 // of the directory's files, by name
	found           []extent         // the segments that have bytes, in order
	marked          int64            // the greatest start offset that a file names
	compacted       extent           // of the compacted segments newer than the checkpoint, the one that ends last
	replayed        map[*segment]bool
}

func (l *Log) recover(from *slot) error {
	rebuilding := from.recorded && len(from.state) <= len(lostState)
	if from.recorded && !rebuilding {
		if err := l.decode(from.state); err != nil {
			l.segments = nil
			return err
		}
		for _, s := range l.segments {
			l.attach(s)
			s.syncedSize, s.linked, s.data.create = s.size, s.size > 0, s.size == 0
		}
		l.placeSegments()
	} else {
		l.nextHorizon = never
		l.startSegment(extent{})
	}
	l.savedEnd, l.hasDir, l.dirSynced = l.end.Offset, from.hasDir, from.hasDir
	if l.resetting {
		l.durable = l.end
		if err := l.finishReset(); err != nil {
			return err
		}
	}
	r := recovery{
		Log: l, rebuilding: rebuilding, mayLackSegments: len(from.state) == 0,
		lostCopies: from.lostCopies, mark: l.store.marks.get(l.name), lastReplayed: unknown, replayed: map[*segment]bool{},
	}
	if from.hasDir || from.recorded {
		if err := r.run(); err != nil {
			return err
		}
	} else if b := r.findBreach(); b != nil {
		return b.damage
	}
	l.synced, l.durable, l.describedTo = l.end, l.end, l.end.Offset
	l.doubtAll() // the tail too, since its epochs could not be checked before they were all known
	l.withdrawEpochsPromise()
	if !l.keepsProducers && len(l.producers.byID) > 0 {
		l.changed() // so that the next checkpoint makes that promise
	}
	if rebuilding {
		l.removedTo = max(l.removedTo, l.rewrittenTo)
		// Another rebuild would take an unsynced segment for a damaged one.
		l.changed()
		return l.saveNow()
	}
	if len(r.replayed) > 0 && l.breach == nil {
		// The tail has just been synced, and the redo file that may have vouched for it is gone.
		l.store.marks.raise(l.name, syncMark{l.end.Offset, l.epochs.at(l.end.Offset - 1)})
	}
	return nil
}

func (r *recovery) run() error {
	if err := r.list(); errors.Is(err, fs.ErrNotExist) {
		return fmt.Errorf("the log is %w: %w", errDamaged, err)
	} else if err != nil {
		return err
	}
	recordedStart := r.start
	if short := r.shortSegments(); short != nil {
		return r.shortness(short[0])
	}
	if err := r.replayTail(); err != nil {
		return err
	}
	if r.marked > r.end.Offset {
		r.skipTo(r.marked)
	}
	if r.active().generation > 0 && r.active().next == r.end.Offset {
		r.startSegment(extent{base: r.end.Offset, next: r.end.Offset})
	}
	// Compaction takes only what is durable, so no crash can have caused this.
	if c := r.compacted; c.next > r.end.Offset {
		return fmt.Errorf("the log is %w: %s was compacted from offsets up to %d, but the log breaks off at %d",
			errDamaged, filepath.Join(r.dir, c.stem()+dataSuffix), c.next, r.end.Offset)
	}
	if b := r.findBreach(); b != nil {
		if err := r.openBreached(b); err != nil {
			return err
		}
	}
	if r.marked > r.start {
		r.dropBefore(r.marked)
	}
	for _, s := range r.obsolete {
		s.close()
	}
	r.obsolete = nil
	r.placeSegments()
	if _, marked := r.sizes[filepath.Base(r.startPath(r.start))]; !marked && r.breach == nil {
		r.prepareStart()
	}
	if unwanted := r.unwanted(); r.breach == nil && (len(unwanted) > 0 || len(r.replayed) > 0 || r.start != recordedStart) {
		return r.repair(unwanted)
	}
	return nil
}

func (r *recovery) list() error {
	entries, err := r.store.fs.List(r.dir)
	if err != nil {
		return err
	}
	r.sizes = make(map[string]int64, len(entries))
	for _, e := range entries {
		named, suffix, ours := parseEntry(e)
		if !ours {
			continue
		} else if e.Dangling {
			return danglingLink(r.dir, e.Name)
		}
		r.sizes[e.Name] = e.Size
		if suffix == dataSuffix && named.generation > r.generation && named.next > r.compacted.next {
			r.compacted = named
		}
		if suffix == startSuffix {
			r.marked = max(r.marked, named.base)
		} else if suffix == dataSuffix && (named.generation > 0 && r.rebuilding || named.generation == 0 && e.Size > 0) {
			r.found = append(r.found, named)
		}
	}
	slices.SortFunc(r.found, func(a, b extent) int {
		return cmp.Or(cmp.Compare(a.base, b.base), cmp.Compare(b.generation, a.generation))
	})
	return nil
}

// parseEntry reads a name in a log's directory. What is not ours is left alone.
func parseEntry(e vfs.Entry) (named extent, suffix string, ours bool) {
	suffix = filepath.Ext(e.Name)
	named, ours = parseStem(strings.TrimSuffix(e.Name, suffix))
	ours = ours && slices.Contains([]string{dataSuffix, indexSuffix, abortedSuffix, unfinishedSuffix, startSuffix}, suffix)
	return named, suffix, !e.Dir && (ours || e.Name == repairingName)
}

func (r *recovery) sizeOf(f *file) int64 { return r.sizes[filepath.Base(f.path)] }

// shortSegments returns the segments whose files lack bytes that the checkpoint vouches for.
// The tables are not looked at, since a lookup that fails rebuilds them.
func (r *recovery) shortSegments() (short []*segment) {
	for _, s := range r.segmentsFrom(r.marked) {
		if r.sizeOf(&s.data) < s.size {
			short = append(short, s)
		}
	}
	return short
}

func (r *recovery) shortness(s *segment) error {
	return damaged(s.data.path, r.sizeOf(&s.data), "the file is missing or cut short: %d bytes of it were synced", s.size)
}

// replayTail applies the batches past the recovery point, as far as they follow
// each other without a gap.
func (r *recovery) replayTail() error {
	tail := r.found
	if r.rebuilding {
		tail = withoutReplaced(tail)
	} else {
		active := r.active().extent
		tail = slices.DeleteFunc(tail, func(e extent) bool { return e.base <= active.base })
		tail = slices.Insert(tail, 0, active)
	}
	for i, e := range tail {
		if i > 0 || r.rebuilding {
			if !r.follow(e) {
				return r.breakOffBefore(e)
			}
		}
		until := int64(never)
		if i+1 < len(tail) {
			until = tail[i+1].base
		}
		if err := r.replay(until); err != nil {
			return err
		}
		if r.rebuilding && r.stopped != nil && (until != never || e.generation > 0) {
			r.stopped.notTorn = true
			return nil
		}
	}
	return nil
}

// breakOffBefore ends the replay at a segment that cannot come next. In a tail that is how
// a crash may leave unsynced segments.
func (r *recovery) breakOffBefore(e extent) error {
	if !r.rebuilding || e.base < r.end.Offset {
		return nil
	}
	return fmt.Errorf("the log is %w: %s lacks offsets %d to %d", errDamaged, r.dir, r.end.Offset, e.base-1)
}

// withoutReplaced drops, from sorted segments, those that compaction has replaced
// but not yet deleted.
func withoutReplaced(found []extent) []extent {
	end := int64(0)
	return slices.DeleteFunc(found, func(e extent) bool {
		replaced := e.base < end
		end = max(end, e.next)
		return replaced
	})
}

// follow makes e the active segment, if it can come next.
func (r *recovery) follow(e extent) bool {
	switch {
	case e.base < r.end.Offset:
		return false
	case e.base == r.end.Offset:
	case e.base <= r.marked:
		r.skipTo(e.base)
	case r.rebuilding && r.mayLackSegments:
		r.store.options.Logger.Error("offsets are missing from a log that is being rebuilt",
			"log", r.name, "from", r.end.Offset, "to", e.base)
		r.skipTo(e.base)
	default:
		return false
	}
	if s := r.active(); s.base == e.base {
		s.close()
		r.segments = r.segments[:len(r.segments)-1]
	}
	r.startSegment(e)
	r.generation = max(r.generation, e.generation)
	return true
}

// skipTo steps over batches that are gone. Unless they are known to have had no
// producers, those are forgotten, as if they had expired.
func (r *recovery) skipTo(offset int64) {
	if r.active().generation > 0 { // its end is part of its name, and cannot move
		r.startSegment(extent{base: r.end.Offset})
	}
	r.active().next, r.end.Offset = offset, offset
	if !r.keepsProducers {
		r.producers = producers{}
	}
	r.startSegment(extent{base: offset, next: offset})
	r.changed()
}

// mayStartAt judges the next batch's base offset, which no checksum covers. In a
// tail it must be the log's end, since a checkpoint follows every gap that was
// synced. A rebuild cannot know where the gaps were.
func (r *recovery) mayStartAt(offset int64) bool {
	return offset == r.end.Offset || r.rebuilding && (offset > r.end.Offset || r.end.Offset <= r.marked)
}

// replay applies the active segment's batches that are not yet accounted for, up
// to the offset where the next segment starts.
func (r *recovery) replay(until int64) error {
	s := r.active()
	v := view{segment: s, extent: extent{base: r.end.Offset, next: until}, size: r.sizeOf(&s.data)}
	if s.generation > 0 {
		v.next, s.afterLast = s.next, unknown
	}
	if v.size > s.size {
		r.replayed[s] = true
		if err := r.replayBatches(&v); err != nil || r.stopped != nil && r.stopped.segment == s {
			return err
		}
	}
	if s.generation > 0 {
		r.end.Offset = s.next
	}
	return nil
}

func (r *recovery) replayBatches(v *view) error {
	s := v.survey(place{r.end.Offset, v.segment.size}, v.size)
	defer s.close()
	for r.end.Offset < v.next && s.next() {
		if s.batch == nil {
			return r.noteStop(s)
		}
		b := s.batch
		if b.Control() {
			var err error
			if b, err = s.whole(); err != nil {
				return err
			}
		}
		m, err := markerOf(b)
		if b = s.batch; err == nil && !r.mayStartAt(b.BaseOffset()) {
			err = fmt.Errorf("a batch starts at offset %d, not %d", b.BaseOffset(), r.end.Offset)
		}
		var epoch int32
		if err == nil {
			epoch, err = r.judgeEpoch(s)
		}
		if err != nil {
			to := place{r.end.Offset + b.LastOffset() - b.BaseOffset() + 1, s.at.position}
			r.stopped = &stop{doubt: doubt{to: to, damage: s.scan.damaged("%v", err)}, segment: v.segment, epochAfter: unknown}
			return nil
		}
		b.SetLeaderEpoch(epoch)
		r.lastReplayed = r.end.Offset
		r.apply(b, m, unknown)
	}
	return s.err
}
