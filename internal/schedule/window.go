package schedule

import (
	"container/heap"
	"sync/atomic"

	"github.com/pawlmq/pawl/internal/batch"
)

// A window holds the records of the near future. They are read ahead of their
// time and together, since one read gives all that share a batch.
type window struct {
	timers timerHeap
	unread map[int64]*timer // by offset in the companion
	queue  []*timer         // the unread ones, and some that no longer are

	sizeBytes int64
	inUse     *atomic.Int64 // by all the node's windows
}

// A timer is one record in a window.
type timer struct {
	row    row
	read   bool
	record batch.Record
	entry  entry // without its id's bytes
	id     id
}

// timerBytes is about what a timer takes beside its record.
const timerBytes = 256

type timerHeap []*timer

func (h timerHeap) Len() int           { return len(h) }
func (h timerHeap) Less(i, j int) bool { return h[i].row.less(h[j].row) }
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
	w.grow(timerBytes + t.row.sizeBytes())
	if !t.read {
		if w.unread == nil {
			w.unread = map[int64]*timer{}
		}
		w.unread[t.row.at()], w.queue = t, append(w.queue, t)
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
	w.grow(-timerBytes - t.row.sizeBytes())
	w.skip(t)
}

// skip gives up on reading a record that is no longer pending.
func (w *window) skip(t *timer) {
	if !t.read {
		t.read = true
		delete(w.unread, t.row.at())
	}
}

// nextUnread returns the timer to read next, or nil.
func (w *window) nextUnread() *timer {
	for ; len(w.queue) > 0; w.queue[0], w.queue = nil, w.queue[1:] {
		if !w.queue[0].read {
			return w.queue[0]
		}
	}
	return nil
}

// offer keeps a record of the companion if a timer is waiting for it.
func (w *window) offer(r *batch.Record, e *entry) {
	if t := w.unread[e.at]; t != nil {
		delete(w.unread, e.at)
		t.read, t.record, t.entry, t.id = true, r.Clone(), *e, hashID(e.id)
		t.entry.id = nil
	}
}

func (w *window) clear() {
	w.grow(-w.sizeBytes)
	*w = window{inUse: w.inUse}
}
