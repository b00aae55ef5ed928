package commitlog

import (
	"bytes"
	"cmp"
	"fmt"
	"slices"

	"github.com/pawlmq/pawl/internal/storage/batch"
)

// A breach is damage that recovery met in bytes which are known to have been durable.
// What the lost batches did to producers and transactions is unknown, so the log ends
// there for now. Its files stay as they are, it takes no change but Heal, and it must be
// opened again after that.
type breach struct {
	// The range is in the active segment. Its end is at position never if no sound batch
	// follows in that file.
	doubt
	// The lost batches' leader epochs lie between these two, of which either may be unknown.
	epochBefore, epochAfter int32
	knownEnd                int64 // the log reached at least this offset
}

// KnownEnd is the offset of End, or how far a log with a Breach is known to have reached.
func (l *Log) KnownEnd() int64 {
	if l.breach != nil {
		return l.breach.knownEnd
	}
	return l.End().Offset
}

// Breach returns, if recovery met damage in batches that were durable, why nothing can be
// read from End on. Such a log is Failed.
func (l *Log) Breach() error {
	if l.breach == nil {
		return nil
	}
	return l.storageError("recovering", l.failure)
}

// A stop is where and why the replay of a segment ended before its file did.
type stop struct {
	doubt
	segment    *segment
	epochAfter int32
	// notTorn says that the bytes themselves rule out a torn write.
	notTorn bool
}

// findBreach decides, once the tail is replayed, whether what is left is a torn write.
func (r *recovery) findBreach() *breach {
	mark, s := r.mark, r.active()
	stopped := r.stopped
	if stopped == nil || stopped.segment != s {
		stopped = &stop{doubt: doubt{to: place{never, never}}, epochAfter: unknown}
	}
	if slices.ContainsFunc(r.lostCopies, func(c redoRecord) bool { return c.continues(s) }) && mark.end <= r.end.Offset {
		mark = syncMark{r.end.Offset + 1, unknown}
		r.store.marks.raise(r.name, mark) // the redo file is about to go
	}
	if mark.end <= r.end.Offset && !stopped.notTorn {
		return nil
	}
	b := &breach{doubt: stopped.doubt, epochBefore: r.epochs.at(r.end.Offset - 1), epochAfter: stopped.epochAfter}
	b.from, b.knownEnd = place{r.end.Offset, s.size}, max(mark.end, r.end.Offset+1)
	b.damage = cmp.Or(b.damage, damaged(s.data.path, s.size, "the log breaks off at offset %d, but was synced up to %d", r.end.Offset, mark.end))
	if b.to.position >= r.sizeOf(&s.data) {
		b.to = place{never, never}
		if mark.end > r.end.Offset {
			b.to.offset, b.epochAfter = mark.end, mark.epoch
		}
		for _, e := range r.found {
			if e.base > r.end.Offset {
				b.to.offset = min(b.to.offset, e.base)
			}
		}
	}
	return b
}

// openBreached leaves the log readable up to its breach.
func (r *recovery) openBreached(b *breach) error {
	if r.active().generation > 0 {
		return b.damage // the segment's name says where it ends, so the log cannot end inside it
	}
	r.store.marks.secure()
	r.breach = b
	r.failure = fmt.Errorf("records from offset %d on were durable and cannot be read; a cluster heals that, and on a single node `pawl log repair` gives them up: %w", b.from.offset, b.damage)
	r.store.reportDamage(r.name, b.doubt)
	return nil
}

// noteStop records damage that ended a replay. A crash may tear any unsynced write and
// keep a later one, so a sound batch after it proves nothing alone.
func (r *recovery) noteStop(s *surveyor) error {
	d := s.damaged
	r.stopped = &stop{doubt: d, segment: s.view.segment, epochAfter: unknown}
	if d.to.position == s.view.size {
		return nil
	}
	after, err := s.scan.bytesAt(d.to.position, batch.HeaderSize)
	if err != nil {
		return err
	}
	r.stopped.epochAfter = after.LeaderEpoch()
	if size := d.to.position - d.from.position; size <= maxUnverifiedBytes {
		data, err := s.scan.bytesAt(d.from.position, int(size))
		if err != nil {
			return err
		}
		r.stopped.notTorn = !batchesMayBeTorn(data, d)
	}
	return nil
}

// batchesMayBeTorn is mayBeTorn for a damaged range, less the zeros that are known to belong.
func batchesMayBeTorn(data batch.Batch, d doubt) bool {
	const baseOffsetBytes = 8
	toBoundary := int(-d.from.position & (tornUnitBytes - 1))
	if data.Verify() == nil { // so only the base offset is wrong
		data = data[:min(toBoundary+tornUnitBytes, len(data))]
	}
	// No offset in the range is as great as the next batch's, so none has more digits.
	if toBoundary <= baseOffsetBytes && d.to.offset>>(8*(baseOffsetBytes-toBoundary)) == 0 {
		return mayBeTorn(data[toBoundary:], d.from.position+int64(toBoundary))
	}
	return mayBeTorn(data, d.from.position)
}

// tornUnitBytes is well below any disk's sector.
const tornUnitBytes = 16

// mayBeTorn reports whether data, at that position of a file, has only zeros in some
// sector. That is how a sector reads if a write never reached it.
func mayBeTorn(data []byte, position int64) bool {
	var zeros [tornUnitBytes]byte
	for len(data) > 0 {
		n := min(len(data), tornUnitBytes-int(position%tornUnitBytes))
		if bytes.Equal(data[:n], zeros[:n]) {
			return true
		}
		data, position = data[n:], position+int64(n)
	}
	return false
}
