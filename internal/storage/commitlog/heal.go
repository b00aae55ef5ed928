package commitlog

import (
	"cmp"
	"errors"
	"maps"
	"slices"

	"github.com/pawlmq/pawl/internal/storage/batch"
	"github.com/pawlmq/pawl/internal/storage/commitlog/producer"
	"github.com/pawlmq/pawl/internal/storage/commitlog/segment"
)

// The healer finds damaged batches, gives other replicas valid ones, and replaces the log's damaged
// batches with theirs. The ranges that it works on are recorded in the segments by the verifier.
type healer struct {
	state      *logState
	durability *durability
	verifier   *verifier
	tables     *tables
	reader     *reader
	cleaner    *cleaner
}

// A Source is another replica of a log. It returns consecutive batches, from the one that holds offset
// or the next that it has. It returns none if its log ends before that, and an error if it is damaged there.
type Source func(offset int64) (Copies, error)

// Copies are a Source's batches.
type Copies struct {
	Batches []byte
	// RemovedTo is an offset from which on the Source has lost no tombstone or marker to compaction.
	RemovedTo int64
}

// Salvaged reports that the batches come from Salvage. They may be of another history, or at wrong
// offsets, so they are good only for a place that they can be shown to fit.
func (c Copies) Salvaged() bool { return c.RemovedTo == never }

// ErrNoFit says that a Source has no damage where the log has, and yet its batches cannot take the
// place of the damaged ones. It never had them, or has compacted them differently.
var ErrNoFit = errors.New("the other replica does not hold the same batches")

// A damagedRange is a range that is being healed, and its segment.
type damagedRange struct {
	segment.Range
	view        segment.View
	uncompacted bool // its batches must be as they were appended, with no gaps
}

// Heal durably replaces damaged batches with those of another replica, as far as that has them. It
// reports whether it replaced any, and is then worth calling again while the log is Damaged. A log
// with a DamagedTail must be opened again first.
func (h *healer) Heal(source Source) (progress bool, err error) {
	var unfit []damagedRange
	for _, r := range h.damagedRanges() {
		defer r.view.Release()
		patchErr := h.patch(r, source)
		progress = progress || patchErr == nil
		if errors.Is(patchErr, ErrNoFit) {
			unfit = append(unfit, r)
		} else {
			err = cmp.Or(err, patchErr)
		}
	}
	for len(unfit) > 0 && !progress {
		n := 1
		for n < len(unfit) && unfit[n].view.Segment == unfit[0].view.Segment {
			n++
		}
		spliceErr := h.splice(unfit[:n], source)
		progress, unfit, err = spliceErr == nil, unfit[n:], cmp.Or(err, spliceErr)
	}
	return progress, err
}

func (h *healer) damagedRanges() (ranges []damagedRange) {
	st := h.state
	st.mu.Lock()
	defer st.mu.Unlock()
	for _, s := range st.segments {
		damage := s.Suspect.Damaged(st.start)
		if st.damagedTail != nil && s == st.active() {
			damage = append(damage, st.damagedTail.Range)
		}
		for _, r := range damage {
			ranges = append(ranges, damagedRange{r, st.view(s), s.Generation == 0 && !st.config.Compact})
		}
	}
	return ranges
}

// patch writes over the damaged bytes with those of the source's batches that were there.
func (h *healer) patch(r damagedRange, source Source) error {
	copies, _, err := fetchCopies(source, max(r.From.Offset, r.view.LogStart), r.To.Offset)
	if err != nil {
		return err
	}
	st, progress := h.state, false
	position, data, err := h.fit(r, copies)
	if err == nil && len(data) > 0 {
		progress, err = h.overwrite(r, position, data)
	}
	if err != nil {
		return st.storageError("healing", err)
	} else if !progress {
		return ErrNoFit
	}
	st.store.health.healed.Add(1)
	st.store.options.Logger.Info("replaced damaged records with another replica's",
		"log", st.name, "from_offset", firstOf(data).BaseOffset(), "bytes", len(data))
	return nil
}

// fetchCopies returns the source's next batches that end in [from, to). If the source sent a batch that
// ends after those offsets, it also returns that batch.
func fetchCopies(source Source, from, to int64) (copies []batch.Batch, beyond batch.Batch, err error) {
	answer, err := source(from)
	data := answer.Batches
	for err == nil && startsWhole(data) {
		var b batch.Batch
		if b, data, err = batch.Next(data); err == nil {
			err = b.Verify()
		}
		switch {
		case err != nil && len(copies) > 0:
			return copies, nil, nil // an earlier release sends its bytes unverified
		case err != nil || b.LastOffset() < from:
		case b.LastOffset() >= to:
			return copies, b, nil
		default:
			copies, from = append(copies, b), b.LastOffset()+1
		}
	}
	return copies, nil, err
}

// sameHistory reports whether this log had a batch of b's leader epoch at b's offset. If so it had b
// itself, since one leader writes each offset once. stored is the damaged header in b's place, or nil.
func (h *healer) sameHistory(b, stored batch.Batch) bool {
	epoch, tail := b.LeaderEpoch(), h.state.damagedTail
	if b.LastOffset() < h.state.End().Offset {
		return h.state.EpochAt(b.LastOffset()) == epoch
	}
	if tail == nil || epoch < tail.epochBefore {
		return false
	}
	return tail.epochBefore == epoch && tail.epochAfter == epoch || stored != nil && stored.LeaderEpoch() == epoch
}

// fit picks the copies that were in the damaged range, and says where they go.
func (h *healer) fit(r damagedRange, copies []batch.Batch) (position int64, data []byte, err error) {
	if all := h.joinIfExact(r, copies); all != nil {
		return r.To.Position - int64(len(all)), all, nil
	}
	at := r.From
	for _, b := range copies {
		stored, err := r.view.Segment.HeaderAt(at.Position)
		if err != nil {
			return 0, nil, err
		}
		after := segment.Boundary{Offset: b.LastOffset() + 1, Position: at.Position + int64(len(b))}
		asAppended := r.uncompacted && int64(b.Count()) == after.Offset-b.BaseOffset()
		comesNext := asAppended && b.BaseOffset() == at.Offset && (after.Position < r.To.Position || after.Offset == r.To.Offset)
		if after.Position <= r.To.Position && (comesNext || resembles(stored, b)) && h.sameHistory(b, stored) {
			data, at = append(data, b...), after
		}
	}
	return r.From.Position, data, nil
}

// joinIfExact joins the copies if they fill the damaged range exactly, or fill all of it from the log
// start offset on. Otherwise it returns nil.
func (h *healer) joinIfExact(r damagedRange, copies []batch.Batch) []byte {
	foreign := func(b batch.Batch) bool { return !h.sameHistory(b, nil) }
	if len(copies) == 0 || r.To.Position == never || slices.ContainsFunc(copies, foreign) {
		return nil
	}
	all := slices.Concat(copies...)
	size, reachesEnd := int64(len(all)), copies[len(copies)-1].LastOffset()+1 == r.To.Offset
	fillsAll := size == r.Size() && (reachesEnd || len(copies) == 1)
	fillsFromLogStart := size < r.Size() && reachesEnd && r.uncompacted && r.From.Offset < r.view.LogStart
	if !fillsAll && !fillsFromLogStart {
		return nil
	}
	return all
}

// resembles reports whether a damaged header, or nil, was that of b. Any one of the three fields that
// it compares may be the damaged one.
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
func (h *healer) overwrite(r damagedRange, position int64, data []byte) (progress bool, err error) {
	defer lockAll(h.durability.syncLock, h.verifier.lock)()
	file := r.view.Segment.Data
	if _, err := file.WriteAt(data, position); err != nil {
		return false, err
	}
	if err := file.Sync(); err != nil {
		return false, h.state.failIfSyncError(err)
	}
	if tail := h.state.damagedTail; tail != nil && r.From == tail.From {
		return true, nil // the next recovery verifies it
	}
	if _, err := h.verifier.verify(&r.view, r.From, position+int64(len(data))); err != nil {
		return false, err
	}
	first, _, _ := h.verifier.firstSuspect(&r.view, position, position)
	return first.From.Position > position, nil
}

// maxSplicedBytes bounds the memory that a splice takes. A replica with more damage than that in one
// compacted segment is refilled instead.
const maxSplicedBytes = 64 << 20

// splice rewrites a segment with the batches of a replica that has compacted the damaged ranges
// further than this one has. The ranges must be all the damage that the segment has.
//
// Less compacted batches would not do: they could hold a value whose tombstone, or an aborted record
// whose marker, is gone from this log.
func (h *healer) splice(ranges []damagedRange, source Source) (err error) {
	h.cleaner.lock.Lock()
	defer h.cleaner.lock.Unlock()
	st, old := h.state, ranges[0].view.Segment
	st.mu.Lock()
	possible := st.writable() == nil && len(old.Suspect.Damaged(st.start)) == len(ranges)
	compactedTo := st.compaction.compactedTo
	st.mu.Unlock()
	if !possible {
		return ErrNoFit
	}
	var removedTo int64
	notingRemovals := func(offset int64) (Copies, error) {
		answer, err := source(offset)
		removedTo = max(removedTo, answer.RemovedTo)
		return answer, err
	}
	copies, room := map[int64][]batch.Batch{}, int64(maxSplicedBytes)
	for _, r := range ranges {
		room -= r.Size()
		if room < 0 {
			return ErrNoFit
		}
		if copies[r.From.Position], err = h.fetchSmaller(r, notingRemovals); err != nil {
			return err
		}
		// The source must not have dropped a tombstone or a marker for records that are still here. Below
		// compactedTo no tombstone has such records, but a marker may.
		if r.To.Offset > compactedTo && removedTo > r.From.Offset {
			return ErrNoFit
		}
	}
	if removedTo > ranges[0].From.Offset {
		if err := h.checkMarkersKept(ranges, copies, removedTo); err != nil {
			return err
		}
	}
	if err := h.rewriteWith(old, copies, min(removedTo, old.Next)); err != nil {
		return st.storageError("healing", err)
	}
	st.store.health.healed.Add(int64(len(ranges)))
	st.store.options.Logger.Info("replaced damaged records with what another replica's compaction kept of them",
		"log", st.name, "segment", old.Base)
	return nil
}

// checkMarkersKept returns ErrNoFit if a transaction has batches here before a damaged range, and the
// source may have dropped its marker from that range.
func (h *healer) checkMarkersKept(ranges []damagedRange, copies map[int64][]batch.Batch, removedTo int64) error {
	open, from := map[int64]bool{}, h.state.StartOffset()
	note := func(b batch.Batch) {
		if b.Control() {
			delete(open, b.ProducerID())
		} else if b.Transactional() {
			open[b.ProducerID()] = true
		}
	}
	for _, r := range ranges {
		for from < r.From.Offset {
			v, ok := h.state.viewAt(from)
			if !ok {
				return ErrNoFit
			}
			scan := v.ScanHeadersFrom(from)
			for scan.Next() && scan.Batch.LastOffset() < r.From.Offset {
				note(scan.Batch)
			}
			err, reachedRange := scan.Err, v.Segment == r.view.Segment && scan.At >= r.From.Position
			scan.Close()
			v.Release()
			if err != nil && !reachedRange {
				return h.state.storageError("healing", err)
			}
			from = v.Next
		}
		unended := maps.Clone(open)
		for _, b := range copies[r.From.Position] {
			note(b)
			if b.Control() {
				delete(unended, b.ProducerID())
			}
		}
		if len(unended) > 0 && removedTo > r.From.Offset {
			return ErrNoFit
		}
		from = r.To.Offset
	}
	return nil
}

// fetchSmaller returns all that the source has of a damaged range, if that takes less room.
func (h *healer) fetchSmaller(r damagedRange, source Source) (all []batch.Batch, err error) {
	room := r.Size()
	for from := max(r.From.Offset, r.view.LogStart); from < r.To.Offset; {
		copies, beyond, err := fetchCopies(source, from, r.To.Offset)
		if err != nil {
			return nil, err
		}
		for _, b := range copies {
			room -= int64(len(b))
			if room <= 0 || !h.sameHistory(b, nil) {
				return nil, ErrNoFit
			}
			all, from = append(all, b), b.LastOffset()+1
		}
		// A later batch in common shows that the source has the same history, and lost the rest to compaction.
		if beyond != nil && beyond.BaseOffset() >= r.To.Offset && h.sameHistory(beyond, nil) {
			break
		} else if len(copies) == 0 {
			return nil, ErrNoFit
		}
	}
	return all, nil
}

// rewriteWith replaces a segment with one that has the copies, which are keyed by the position of the
// damage that they replace. The caller holds the cleaner's lock.
func (h *healer) rewriteWith(old *segment.Segment, copies map[int64][]batch.Batch, removedTo int64) error {
	st := h.state
	h.cleaner.appendLock.Lock()
	st.mu.Lock()
	if old == st.active() {
		st.roll()
	}
	v, w, appendedAt := st.view(old), st.newWriter(old.Base, old.Next, st.config.IndexIntervalBytes), old.AppendedAt
	w.Segment.FirstTime, st.describedTo = old.FirstTime, max(st.describedTo, old.Next)
	st.mu.Unlock()
	h.cleaner.appendLock.Unlock()

	// Until the new segment is in a checkpoint, recovery relies on the old one.
	err := h.durability.makeRecoverable(v.Next)
	if err == nil {
		err = h.copyWith(&v, copies, w)
	}
	v.Release()
	if err != nil {
		w.Discard()
		return err
	}
	w.Segment.AppendedAt = appendedAt
	return h.cleaner.install(w, []*segment.Segment{old}, removedTo)
}

func (h *healer) copyWith(v *segment.View, copies map[int64][]batch.Batch, w *segment.Writer) error {
	aborts := map[int64]producer.Abort{} // by the offset of the marker
	err := h.tables.eachAbortIn(v, v.Base, v.Next, func(a producer.Abort) { aborts[a.MarkerOffset] = a })
	add := func(b batch.Batch) {
		// A row of the aborted table lasts exactly as long as its marker.
		if a, ok := aborts[b.BaseOffset()]; ok && b.Count() > 0 {
			w.Segment.AddAbort(a)
		}
		if err == nil {
			err = w.Add(b)
		}
	}
	for position := int64(0); err == nil && position < v.Size; {
		scan := v.ScanBatches(position, v.Size)
		for err == nil && scan.Next() {
			add(scan.Batch)
		}
		position = scan.At
		if replacement, ok := copies[scan.StoppedAt.From.Position]; ok && scan.StoppedAt.Damage != nil {
			position = scan.StoppedAt.To.Position
			for _, b := range replacement {
				add(b)
			}
		} else {
			err = cmp.Or(err, scan.Err)
		}
		scan.Close()
	}
	return err
}
