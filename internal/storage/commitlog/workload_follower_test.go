package commitlog

import (
	"bytes"
	"fmt"
	"reflect"
	"slices"
	"strings"

	"github.com/pawlmq/pawl/internal/storage/batch"
)

// follow does one of the things that only a follower does.
func (w *workload) follow(l *Log, m *model) error {
	start, end := l.StartOffset(), l.End().Offset
	switch n := w.random.IntN(100); {
	case n < 50:
		return w.replicate(l, m)
	case n < 82:
		l.SetHighWatermark(max(l.HighWatermark(), end-max(w.random.Int64N(20)-5, 0)))
		m.committed = max(m.committed, l.HighWatermark())
	case n < 85:
		l.BeginEpoch(w.epoch + 1) // it leads for a moment, and writes nothing
	case n < 95: // after a clean election
		return w.truncate(l, m, max(m.committed, start, end-w.random.Int64N(25)))
	case n < 99:
		return w.truncate(l, m, start+w.random.Int64N(max(m.committed-start, 0)+1))
	default:
		offset := max(start-20+w.random.Int64N(end-start+40), 0)
		return w.reset(l, m, offset, func() error {
			if offset < start {
				return l.Truncate(offset)
			}
			return l.Reset(offset, nil)
		})
	}
	return nil
}

// limit returns an offset for retention or compaction to stop at.
func (w *workload) limit(l *Log) int64 {
	if w.following {
		return l.HighWatermark() - max(w.random.Int64N(40)-20, 0)
	}
	return l.Synced().Offset
}

// replicate appends a run of batches such as a leader that compacts might send.
func (w *workload) replicate(l *Log, m *model) error {
	var run []byte
	for range 1 + w.random.IntN(5) {
		b, _ := w.nextBatch(m)
		base := m.end()
		switch n := w.random.IntN(40); {
		case base == m.minStart && n < 20:
			base = max(base-b.LastOffset(), 0)
			if len(m.history) > 0 {
				base = max(base, m.history[len(m.history)-1].LastOffset()+1)
			}
		case n < 2:
			base += 1 + w.random.Int64N(5)
		case n < 4 && !b.Control():
			b = must(b.Filter(dropRecord, unknown))
		case n < 5:
			b = records(w.now, "big="+strings.Repeat("x", int(m.config.SegmentBytes)))
		case n < 7:
			b = build(&batch.Builder{ProducerID: batch.BrokerProducerID}, w.now, []string{"k0=delivered"})
		}
		b.SetBaseOffset(base)
		b.SetLeaderEpoch(w.epoch)
		m.history, run = append(m.history, b), append(run, b...)
	}
	err := l.AppendReplicated(append(run, run[:w.random.IntN(batch.HeaderSize)]...), w.now)
	if l.Failed() {
		w.crash = w.crashNow()
	} else if err != nil {
		m.history = slices.DeleteFunc(m.history, func(b batch.Batch) bool { return b.LastOffset() >= l.End().Offset })
	}
	return err
}

// change runs a truncation or a reset, and restores the model if that fails.
func (w *workload) change(what string, l *Log, m, before *model, run func() error) error {
	w.within = what + ": "
	err := run()
	w.within = ""
	if l.Failed() {
		w.crash = w.crashNow()
	} else if err != nil {
		*m = *before
	}
	w.epoch++
	return err
}

func (w *workload) reset(l *Log, m *model, offset int64, run func() error) error {
	before := m.clone()
	m.instead = &model{config: m.config, origin: offset, acknowledged: offset, minStart: offset, maxStart: offset, committed: offset}
	if err := w.change("reset", l, m, before, run); err != nil {
		return err
	}
	*m = *m.instead.clone()
	return nil
}

func (w *workload) truncate(l *Log, m *model, offset int64) error {
	if offset >= l.End().Offset {
		return l.Truncate(offset)
	}
	w.quiet = true
	held, err := readAll(l, 1<<20)
	w.quiet = false
	if err != nil {
		return err
	}
	before, lowest := m.clone(), l.StartOffset()
	for _, b := range held {
		if b.LastOffset() < offset {
			lowest = b.LastOffset() + 1
		}
	}
	deleted, replayFrom := l.segments[0].Base, l.producers.UndoFrom()
	if offset < replayFrom {
		replayFrom = m.origin
	}
	m.acknowledged = min(m.acknowledged, lowest)
	m.mayForget = m.mayForget || replayFrom < deleted || m.config.Compact && offset < m.committed
	if err := w.change("truncation", l, m, before, func() error { return l.Truncate(offset) }); err != nil {
		return err
	}
	end := l.End()
	if end.Offset < lowest || end.Offset > offset || l.Synced() != end {
		return fmt.Errorf("a truncation at %d left the end at %v and %v synced, with batches up to %d", offset, end, l.Synced(), lowest)
	}
	m.history = slices.DeleteFunc(m.history, func(b batch.Batch) bool { return b.LastOffset() >= end.Offset })
	m.acknowledged, m.committed = end.Offset, min(m.committed, end.Offset)
	if m.mayForget {
		return nil
	}
	w.quiet = true
	defer func() { w.quiet = false }()
	w.coverage["compared"]++
	if got, want := stateOf(l), stateOf(m.uncut(l.StartOffset())); got != want {
		return fmt.Errorf("a truncation at %d left\n%s\nwhere a log that never had those batches has\n%s", offset, got, want)
	}
	return m.verify(l, w.random)
}

// uncut returns a log that has had only the batches that are left in the history.
func (m *model) uncut(start int64) *Log {
	f := newFixture(Config{})
	check(f.Reset(m.origin, nil))
	for _, b := range m.history {
		check(f.AppendReplicated(b, 0))
	}
	if start > f.End().Offset { // the batch that held the start is cut
		f.end.Offset, f.active().Next = start, start
	}
	check(f.DeleteBefore(start))
	return f.Log
}

// stateOf describes what a log has learnt from its batches.
func stateOf(l *Log) string {
	var text bytes.Buffer
	end := l.End()
	fmt.Fprintln(&text, "end", end.Offset, "stable", stableAtEnd(l), "last epoch", l.LastEpoch())
	fmt.Fprintln(&text, "epochs", l.epochs[:l.epochs.startedBy(end.Offset-1)])
	for _, p := range l.Producers() {
		// No export shows a producer's recent batches, since only the rules need them.
		entry := reflect.ValueOf(&l.producers).Elem().FieldByName("byID").MapIndex(reflect.ValueOf(p.ID)).Elem()
		recent := entry.FieldByName("recent").Slice(0, int(entry.FieldByName("count").Int()))
		fmt.Fprintln(&text, p, entry.FieldByName("wroteTo"), recent)
	}
	return text.String()
}
