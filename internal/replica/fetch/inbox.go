package fetch

import (
	"cmp"
	"slices"
	"sync"
)

// An inbox is where partitions post the cursors that listened to them when they changed. It lets a
// reader of many partitions look at only those. It has a lock of its own, so that a partition
// never waits for a read.
type inbox struct {
	key    waitKey // what the reader's fetch is parked on
	reader reader
	// partitions are those of a full fetch, for describing it while its cursors may be in use.
	partitions []*Partition

	mu     sync.Mutex
	posted []*cursor
	taken  []*cursor // what take last returned, so that its memory is reused
}

// listener is the part of a cursor that an inbox uses.
type listener struct {
	inbox    *inbox
	isPosted bool // guarded by inbox.mu
}

func (in *inbox) post(c *cursor) {
	in.mu.Lock()
	defer in.mu.Unlock()
	if !c.isPosted {
		c.isPosted, in.posted = true, append(in.posted, c)
	}
}

// take empties the inbox. The result is valid until the next call.
func (in *inbox) take() []*cursor {
	in.mu.Lock()
	defer in.mu.Unlock()
	clear(in.taken)
	in.taken, in.posted = in.posted, in.taken[:0]
	for _, c := range in.taken {
		c.isPosted = false
	}
	return in.taken
}

// listen has the partition's next change post c to its inbox. It returns how many
// changes there have been.
func (c *cursor) listen() uint64 {
	l := c.inbox.reader.waitList(c.partition)
	c.partition.mu.Lock()
	defer c.partition.mu.Unlock()
	if l.listeners == nil {
		l.listeners = map[*cursor]struct{}{}
	}
	l.listeners[c] = struct{}{}
	return l.changes.Load()
}

func (c *cursor) stopListening() {
	if p := c.partition; p != nil {
		p.mu.Lock()
		defer p.mu.Unlock()
		delete(c.inbox.reader.waitList(p).listeners, c)
	}
}

// inReadOrder sorts cursors into the order in which an answer takes their records.
func inReadOrder(cursors []*cursor) []*cursor {
	slices.SortFunc(cursors, func(a, b *cursor) int { return cmp.Compare(a.rank, b.rank) })
	return cursors
}
