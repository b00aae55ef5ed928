package commitlog

import (
	"errors"
	"slices"

	"github.com/pawlmq/pawl/internal/storage/batch"
)

// A Source is another replica of a log. It returns some of its batches, from the one that
// holds offset or the next that it has, with none left out. It returns none if its log
// ends before that, and an error if it is damaged there.
type Source func(offset int64) (Copies, error)

// Copies are a Source's batches.
type Copies struct {
	Batches []byte
	// RemovedTo is an offset from which on the Source has lost no tombstone or marker.
	RemovedTo int64
}

// Salvaged reports that the batches come from Salvage. They may be of another history, or
// at wrong offsets, so they are good only for a place that they can be shown to fit.
func (c Copies) Salvaged() bool { return c.RemovedTo == never }

// ErrNoFit says that a Source has no damage where the log has, and yet its batches cannot
// take the place of the damaged ones: it never had them, or has compacted them otherwise.
var ErrNoFit = errors.New("the other replica does not hold the same batches")

// A wound is a damaged range that is being healed.
type wound struct {
	doubt
	view view
	// plain says that its batches must be as they were appended, with no gaps.
	plain bool
}

// Heal replaces damaged batches with those of another replica, durably, as far as that
// has them. It reports whether it replaced any, and is then worth calling again while the
// log is Damaged. A log with a Breach must be opened again first.
func (l *Log) Heal(source Source) (progress bool, err error) {
	wounds := l.wounds()
	var unfit []wound
	for _, w := range wounds {
		defer w.view.release()
		patched, patchErr := l.patch(w, source)
		progress = progress || patched
		if errors.Is(patchErr, ErrNoFit) {
			unfit = append(unfit, w)
		} else if err == nil {
			err = patchErr
		}
	}
	for len(unfit) > 0 && !progress {
		n := 1
		for n < len(unfit) && unfit[n].view.segment == unfit[0].view.segment {
			n++
		}
		spliceErr := l.splice(unfit[:n], source)
		progress, unfit = spliceErr == nil, unfit[n:]
		if err == nil {
			err = spliceErr
		}
	}
	return progress, err
}

func (l *Log) wounds() (wounds []wound) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, s := range l.segments {
		damage := s.doubts.damaged(l.start)
		if l.breach != nil && s == l.active() {
			damage = append(damage, l.breach.doubt)
		}
		for _, d := range damage {
			wounds = append(wounds, wound{d, s.view(), s.generation == 0 && !l.config.Compact})
		}
	}
	return wounds
}

// patch writes over the damaged bytes those of the source's batches that were there.
func (l *Log) patch(w wound, source Source) (progress bool, err error) {
	copies, _, err := fetchCopies(source, max(w.from.offset, w.view.logStart), w.to.offset)
	if err != nil {
		return false, err
	}
	position, data, err := l.fit(w, copies)
	if err != nil {
		return false, l.storageError("healing", err)
	} else if len(data) == 0 {
		return false, ErrNoFit
	}
	if progress, err = l.overwrite(w, position, data); err != nil {
		return false, l.storageError("healing", err)
	} else if !progress {
		return false, ErrNoFit
	}
	l.store.health.healed.Add(1)
	l.store.options.Logger.Info("replaced damaged records with another replica's", "log", l.name, "from_offset", firstOf(data).BaseOffset(), "bytes", len(data))
	return true, nil
}

// fetchCopies returns the source's next batches that end in [from, to). If the source went
// past to, it also returns the batch with which it did.
func fetchCopies(source Source, from, to int64) (copies []batch.Batch, beyond batch.Batch, err error) {
	answer, err := source(from)
	data := answer.Batches
	for err == nil && len(data) >= batch.HeaderSize && batch.Batch(data).Size() <= len(data) {
		var b batch.Batch
		if b, data, err = batch.Next(data); err == nil {
			err = b.Verify()
		}
		switch {
		case err != nil && len(copies) > 0:
			return copies, nil, nil // an earlier release sends its bytes unchecked
		case err != nil || b.LastOffset() < from:
		case b.LastOffset() >= to:
			return copies, b, nil
		default:
			copies, from = append(copies, b), b.LastOffset()+1
		}
	}
	return copies, nil, err
}

// sameHistory reports whether this log had a batch of that epoch at that offset. If so it
// had that very batch, since one leader writes each offset once.
func (l *Log) sameHistory(b batch.Batch, stored batch.Batch) bool {
	epoch := b.LeaderEpoch()
	if b.LastOffset() < l.End().Offset {
		return l.EpochAt(b.LastOffset()) == epoch
	}
	if l.breach == nil || epoch < l.breach.epochBefore {
		return false
	}
	return l.breach.epochBefore == epoch && l.breach.epochAfter == epoch || stored != nil && stored.LeaderEpoch() == epoch
}

// fit picks the copies that were in the damaged range, and says where they go.
func (l *Log) fit(w wound, copies []batch.Batch) (position int64, data []byte, err error) {
	if all := l.wholeRange(w, copies); all != nil {
		return w.to.position - int64(len(all)), all, nil
	}
	scan := w.view.scanHeaders(0, never)
	defer scan.close()
	scan.readBytes = batch.HeaderSize
	at := w.from
	for _, b := range copies {
		stored, err := scan.bytesAt(at.position, batch.HeaderSize)
		if err != nil && !errors.Is(err, errDamaged) {
			return 0, nil, err
		}
		after := place{b.LastOffset() + 1, at.position + int64(len(b))}
		asAppended := w.plain && int64(b.Count()) == after.offset-b.BaseOffset()
		comesNext := asAppended && b.BaseOffset() == at.offset && (after.position < w.to.position || after.offset == w.to.offset)
		if after.position <= w.to.position && (comesNext || resembles(stored, b)) && l.sameHistory(b, stored) {
			data, at = append(data, b...), after
		}
	}
	return w.from.position, data, nil
}

// wholeRange joins the copies if they fill the damaged range exactly, or all of it that
// is not before the log's start.
func (l *Log) wholeRange(w wound, copies []batch.Batch) []byte {
	if len(copies) == 0 || w.to.position == never || slices.ContainsFunc(copies, func(b batch.Batch) bool { return !l.sameHistory(b, nil) }) {
		return nil
	}
	all := slices.Concat(copies...)
	room, reachesEnd := w.to.position-w.from.position, copies[len(copies)-1].LastOffset()+1 == w.to.offset
	switch size := int64(len(all)); {
	case size == room && (reachesEnd || len(copies) == 1):
	case size < room && reachesEnd && w.plain && w.from.offset < w.view.logStart:
	default:
		return nil
	}
	return all
}

// resembles reports whether a damaged header, or nil, was that of b. Any one of the three
// fields may be what is damaged.
func resembles(stored, b batch.Batch) bool {
	if stored == nil {
		return false
	}
	storedSum, _ := stored.Checksums()
	sum, _ := b.Checksums()
	sameOffset, sameSize, sameSum := stored.BaseOffset() == b.BaseOffset(), stored.Size() == b.Size(), storedSum == sum
	return sameOffset && sameSize || sameSum && (sameOffset || sameSize)
}

// overwrite reports whether the damaged range is smaller afterwards.
func (l *Log) overwrite(w wound, position int64, data []byte) (progress bool, err error) {
	for _, g := range []*gate{&l.syncing, &l.checking} {
		g.enter()
		defer g.leave()
	}
	file := &w.view.segment.data
	if _, err := file.WriteAt(data, position); err != nil {
		return false, err
	}
	if err := file.sync(); err != nil {
		l.failIfSyncError(err)
		return false, err
	}
	if l.breach != nil && w.from == l.breach.from {
		return true, nil // the next recovery judges it
	}
	if _, err := w.view.examine(w.from, position+int64(len(data))); err != nil {
		return false, err
	}
	first, _ := w.view.firstDoubt(position, position)
	return first.from.position > position, nil
}
