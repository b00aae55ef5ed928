package commitlog

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"

	"github.com/pawlmq/pawl/internal/storage/batch"
	"github.com/pawlmq/pawl/internal/storage/commitlog/fileformat"
	"github.com/pawlmq/pawl/internal/storage/commitlog/producer"
)

// A model is what has been done to one log, and so what it may hold after a crash.
type model struct {
	config             Config
	history            []batch.Batch // all that was appended, or is being
	acknowledged       int64
	minStart, maxStart int64
	removing           bool
	// mayForget is set once a checkpoint has failed, which excuses the loss of
	// producer state that retention has left no trace of.
	// So does a truncation that reaches what retention or compaction has changed.
	mayForget bool

	origin    int64  // where the last reset started the log
	committed int64  // the greatest high watermark
	instead   *model // what a reset that is under way may leave
}

func (m *model) clone() *model {
	c := *m
	c.history = slices.Clone(m.history)
	return &c
}

func (m *model) end() int64 {
	if len(m.history) == 0 {
		return m.minStart
	}
	return max(m.history[len(m.history)-1].LastOffset()+1, m.minStart)
}

// outcome tells by its bounds whether a log has been reset.
func (m *model) outcome(l *Log) *model {
	if r := m.instead; r != nil && l.StartOffset() == r.origin && l.End().Offset == r.origin && len(l.Producers()) == 0 {
		return r.clone()
	}
	return m
}

// adopt makes what a recovery found the only possibility.
func (m *model) adopt(l *Log) {
	*m = *m.outcome(l)
	m.instead, m.origin, m.committed = nil, min(m.origin, l.StartOffset()), min(m.committed, l.End().Offset)
	m.history = slices.DeleteFunc(m.history, func(b batch.Batch) bool { return b.LastOffset() >= l.End().Offset })
	m.acknowledged, m.minStart, m.maxStart, m.removing = l.End().Offset, l.StartOffset(), l.StartOffset(), false
}

type modelRecord struct {
	offset, timestamp  int64
	key, value         string
	tombstone, control bool
	leaderEpoch        int32
}

func recordsOf(b batch.Batch, from int64) (all []modelRecord) {
	for r, err := range b.Records() {
		check(err)
		if r.Offset >= from {
			all = append(all, modelRecord{
				r.Offset, r.Timestamp, string(r.Key), string(r.Value), r.Value == nil, b.Control(), b.LeaderEpoch(),
			})
		}
	}
	return all
}

// producersAfter replays a history in the simplest way. It also returns the base
// offsets of the batches that were aborted.
func producersAfter(history []batch.Batch) (producers map[int64]Producer, aborted map[int64]bool) {
	producers, aborted = map[int64]Producer{}, map[int64]bool{}
	open := map[int64][]int64{}
	for _, b := range history {
		id := b.ProducerID()
		if id < 0 || id == batch.BrokerProducerID {
			continue
		}
		p, ok := producers[id]
		if !ok {
			p = Producer{id, -1, -1, -1, -1, -1}
		}
		if p.Epoch != b.ProducerEpoch() {
			p.Epoch, p.LastSequence = b.ProducerEpoch(), -1
		}
		p.LastTimestamp = b.MaxTimestamp()
		if b.Control() {
			commit, epoch, err := b.Marker()
			check(err)
			for _, offset := range open[id] {
				aborted[offset] = !commit
			}
			open[id], p.TxnStartOffset, p.CoordinatorEpoch = nil, -1, epoch
		} else {
			p.LastSequence = b.LastSequence()
		}
		if b.Transactional() && !b.Control() {
			open[id] = append(open[id], b.BaseOffset())
			p.TxnStartOffset = open[id][0]
		}
		producers[id] = p
	}
	return producers, aborted
}

// verify compares all that a log answers with the model.
func (m *model) verify(l *Log, random *rand.Rand) error {
	start, end := l.StartOffset(), l.End().Offset
	if m = m.outcome(l); m.removing && end == 0 {
		return nil
	}
	if l.HighWatermark() > min(end, max(m.committed, start)) {
		return fmt.Errorf("the high watermark is %d, with %d committed and the end at %d", l.HighWatermark(), m.committed, end)
	}
	actual := m.clone()
	actual.adopt(l)
	if end < m.acknowledged || end != actual.end() {
		return fmt.Errorf("the log ends at %d; %d was acknowledged and %d appended", end, m.acknowledged, m.end())
	}
	if start < m.minStart || start > m.maxStart {
		return fmt.Errorf("the log starts at %d, not in [%d, %d]", start, m.minStart, m.maxStart)
	}
	got, err := readAll(l, 1+random.IntN(1500))
	if err != nil {
		return err
	}
	producers, aborted := producersAfter(actual.history)
	kept := slices.DeleteFunc(actual.history, func(b batch.Batch) bool { return b.LastOffset() < start })
	stable := end
	for _, p := range producers {
		if p.TxnStartOffset >= 0 {
			stable = min(stable, max(p.TxnStartOffset, start))
		}
	}
	if !m.config.Compact && !slices.EqualFunc(got, kept, func(a, b batch.Batch) bool { return bytes.Equal(a, b) }) {
		return fmt.Errorf("the log's %d batches are not the %d appended", len(got), len(kept))
	}
	if err := verifyPositions(l, got, random); err != nil || m.mayForget {
		return err
	}
	wantProducers := slices.SortedFunc(maps.Values(producers), func(a, b Producer) int { return cmp.Compare(a.ID, b.ID) })
	if !slices.Equal(l.Producers(), wantProducers) {
		return fmt.Errorf("the producers are %v, not %v", l.Producers(), wantProducers)
	}
	if got := stableAtEnd(l); got != stable {
		return fmt.Errorf("the last stable offset is %d, not %d", got, stable)
	}
	return cmp.Or(
		verifyRecords(got, kept, aborted, start, stable),
		verifyCommitted(l, got, aborted, random),
		verifyLookups(l, got, random))
}

// stableAtEnd asks for the last stable offset without having the log take its end
// for committed.
func stableAtEnd(l *Log) int64 {
	var unstable fileformat.Codec
	l.producers.CodeUnstable(&unstable)
	defer l.producers.CodeUnstable(&fileformat.Codec{Data: unstable.Data, Decoding: true})
	return l.Stable(l.End()).Offset
}

// verifyPositions checks PositionAt for a random offset, and for a batch's end.
func verifyPositions(l *Log, got []batch.Batch, random *rand.Rand) error {
	start, end := l.StartOffset(), l.End()
	offsets := []int64{start - 2 + random.Int64N(end.Offset-start+5)}
	if len(got) > 0 {
		offsets = append(offsets, got[random.IntN(len(got))].LastOffset()+1)
	}
	for _, offset := range offsets {
		want := Position{min(max(offset, start), end.Offset), end.Bytes}
		for _, b := range got {
			if b.LastOffset() >= want.Offset {
				want = Position{max(min(want.Offset, b.BaseOffset()), start), want.Bytes - int64(len(b))}
			}
		}
		if at, err := l.PositionAt(offset); err != nil || at != want {
			return errors.Join(err, fmt.Errorf("offset %d is at %v, not %v", offset, at, want))
		}
	}
	return nil
}

// verifyRecords checks that nothing is there that was not appended, and that all
// that is missing is what compaction may take.
func verifyRecords(got, appended []batch.Batch, aborted map[int64]bool, start, stable int64) error {
	present := map[int64]modelRecord{}
	for _, b := range got {
		if err := b.Verify(); err != nil {
			return err
		}
		for _, r := range recordsOf(b, start) {
			present[r.offset] = r
		}
	}
	var missing []modelRecord
	latest, latestPresent := map[string]modelRecord{}, map[string]modelRecord{}
	for _, b := range appended {
		for _, r := range recordsOf(b, start) {
			found, ok := present[r.offset]
			delete(present, r.offset)
			switch {
			case ok && found != r, !ok && r.offset >= stable:
				return fmt.Errorf("found %+v in place of %+v", found, r)
			case r.control || aborted[b.BaseOffset()] || r.offset >= stable:
				continue
			case ok:
				latestPresent[r.key] = r
			default:
				missing = append(missing, r)
			}
			latest[r.key] = r
		}
	}
	for _, r := range missing {
		if older, ok := latestPresent[r.key]; latest[r.key] == r && (!r.tombstone || ok && !older.tombstone) {
			return fmt.Errorf("%+v, the last of its key, is gone", r)
		}
	}
	if len(present) > 0 {
		return fmt.Errorf("found records that were never appended: %v", present)
	}
	return nil
}

// verifyCommitted skips aborted batches the way that a client does, over a random
// range, and checks that it skips the right ones.
func verifyCommitted(l *Log, got []batch.Batch, aborted map[int64]bool, random *rand.Rand) error {
	from := random.IntN(len(got)/2 + 1)
	if got = got[from : from+random.IntN(len(got)-from+1)]; len(got) == 0 {
		return nil
	}
	listed, err := l.Aborted(max(got[0].BaseOffset(), l.StartOffset()), got[len(got)-1].LastOffset()+1)
	if err != nil {
		return err
	}
	skipping := map[int64]bool{}
	for _, b := range got {
		listed = slices.DeleteFunc(listed, func(t AbortedTxn) bool {
			reached := t.FirstOffset <= b.LastOffset()
			skipping[t.ProducerID] = skipping[t.ProducerID] || reached
			return reached
		})
		if m := must(producer.MarkerOf(b)); m.Present && !m.Commit {
			skipping[b.ProducerID()] = false
		} else if !b.Control() && b.Transactional() && skipping[b.ProducerID()] != aborted[b.BaseOffset()] {
			return fmt.Errorf("the batch at %d has aborted=%t, but a client would think otherwise", b.BaseOffset(), aborted[b.BaseOffset()])
		}
	}
	return nil
}

func verifyLookups(l *Log, got []batch.Batch, random *rand.Rand) error {
	var all []modelRecord
	for _, b := range got {
		all = append(all, recordsOf(b, l.StartOffset())...)
	}
	if len(all) == 0 {
		return nil
	}
	expect := func(what string, ts int64, found Found, ok bool, err error) error {
		var want Found
		i := slices.IndexFunc(all, func(r modelRecord) bool { return r.timestamp >= ts })
		if i >= 0 {
			want = Found{all[i].offset, all[i].timestamp, all[i].leaderEpoch}
		}
		if err == nil && (found != want || ok != (i >= 0)) {
			err = fmt.Errorf("%s %d found %v, not %v", what, ts, found, want)
		}
		return err
	}
	r := all[random.IntN(len(all))]
	if epoch := l.EpochAt(r.offset); epoch != r.leaderEpoch {
		return fmt.Errorf("the epoch at %d is %d, not %d", r.offset, epoch, r.leaderEpoch)
	}
	found, ok, err := l.OffsetForTime(r.timestamp + 1)
	if err := expect("the search for time", r.timestamp+1, found, ok, err); err != nil {
		return err
	}
	found, ok, err = l.MaxTime()
	latest := slices.MaxFunc(all, func(a, b modelRecord) int { return cmp.Compare(a.timestamp, b.timestamp) })
	if err := expect("the search for the latest time", latest.timestamp, found, ok, err); err != nil {
		return err
	}
	span, err := l.Read(r.offset, l.End(), 0, true)
	if err != nil {
		return err
	}
	defer span.Release()
	data, err := span.AppendTo(nil)
	i := slices.IndexFunc(got, func(b batch.Batch) bool { return b.LastOffset() >= r.offset })
	left := l.End().Bytes - span.Start.Bytes
	for _, b := range got[i:] {
		left -= int64(len(b))
	}
	if err == nil && (!bytes.Equal(data, got[i]) || left != 0) {
		err = fmt.Errorf("a read of offset %d gave the wrong batch, or a start that is %d bytes off", r.offset, left)
	}
	return err
}
