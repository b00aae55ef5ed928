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
	records recordHeap
	// unread lists the records that have yet to be read from the log, and some that have
	// been since. It is in the order of the log, unless unsorted is set.
	unread   []*windowRecord
	unsorted bool

	sizeBytes int64
	inUse     *atomic.Int64 // by all the node's windows
}

// A windowRecord is one record in a window.
type windowRecord struct {
	row    index.Row
	read   bool
	record batch.Record
	entry  entry
	id     index.ID
}

// keep copies what is to be delivered of a record. The schedule's own headers may
// be of any size, and no memory was set aside for them.
func (t *windowRecord) keep(b batch.Batch, r batch.Record, p *parser) error {
	t.record = r
	if _, err := p.decodeRecord(b, &t.record, &t.entry); err != nil {
		return err
	}
	t.read, t.id = true, hashID(t.entry.id)
	t.record, t.entry.id = t.record.Clone(func(key []byte) bool { return kindOf(key) == usersOwn }), nil
	return nil
}

// windowRecordBytes is about what a windowRecord takes beside its record.
const windowRecordBytes = 256

type recordHeap []*windowRecord

func (h recordHeap) Len() int           { return len(h) }
func (h recordHeap) Less(i, j int) bool { return h[i].row.Less(h[j].row) }
func (h recordHeap) Swap(i, j int)      { h[i], h[j] = h[j], h[i] }
func (h *recordHeap) Push(t any)        { *h = append(*h, t.(*windowRecord)) }

func (h *recordHeap) Pop() any {
	last := len(*h) - 1
	t := (*h)[last]
	(*h)[last], *h = nil, (*h)[:last]
	return t
}

func (w *window) grow(bytes int64) {
	w.sizeBytes += bytes
	w.inUse.Add(bytes)
}

func (w *window) push(t *windowRecord) {
	heap.Push(&w.records, t)
	w.grow(windowRecordBytes + t.row.SizeBytes())
	if !t.read {
		w.unread, w.unsorted = append(w.unread, t), true
	}
}

// first returns the record that is due first, or nil.
func (w *window) first() *windowRecord {
	if len(w.records) == 0 {
		return nil
	}
	return w.records[0]
}

func (w *window) pop() {
	t := heap.Pop(&w.records).(*windowRecord)
	w.grow(-windowRecordBytes - t.row.SizeBytes())
	t.read = true // so that it is not read now that it has left
}

func (w *window) sortUnread() {
	if w.unsorted {
		w.unread, w.unsorted = slices.DeleteFunc(w.unread, func(t *windowRecord) bool { return t.read }), false
		slices.SortFunc(w.unread, func(a, b *windowRecord) int { return cmp.Compare(a.row.At(), b.row.At()) })
	}
}

// nextUnread returns the record to read next, or nil.
func (w *window) nextUnread() *windowRecord {
	for w.sortUnread(); len(w.unread) > 0; w.unread[0], w.unread = nil, w.unread[1:] {
		if !w.unread[0].read {
			return w.unread[0]
		}
	}
	return nil
}

// offer keeps those records of a schedule topic's batch that the window has yet to read.
func (w *window) offer(b batch.Batch, p *parser) error {
	w.sortUnread()
	first, _ := slices.BinarySearchFunc(w.unread, b.BaseOffset(), func(t *windowRecord, offset int64) int {
		return cmp.Compare(t.row.At(), offset)
	})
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
