package commitlog

import (
	"math"
	"slices"
	"sort"

	"github.com/twmb/franz-go/pkg/kerr"

	"github.com/pawlmq/pawl/internal/protocol/errcode"
	"github.com/pawlmq/pawl/internal/storage/batch"
)

type transaction struct {
	first        Position
	markerOffset int64 // never, while it is open
}

// A marker is the record of a control batch. Other batches, and control batches
// that compaction has emptied, have the zero marker.
type marker struct {
	present, commit  bool
	coordinatorEpoch int32
}

func markerOf(b batch.Batch) (marker, error) {
	if !b.Control() || b.Count() == 0 {
		return marker{}, nil
	}
	commit, epoch, err := b.Marker()
	return marker{true, commit, epoch}, err
}

func (p *producer) checkMarker(b batch.Batch, m marker, origin Origin) error {
	// With nothing open, a marker of the same epoch is a harmless retry.
	if origin == FromCoordinatorV2 && b.ProducerEpoch() == p.epoch && p.txnStart != unknown && p.epoch != math.MaxInt16 {
		return errcode.Errorf(kerr.InvalidProducerEpoch,
			"a marker of epoch %d is too late to end the transaction that producer %d began in that epoch", p.epoch, b.ProducerID())
	}
	if m.coordinatorEpoch < p.coordinatorEpoch {
		return errcode.Errorf(kerr.TransactionCoordinatorFenced,
			"a marker for producer %d came from coordinator epoch %d, but epoch %d has replaced it",
			b.ProducerID(), m.coordinatorEpoch, p.coordinatorEpoch)
	}
	return nil
}

// The fields of an entry in the aborted table.
const (
	abortedProducer = iota
	abortedFirst    // the transaction's first offset
	abortedMarker   // its marker's offset, by which the table is sorted
	abortedStable   // no transaction that ends later starts below this offset
)

func (ps *producers) endTransaction(p *producer, b batch.Batch, m marker) (aborted entry, ok bool) {
	if m.present {
		p.coordinatorEpoch = m.coordinatorEpoch
	}
	first := p.txnStart
	if first == unknown {
		return entry{}, false
	}
	p.txnStart = unknown
	ps.unstable[ps.find(first)].markerOffset = b.BaseOffset()
	if !m.present || m.commit {
		return entry{}, false
	}
	stable := b.LastOffset() + 1
	for ps.ended < len(ps.unstable) && ps.unstable[ps.ended].markerOffset != never {
		ps.ended++
	}
	if ps.ended < len(ps.unstable) {
		stable = ps.unstable[ps.ended].first.Offset
	}
	return entry{b.ProducerID(), first, b.BaseOffset(), stable}, true
}

// find returns the place in unstable of the transaction that starts at first.
func (ps *producers) find(first int64) int {
	return sort.Search(len(ps.unstable), func(i int) bool { return ps.unstable[i].first.Offset >= first })
}

// settle forgets the transactions whose markers are below the high watermark.
func (ps *producers) settle(highWatermark int64) {
	ps.unstable = slices.DeleteFunc(ps.unstable, func(t transaction) bool { return t.markerOffset < highWatermark })
	ps.ended = 0
}

func (s *segment) addAborted(e entry) {
	s.aborted.pending = append(s.aborted.pending, e)
	s.abortedFrom, s.abortedTo = min(s.abortedFrom, e[abortedFirst]), e[abortedMarker]
}

// Stable returns the last stable offset: the start of the first transaction that
// is open or whose marker is not below the high watermark, but no more than the
// high watermark and no less than the log start offset. A transaction that one
// call has found stable stays so.
func (l *Log) Stable(highWatermark Position) Position {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.stable(highWatermark)
}

func (l *Log) stable(highWatermark Position) Position {
	ps := &l.producers
	if len(ps.unstable) > 0 && ps.unstable[0].markerOffset < highWatermark.Offset {
		ps.settle(highWatermark.Offset)
	}
	if len(ps.unstable) == 0 {
		return highWatermark
	}
	first := ps.unstable[0].first
	if first.Offset < l.start {
		first = Position{l.start, max(first.Bytes, l.segments[0].startBytes)}
	}
	if first.Offset >= highWatermark.Offset {
		return highWatermark
	}
	return first
}

// AbortedTxn is a transaction whose records a read_committed consumer must skip.
type AbortedTxn struct{ ProducerID, FirstOffset int64 }

// Aborted returns the aborted transactions that overlap offsets [from, to), in
// the order of their markers. Call it before releasing the Span that it is for.
// It is OFFSET_OUT_OF_RANGE if from has been deleted meanwhile.
func (l *Log) Aborted(from, to int64) ([]AbortedTxn, error) {
	var found []AbortedTxn
	err := l.betweenCuts(func() error {
		found = nil
		return l.eachAborted(from, to, func(e entry) { found = append(found, AbortedTxn{e[abortedProducer], e[abortedFirst]}) })
	})
	if err != nil {
		return nil, l.storageError("reading the aborted transactions of", err)
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	if from < l.start {
		return nil, l.outOfRange(from)
	}
	return found, nil
}

func (l *Log) eachAborted(from, to int64, visit func(entry)) (err error) {
	var views []view
	l.mu.Lock()
	for _, s := range l.segmentsFrom(from) {
		if s.abortedFrom < to && s.abortedTo >= from {
			views = append(views, s.view())
		}
	}
	l.mu.Unlock()
	for _, v := range views {
		if err == nil {
			err = v.eachAborted(from, to, visit)
		}
		v.release()
	}
	return err
}

func (v *view) eachAborted(from, to int64, visit func(entry)) error {
	return v.withAborted(func() error {
		first, _, err := v.aborted.search(abortedMarker, from)
		if err != nil {
			return err
		}
		return v.aborted.each(first, func(e entry) bool {
			if e[abortedFirst] < to {
				visit(e)
				from = e[abortedMarker] + 1 // where to go on if the table must be rebuilt
			}
			return e[abortedStable] < to
		})
	})
}
