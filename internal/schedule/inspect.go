package schedule

import (
	"cmp"
	"slices"
	"time"

	"github.com/pawlmq/pawl/internal/schedule/index"
)

// Pending returns how many records wait in the partitions that this node leads.
func (s *Scheduler) Pending() (count int64) {
	for _, r := range s.all() {
		count += r.status.Load().pending
	}
	return count
}

// Upcoming is a pending record.
type Upcoming struct {
	Topic     string // the target
	Partition int32
	Offset    int64 // in the schedule topic, where it was first appended
	Due       time.Time
}

// Upcoming returns the first records to fall due in the partitions that this node
// leads, soonest first.
func (s *Scheduler) Upcoming(limit int) (found []Upcoming) {
	type candidate struct {
		*runner
		next int64
	}
	var candidates []candidate
	for _, r := range s.all() {
		if status := r.status.Load(); status.pending > 0 && limit > 0 {
			candidates = append(candidates, candidate{r, status.next})
		}
	}
	slices.SortFunc(candidates, func(a, b candidate) int { return cmp.Compare(a.next, b.next) })
	for _, c := range candidates {
		if len(found) == limit && c.next > found[limit-1].Due.UnixMilli() {
			break
		}
		found = append(found, c.upcoming(limit)...)
		slices.SortFunc(found, func(a, b Upcoming) int {
			return cmp.Or(a.Due.Compare(b.Due), cmp.Compare(a.Topic, b.Topic),
				cmp.Compare(a.Partition, b.Partition), cmp.Compare(a.Offset, b.Offset))
		})
		found = found[:min(len(found), limit)]
	}
	return found
}

func (r *runner) upcoming(limit int) (found []Upcoming) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, row := range r.engine.upcoming(limit) {
		found = append(found, Upcoming{r.pair.Target.Topic, r.pair.Target.Index, row.Source(), time.UnixMilli(row.Due())})
	}
	return found
}

// upcoming returns the first rows to be delivered, without taking them.
func (e *engine) upcoming(limit int) (rows []index.Row) {
	if e.leader == nil || !e.leader.ready || e.applyCancels() != nil {
		return nil // the next round meets the error too
	}
	var shown index.Offsets
	for preview := e.preview(); len(rows) < limit; {
		r, ok, _ := preview.peek(func(r index.Row) bool { return e.wanted(r) && !shown.Has(r.Source()) })
		if !ok {
			break
		}
		rows = append(rows, r)
		shown.Add(r.Source())
	}
	for _, t := range e.leader.window.records {
		if e.pending.Has(t.row.Source()) {
			rows = append(rows, t.row)
		}
	}
	slices.SortFunc(rows, index.Compare)
	return rows[:min(len(rows), limit)]
}
