package schedule

import (
	"flag"
	"fmt"
	"slices"
	"testing"

	"github.com/pawlmq/pawl/internal/storage/batch"
)

var modelSeeds = flag.Uint64("seeds", 40, "random histories to check against the model")

// A model holds what users sent and what was delivered, as far as the logs have kept it.
type model struct {
	sent       []sent
	deliveries []delivery
	highestNow int64 // that the clock has shown
}

// A sent is a record or a marker.
type sent struct {
	offset, due    int64
	at             int64 // highestNow at its append
	producer       int64 // of a transaction, or -1
	id             string
	cancel         bool
	marker, commit bool
}

type delivery struct{ offset, source int64 }

func (m *model) cutBack(scheduleTopicEnd, targetEnd int64) {
	m.sent = slices.DeleteFunc(m.sent, func(s sent) bool { return s.offset >= scheduleTopicEnd })
	m.deliveries = slices.DeleteFunc(m.deliveries, func(d delivery) bool { return d.offset >= targetEnd })
}

// fate says what is known of record i from the offsets below end.
func (m *model) fate(i int, end int64) (committed, aborted bool) {
	if m.sent[i].producer < 0 {
		return m.sent[i].offset < end, false
	}
	for _, s := range m.sent[i:] {
		if s.marker && s.producer == m.sent[i].producer && s.offset < end {
			return s.commit, !s.commit
		}
	}
	return false, false
}

func (m *model) delivered(source int64) bool {
	return slices.ContainsFunc(m.deliveries, func(d delivery) bool { return d.source == source })
}

// pending returns what the offsets below end leave to be delivered.
func (m *model) pending(end int64) (sources []int64) {
	named := map[string]bool{}
	for i, s := range slices.Backward(m.sent) {
		if committed, _ := m.fate(i, end); committed && !s.marker {
			if !s.cancel && !named[s.id] && !m.delivered(s.offset) {
				sources = append(sources, s.offset)
			}
			named[s.id] = s.id != ""
		}
	}
	slices.Reverse(sources)
	return sources
}

// checkDelivery holds a batch of the target to the promises, as it is appended.
func (w *world) checkDelivery(b batch.Batch) {
	committedTo := w.logs[scheduleTopicLog].committed.Offset
	sources, err := deliveredSources(b, 0)
	w.must(err)
	for r, err := range b.Records() {
		w.must(err)
		source := sources[r.Offset-b.BaseOffset()]
		i := slices.IndexFunc(w.sent, func(s sent) bool { return s.offset == source })
		s := w.sent[i]
		got := fmt.Sprintf("%s %s", r.Value, slices.Collect(r.Headers()))
		want := fmt.Sprintf("%d [{own x} {%s %d} {%s %d}]", source, dueHeader, s.due, sourceHeader, source)
		if committed, _ := w.fate(i, committedTo); !committed || s.cancel || s.due > w.now || w.delivered(source) || got != want {
			w.t.Fatalf("at %d, %+v is delivered as %s; armed: %t; delivered before: %t", w.now, s, got, committed, w.delivered(source))
		}
		for j, other := range w.sent {
			if !other.marker && j > i && s.id != "" && other.id == s.id && other.at < s.due {
				if _, aborted := w.fate(j, committedTo); !aborted {
					w.t.Fatalf("%+v is delivered despite %+v", s, other)
				}
			}
			if !other.marker && other.id == "" && (other.due < s.due || other.due == s.due && j < i) && !w.delivered(other.offset) {
				if committed, _ := w.fate(j, w.engines[w.leader].goal.committed.Offset); committed {
					w.t.Fatalf("%+v is delivered before %+v", s, other)
				}
			}
		}
		w.deliveries = append(w.deliveries, delivery{r.Offset, source})
	}
}

const (
	producers = 3
	farAhead  = 1_000_000
)

func (w *world) produce() {
	builder := batch.NewBuilder()
	if w.random.IntN(4) == 0 {
		builder.ProducerID, builder.ProducerEpoch, builder.Transactional = w.random.Int64N(producers), 0, true
	}
	builder.Codec = batch.Codec(w.random.IntN(2)) * batch.Snappy
	for i := range 1 + w.random.Int64N(5) {
		s := sent{
			offset: w.logs[scheduleTopicLog].End().Offset + i,
			due:    w.now - 10 + w.random.Int64N(200), at: w.highestNow, producer: builder.ProducerID,
		}
		if w.random.IntN(6) == 0 {
			s.due += farAhead
		}
		headers := []batch.Header{{Key: "own", Value: []byte("x")}, {Key: deliverAt, Value: fmt.Append(nil, s.due)}}
		if w.random.IntN(3) > 0 {
			s.id, s.cancel = fmt.Sprint(w.random.IntN(20)), w.random.IntN(3) == 0
			headers = append(headers, batch.Header{
				Key: map[bool]string{false: scheduleID, true: CancelHeader}[s.cancel], Value: []byte(s.id),
			})
		}
		builder.Add(w.now, nil, fmt.Append(nil, s.offset), headers...)
		w.sent = append(w.sent, s)
	}
	w.put(scheduleTopicLog, builder.Build())
}

func (w *world) endTransaction(producer int64) {
	s := sent{offset: w.logs[scheduleTopicLog].End().Offset, producer: producer, marker: true, commit: w.random.IntN(3) > 0}
	w.put(scheduleTopicLog, batch.NewMarker(producer, 0, s.commit, 0, w.now))
	w.sent = append(w.sent, s)
}

func (w *world) step() {
	replica := w.random.IntN(len(w.engines))
	switch e, action := w.engines[replica], w.random.IntN(200); {
	case action < 22:
		w.produce()
	case action < 32:
		w.endTransaction(w.random.Int64N(producers))
	case action < 36:
		builder := batch.NewBuilder()
		builder.Add(w.now, nil, nil, batch.Header{Key: sourceHeader, Value: []byte("0")})
		w.put(targetLog, builder.Build())
	case action < 50:
		w.now += w.random.Int64N(40) - 10
		w.highestNow = max(w.highestNow, w.now)
	case action < 60:
		w.logs[action%2].committed = w.uncommitted(action % 2)
	case action < 85:
		w.logs[action%2].committed = w.logs[action%2].End()
	case action < 87:
		w.failOver()
	case action < 90:
		w.restart(replica)
	case action < 96 && e.indexedLedger != nil:
		// Retention and DeleteRecords go as far as this replica allows.
		w.must(w.logs[targetLog].DeleteBefore(e.checkpointedTo()))
		if action == 90 {
			w.must(w.logs[scheduleTopicLog].DeleteBefore(e.neededFrom()))
		}
	case action == 96:
		w.checkAtRest(w.now)
	case action < 120:
		w.round(replica, tasks(w.random.IntN(4)))
	default:
		w.round(w.leader, tasks(w.random.IntN(4)&w.random.IntN(4)))
	}
}

// checkAtRest compares what the leader and a client take to be pending with the model.
func (w *world) checkAtRest(until int64) {
	w.settle(until)
	w.highestNow = max(w.highestNow, w.now)
	e, want := w.engines[w.leader], w.pending(never)
	if got := w.listed(); !slices.Equal(got, want) || e.pending.Count() != int64(len(want)) {
		w.t.Fatalf("the ledger has %d pending, and a listing %v, but the model %v", e.pending.Count(), got, want)
	}
	for _, s := range w.sent {
		if s.due <= w.now && slices.Contains(want, s.offset) && e.undecidedIDs[hashID([]byte(s.id))].undecided == 0 {
			w.t.Fatalf("at %d, %+v is not delivered", w.now, s)
		}
	}
}

func TestEachRecordIsDeliveredOnceWhateverTheLogsAndTheIndexSuffer(t *testing.T) {
	var deliveries, carried int
	for seed := range *modelSeeds {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			w := newWorld(t, seed)
			for range 1500 {
				w.step()
			}
			for producer := range int64(producers) {
				w.endTransaction(producer)
			}
			w.checkAtRest(w.now + farAhead/2)
			if left := w.pending(never); len(left) > 0 && left[0] < w.logs[scheduleTopicLog].StartOffset() {
				carried++
			}
			w.checkAtRest(never - 1)
			e := w.engines[w.leader]
			files, _ := w.files.List(e.dir.Path)
			size, err := e.scheduleTopicBytes()
			if left := w.pending(never); len(left) > 0 || len(files) > 1 || size > 2*tinySizes.sweepBytes || err != nil {
				t.Errorf("%v are left, with the files %v and a schedule topic of %d bytes (%v)", left, files, size, err)
			}
			deliveries += len(w.deliveries)
		})
	}
	t.Logf("%d deliveries; %d histories ended with records carried forward", deliveries, carried)
	if carried == 0 {
		t.Error("no record was carried forward")
	}
}
