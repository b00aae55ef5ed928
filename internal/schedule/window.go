package schedule

import (
	"cmp"
	"container/heap"
	"slices"
	"sync/atomic"

	"github.com/pawlmq/pawl/internal/schedule/index"
	"github.com/pawlmq/pawl/internal/storage/batch"
)

// A window holds the records of the near future. They are read ahead of their
// time and together, since one read gives all that share a batch.
type window struct {
	timers timerHeap
	// unread also has some that no longer are. It is in the order of the log, unless
	// it is unsorted.
	unread   []*timer
	unsorted bool

	sizeBytes int64
	inUse     *atomic.Int64 // by all the node's windows
}

// A timer is one record in a window.
type timer struct {
	row    index.Row
	read   bool
	record batch.Record
	entry  entry
	id     index.ID
}

// keep copies what is to be delivered of a record. The schedule's own headers may
// be of any size, and no memory was set aside for them.
func (t *timer) keep(b batch.Batch, r batch.Record, p *parser) error {
	t.record = r
	if _, err := p.decodeRecord(b, &t.record, &t.entry); err != nil {
		return err
	}
	t.read, t.id = true, hashID(t.entry.id)
	t.record, t.entry.id = t.record.Clone(func(key []byte) bool { return kindOf(key) == usersOwn }), nil
	return nil
}

// timerBytes is about what a timer takes beside its record.
const timerBytes = 256

type timerHeap []*timer

func (h timerHeap) Len() int           { return len(h) }
func (h timerHeap) Less(i, j int) bool { return h[i].row.Less(h[j].row) }
func (h timerHeap) Swap(i, j int)      { h[i], h[j] = h[j], h[i] }
func (h *timerHeap) Push(t any)        { *h = append(*h, t.(*timer)) }

func (h *timerHeap) Pop() any {
	last := len(*h) - 1
	t := (*h)[last]
	(*h)[last], *h = nil, (*h)[:last]
	return t
}

func (w *window) grow(bytes int64) {
	w.sizeBytes += bytes
	w.inUse.Add(bytes)
}

func (w *window) push(t *timer) {
	heap.Push(&w.timers, t)
	w.grow(timerBytes + t.row.SizeBytes())
	if !t.read {
		w.unread, w.unsorted = append(w.unread, t), true
	}
}

// first returns the timer that is due first, or nil.
func (w *window) first() *timer {
	if len(w.timers) == 0 {
		return nil
	}
	return w.timers[0]
}

func (w *window) pop() {
	t := heap.Pop(&w.timers).(*timer)
	w.grow(-timerBytes - t.row.SizeBytes())
	t.read = true // or it never need be
}

func (w *window) sortUnread() {
	if w.unsorted {
		w.unread, w.unsorted = slices.DeleteFunc(w.unread, func(t *timer) bool { return t.read }), false
		slices.SortFunc(w.unread, func(a, b *timer) int { return cmp.Compare(a.row.At(), b.row.At()) })
	}
}

// nextUnread returns the timer to read next, or nil.
func (w *window) nextUnread() *timer {
	for w.sortUnread(); len(w.unread) > 0; w.unread[0], w.unread = nil, w.unread[1:] {
		if !w.unread[0].read {
			return w.unread[0]
		}
	}
	return nil
}

// offer keeps those records of a schedule topic's batch that timers are waiting for.
func (w *window) offer(b batch.Batch, p *parser) error {
	w.sortUnread()
	first, _ := slices.BinarySearchFunc(w.unread, b.BaseOffset(), func(t *timer, offset int64) int { return cmp.Compare(t.row.At(), offset) })
	waiting := w.unread[first:]
	if len(waiting) == 0 || waiting[0].row.At() > b.LastOffset() {
		return nil
	} else if err := b.Verify(); err != nil {
		return err
	}
	for r, err := range b.Records() {
		if err != nil {
			return err
		}
		for ; len(waiting) > 0 && waiting[0].row.At() <= r.Offset; waiting = waiting[1:] {
			if t := waiting[0]; !t.read && t.row.At() == r.Offset {
				if err := t.keep(b, r, p); err != nil {
					return err
				}
			}
		}
		if len(waiting) == 0 || waiting[0].row.At() > b.LastOffset() {
			break
		}
	}
	return nil
}

func (w *window) clear() {
	w.grow(-w.sizeBytes)
	*w = window{inUse: w.inUse}
}
