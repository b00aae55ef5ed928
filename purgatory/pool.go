package purgatory

// Waiters and chunks are made a few at a time. A batch is 512 bytes: the most
// that the collector scans in its fastest way, and little to be kept in memory
// by one member.
//
// Waiters are not recycled. With many waiting, a recycled one is cold and lies
// far from its neighbours in the wheel, which costs as much as allocating.
const (
	waiterBatch = 4
	chunkBatch  = 2
)

// A local is what one processor keeps for a purgatory, through a sync.Pool.
type local struct {
	tally *tally
	batch *[waiterBatch]waiter
	left  int // unused waiters in batch
}

func (c *core) takeLocal() *local {
	if l := c.locals.Get(); l != nil {
		return l.(*local)
	}
	return &local{tally: &c.tallies[c.localsMade.Add(1)%tallyCount]}
}

func (c *core) localTally() *tally {
	l := c.takeLocal()
	t := l.tally
	c.locals.Put(l)
	return t
}

// newWaiter returns a busy waiter for op, with room for so many links.
func (c *core) newWaiter(op Operation, links int) *waiter {
	l := c.takeLocal()
	if l.left == 0 {
		l.batch, l.left = new([waiterBatch]waiter), waiterBatch
	}
	w, tally := &l.batch[waiterBatch-l.left], l.tally
	l.left--
	c.locals.Put(l)

	w.op, w.home = op, &tally.home
	if links > inlineLinks {
		w.home = &home{tally, make([]link, links-inlineLinks)}
	}
	w.state.Store(uint32(busy))
	return w
}

// newChunk returns a chunk with empty slots. Chunks are recycled, since a key
// with two operations at a time would otherwise need a new one for each pair.
func (c *core) newChunk() *chunk {
	if free := c.freeChunks.Get(); free != nil {
		return free.(*chunk)
	}
	batch := new([chunkBatch]chunk)
	for i := 1; i < chunkBatch; i++ {
		c.freeChunks.Put(&batch[i])
	}
	return &batch[0]
}
