package commitlog

import (
	"errors"
	"maps"
	"slices"

	"github.com/pawlmq/pawl/internal/storage/batch"
	"github.com/pawlmq/pawl/internal/storage/commitlog/fileformat"
	"github.com/pawlmq/pawl/internal/storage/commitlog/producer"
	"github.com/pawlmq/pawl/internal/storage/commitlog/segment"
)

// A Repair says how a damaged log is made readable without another replica.
type Repair struct {
	Log string `json:"log"`
	// Lost are the offsets that cannot be read. They are not used again.
	Lost []LostOffsets `json:"lost"`
	// Dropped are valid records that go too, since their transactions' markers may be lost.
	Dropped []DroppedTxn `json:"dropped"`
	// Restored counts the batches of which only the base offset was damaged.
	Restored int `json:"restored"`
	// KeptIn is where the files that were replaced are now.
	KeptIn string `json:"keptIn,omitempty"`

	stored *storedLog
	parts  []*repairPart
	torn   []segment.Extent // the segments after a torn write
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
	view       segment.View // the zero view if there is no file
	base, next int64
	holes      []*hole
}

// A hole is a range of offsets whose bytes are damaged or missing.
type hole struct {
	segment.Range
	epoch    int32         // of the batch before it
	restored batch.Batch   // what was there, if that can be worked out
	markers  []batch.Batch // commit markers to write in its place
}

// planRepair returns nil if the log has no damage that would keep it from being read.
func (s *services) planRepair(name string, state []byte) (*Repair, error) {
	stored, err := s.inspect(name, state)
	if err != nil {
		return nil, err
	}
	p := repairPlanner{Repair: &Repair{Log: name, Lost: []LostOffsets{}, stored: stored}, reached: stored.start}
	segments := withoutReplaced(stored.found)
	for len(segments) > 1 && segments[1].Base <= stored.start {
		segments = segments[1:] // retention had yet to delete it
	}
	for ; len(segments) > 0 && !p.isTorn; segments = segments[1:] {
		if base := segments[0].Base; base > p.reached && p.reached >= stored.durableEnd() && stored.hasTail {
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
	if !hasHoles && stored.unusable == nil && stored.shortSegments(&stored.segmentList) == nil {
		p.close()
		return nil, nil
	}
	p.Dropped = p.txns.resolve(stored)
	return p.Repair, nil
}

func (r *Repair) close() {
	for _, part := range r.parts {
		if s := part.view.Segment; s != nil {
			s.Close()
		}
	}
	for _, s := range r.stored.segments {
		s.Close()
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
	p.addHole(part, p.missingUpTo(to, errors.New("no file holds them")), true)
}

func (p *repairPlanner) missingUpTo(offset int64, cause error) segment.Range {
	return segment.Range{From: segment.Boundary{Offset: p.reached}, To: segment.Boundary{Offset: offset}, Damage: cause}
}

func (p *repairPlanner) addHole(part *repairPart, d segment.Range, mayHoldMarker bool) {
	h := &hole{Range: d, epoch: p.epoch}
	part.holes, p.reached = append(part.holes, h), d.To.Offset
	if first := max(d.From.Offset, p.stored.start); first < d.To.Offset {
		p.Lost = append(p.Lost, LostOffsets{first, d.To.Offset - 1, d.Damage.Error()})
	}
	if mayHoldMarker {
		p.txns.addHole(h)
	}
}

func (p *repairPlanner) addSegment(v segment.View) error {
	part := &repairPart{view: v, base: v.Base}
	p.parts, p.reached = append(p.parts, part), v.Base
	s := p.stored.scan(&v)
	defer s.Close()
	for !p.isTorn && s.Next() {
		b := s.Batch
		if b == nil {
			b, s.Err = p.addDamage(part, s)
		} else if b.Control() {
			b, s.Err = s.Whole()
		}
		if b != nil && s.Err == nil {
			p.reached, p.epoch = b.LastOffset()+1, b.LeaderEpoch()
			s.Err = p.txns.add(b)
		}
	}
	if v.Generation > 0 && v.Size < v.Segment.Size && p.reached < v.Next {
		p.addHole(part, p.missingUpTo(v.Next, fileformat.Damaged(v.Segment.Data.Path, v.Size, "the file is cut short")), true)
	}
	if v.Generation > 0 || v.Size == v.Segment.Size {
		p.reached = v.Next // past what compaction or an earlier repair has removed
	}
	part.next = p.reached
	return s.Err
}

// addDamage returns the batch that was there, if only its base offset is wrong.
func (p *repairPlanner) addDamage(part *repairPart, s *segment.DamageScanner) (restored batch.Batch, err error) {
	d, durableEnd := s.Damaged, p.stored.durableEnd()
	data, err := s.DamagedBytes()
	if err != nil {
		return nil, err
	}
	last := d.To.Position == part.view.Size
	known := p.stored.hasTail || part.view.Next == never // a rebuild takes only the last segment for torn
	if d.From.Offset >= durableEnd && known && part.view.Generation == 0 && (last || data == nil || d.MayBeTorn(data)) {
		p.isTorn = true
		return nil, nil
	}
	if d.To.Offset == never {
		d.To.Offset = durableEnd
	}
	oneBatch := data != nil && data.Size() == len(data) && data.LastOffset()-data.BaseOffset() == d.To.Offset-d.From.Offset-1
	if oneBatch && data.Verify() == nil {
		restored = slices.Clone(data)
		restored.SetBaseOffset(d.From.Offset)
		part.holes = append(part.holes, &hole{Range: d, restored: restored})
		p.Restored++
		return restored, nil
	}
	p.addHole(part, d, !oneBatch || mayBeMarker(len(data)))
	return nil, nil
}

// A marker is larger by up to nine bytes once compaction has given it a delete horizon.
var minMarkerBytes = len(batch.NewMarker(0, 0, false, 0, 0))

func mayBeMarker(sizeBytes int) bool {
	return sizeBytes >= minMarkerBytes && sizeBytes <= minMarkerBytes+9
}

// A txnTracker finds the transactions whose markers may have been in a log's holes. Left as
// they are, their records would be committed or aborted with their producer's next transaction.
type txnTracker struct {
	open    map[int64]*txnRun   // by producer
	waiting map[int64][]*txnRun // the runs that a hole ended, until their producer's next marker
	runs    []*txnRun
	holes   []*hole
}

// A txnRun is the batches of one transaction between two holes.
type txnRun struct {
	DroppedTxn
	epoch int16
	hole  *hole // the hole that follows it
	// The producer's next marker that is valid, if there is one.
	markerOffset int64
	commit       bool
}

func (t *txnTracker) add(b batch.Batch) error {
	id := b.ProducerID()
	switch {
	case b.Control():
		m, err := producer.MarkerOf(b)
		for _, run := range t.waiting[id] {
			run.markerOffset, run.commit = b.BaseOffset(), m.Commit
		}
		delete(t.open, id)
		delete(t.waiting, id)
		return err
	case !b.Transactional():
		return nil
	case t.open == nil:
		t.open, t.waiting = map[int64]*txnRun{}, map[int64][]*txnRun{}
	}
	if t.open[id] == nil {
		t.open[id] = &txnRun{DroppedTxn: DroppedTxn{ProducerID: id, First: b.BaseOffset()}, markerOffset: never}
	}
	run := t.open[id]
	run.Last, run.Records, run.epoch = b.LastOffset(), run.Records+int64(b.Count()), b.ProducerEpoch()
	return nil
}

func (t *txnTracker) addHole(h *hole) {
	for _, id := range slices.Sorted(maps.Keys(t.open)) {
		run := t.open[id]
		run.hole, t.waiting[id], t.runs = h, append(t.waiting[id], run), append(t.runs, run)
	}
	clear(t.open)
	t.holes = append(t.holes, h)
}

// resolve gives a new marker to each run that is known to be committed and needs one, and
// returns the runs that must go: those that were aborted, or may have been.
func (t *txnTracker) resolve(l *storedLog) []DroppedTxn {
	dropped := []DroppedTxn{}
	aborts, known := t.readAborted(l)
	for _, run := range t.runs {
		h, own := run.hole, aborts[run.ProducerID]
		abort := slices.IndexFunc(own, func(e producer.Abort) bool { return e.FirstOffset <= run.Last && run.Last < e.MarkerOffset })
		run.Aborted = abort >= 0
		// The checkpoint knows the outcome of each transaction that ended before it.
		p, ok := l.producers.Get(run.ProducerID)
		stillOpen := ok && p.TxnStartOffset != unknown && p.TxnStartOffset <= run.Last
		laterHole := slices.ContainsFunc(t.holes, func(other *hole) bool {
			return other.To.Offset > l.end.Offset && other.From.Offset < run.markerOffset
		})
		committed := known && !run.Aborted && !stillOpen && run.Last < l.end.Offset
		switch {
		case run.Aborted && own[abort].MarkerOffset == run.markerOffset: // its abort marker has survived
		case stillOpen && !laterHole: // its marker cannot have been lost
		case committed && run.commit: // the producer's next marker commits it too
		case committed && int64(len(h.markers)) < h.To.Offset-h.From.Offset:
			h.markers = append(h.markers, batch.NewMarker(run.ProducerID, run.epoch, true, 0, unknown))
		default:
			dropped = append(dropped, run.DroppedTxn)
		}
	}
	return dropped
}

// readAborted returns what the tables say of the runs' producers, and whether that is all.
func (t *txnTracker) readAborted(l *storedLog) (byProducer map[int64][]producer.Abort, whole bool) {
	byProducer, whole = map[int64][]producer.Abort{}, len(l.segments) > 0
	for _, run := range t.runs {
		byProducer[run.ProducerID] = nil
	}
	for _, s := range l.segmentsFrom(l.start) {
		err := s.Aborted.View().EachAbort(unknown, func(e producer.Abort) bool {
			if own, wanted := byProducer[e.ProducerID]; wanted {
				byProducer[e.ProducerID] = append(own, e)
			}
			return true
		})
		whole = whole && err == nil
	}
	return byProducer, whole
}
