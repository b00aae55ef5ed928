package commitlog

import (
	"maps"
	"slices"

	"github.com/pawlmq/pawl/internal/storage/batch"
	"github.com/pawlmq/pawl/internal/storage/commitlog/producer"
)

// A marker is larger by up to nine bytes once compaction has given it a delete horizon.
var minMarkerBytes = len(batch.NewMarker(0, 0, false, 0, 0))

func mayBeMarker(sizeBytes int) bool {
	return sizeBytes >= minMarkerBytes && sizeBytes <= minMarkerBytes+9
}

// A txnTracker finds the transactions whose markers may have been in a log's holes. Left as
// they are, their records would share the fate of their producer's next transaction.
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
	hole  *hole // that follows it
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
