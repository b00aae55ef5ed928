package commitlog

import (
	"errors"
	"slices"

	"github.com/pawlmq/pawl/internal/storage/batch"
)

// A Repair is what it takes to make a damaged log readable with no other replica.
type Repair struct {
	Log string `json:"log"`
	// Lost are the offsets that cannot be read. They are not used again.
	Lost []LostOffsets `json:"lost"`
	// Dropped are sound records that go too, since their transactions' markers may be lost.
	Dropped []DroppedTxn `json:"dropped"`
	// Restored counts the batches of which only the base offset was damaged.
	Restored int `json:"restored"`
	// KeptIn is where the files that were replaced are now.
	KeptIn string `json:"keptIn,omitempty"`

	stored *storedLog
	parts  []*repairPart
	torn   []extent // the segments after a torn write
}

// LostOffsets are offsets First to Last, both included.
type LostOffsets struct {
	First int64  `json:"first"`
	Last  int64  `json:"last"`
	Cause string `json:"cause"`
}

// A DroppedTxn is the records that a transaction had written before some lost offsets.
type DroppedTxn struct {
	ProducerID int64 `json:"producerId"`
	First      int64 `json:"first"`
	Last       int64 `json:"last"`
	Records    int64 `json:"records"`
	// Aborted is false if they may have been committed.
	Aborted bool `json:"aborted"`
}

// A repairPart is a segment, or the place of segments that are missing.
type repairPart struct {
	view       view // the zero view if there is no file
	base, next int64
	holes      []*hole
}

// A hole is a range of offsets whose bytes are damaged or missing.
type hole struct {
	doubt
	epoch    int32         // of the batch before it
	restored batch.Batch   // what was there, if that can be worked out
	markers  []batch.Batch // that must stand in it
}

// planRepair returns nil if the log has no damage that would keep it from being read.
func (s *Store) planRepair(name string, state []byte) (*Repair, error) {
	stored, err := s.inspect(name, state)
	if err != nil {
		return nil, err
	}
	p := repairPlanner{Repair: &Repair{Log: name, Lost: []LostOffsets{}, Dropped: []DroppedTxn{}, stored: stored}, reached: stored.start}
	segments := withoutReplaced(stored.found)
	for len(segments) > 1 && segments[1].base <= stored.start {
		segments = segments[1:] // retention had yet to delete it
	}
	for ; len(segments) > 0 && !p.isTorn; segments = segments[1:] {
		if base := segments[0].base; base > p.reached && p.reached >= stored.durableEnd() && stored.hasTail {
			break // unsynced segments may follow a gap
		} else if base > p.reached {
			p.addMissing(base)
		}
		if err := p.addSegment(stored.viewOf(segments)); err != nil {
			p.close()
			return nil, err
		}
	}
	p.torn = segments
	if end := stored.durableEnd(); p.reached < end && !stored.resetting {
		p.addMissing(end)
	}
	hasHoles := slices.ContainsFunc(p.parts, func(part *repairPart) bool { return len(part.holes) > 0 })
	if !hasHoles && stored.unusable == nil && stored.shortSegments() == nil {
		p.close()
		return nil, nil
	}
	p.Dropped = p.txns.settle(stored)
	return p.Repair, nil
}

func (r *Repair) close() {
	for _, part := range r.parts {
		if s := part.view.segment; s != nil {
			s.close()
		}
	}
	for _, s := range r.stored.segments {
		s.close()
	}
}

// A repairPlanner reads a log from its start.
type repairPlanner struct {
	*Repair
	reached int64
	epoch   int32
	isTorn  bool
	txns    txnTracker
}

func (p *repairPlanner) addMissing(to int64) {
	part := &repairPart{base: p.reached, next: to}
	p.parts = append(p.parts, part)
	p.addHole(part, doubt{place{offset: p.reached}, place{offset: to}, errors.New("no file holds them")}, true)
}

func (p *repairPlanner) addHole(part *repairPart, d doubt, mayHoldMarker bool) {
	h := &hole{doubt: d, epoch: p.epoch}
	part.holes, p.reached = append(part.holes, h), d.to.offset
	if first := max(d.from.offset, p.stored.start); first < d.to.offset {
		p.Lost = append(p.Lost, LostOffsets{first, d.to.offset - 1, d.damage.Error()})
	}
	if mayHoldMarker {
		p.txns.cross(h)
	}
}

func (p *repairPlanner) addSegment(v view) error {
	part := &repairPart{view: v, base: v.base}
	p.parts, p.reached = append(p.parts, part), v.base
	s := p.stored.survey(&v)
	defer s.close()
	for !p.isTorn && s.next() {
		var b batch.Batch
		if s.batch == nil {
			b, s.err = p.addDamage(part, s)
		} else if b = s.batch; b.Control() {
			b, s.err = s.whole()
		}
		if b != nil && s.err == nil {
			p.reached, p.epoch = b.LastOffset()+1, b.LeaderEpoch()
			s.err = p.txns.add(b)
		}
	}
	if v.generation > 0 && v.size < v.segment.size && p.reached < v.next {
		p.addHole(part, doubt{place{p.reached, v.size}, place{v.next, v.size}, damaged(v.segment.data.path, v.size, "the file is cut short")}, true)
	}
	if v.generation > 0 || v.size == v.segment.size {
		p.reached = v.next // past what compaction or an earlier repair has removed
	}
	part.next = p.reached
	return s.err
}

// addDamage returns the batch that was there, if only its base offset is wrong.
func (p *repairPlanner) addDamage(part *repairPart, s *surveyor) (restored batch.Batch, err error) {
	d, durableEnd := s.damaged, p.stored.durableEnd()
	var data batch.Batch
	if size := d.to.position - d.from.position; size >= batch.HeaderSize && size <= maxUnverifiedBytes {
		if data, err = s.scan.bytesAt(d.from.position, int(size)); err != nil {
			return nil, err
		}
	}
	last := d.to.position == s.view.size
	known := p.stored.hasTail || s.view.next == never // a rebuild takes only the last segment for torn
	if d.from.offset >= durableEnd && known && s.view.generation == 0 && (last || data == nil || batchesMayBeTorn(data, d)) {
		p.isTorn = true
		return nil, nil
	}
	if d.to.offset == never {
		d.to.offset = durableEnd
	}
	oneBatch := data != nil && data.Size() == len(data) && data.LastOffset()-data.BaseOffset() == d.to.offset-d.from.offset-1
	if oneBatch && data.Verify() == nil {
		restored = slices.Clone(data)
		restored.SetBaseOffset(d.from.offset)
		part.holes = append(part.holes, &hole{doubt: d, restored: restored})
		p.Restored++
		return restored, nil
	}
	p.addHole(part, d, !oneBatch || mayBeMarker(len(data)))
	return nil, nil
}
