package wheel

import "time"

// core is the algorithm that Queue and Wheel share. Times count from an origin that the owner picks. The
// owner removes a node by unlinking it. It may raise a linked node's deadline in place, since take checks the
// deadline before it returns a node.
type core[V any] struct {
	now    time.Duration
	tick   time.Duration
	levels []*level[V] // lowest first; each is added when first needed
	slots  []int

	// early makes each upper slot fall due one slot's span before it starts, so that moving a million nodes
	// down makes none of them late. To have room for those nodes, every ring is twice as long.
	early bool

	// overdue has the nodes that were due when they were placed, and those of
	// slots that have begun. It is one queue, so that a wheel that cannot keep
	// up makes all its timers late, and starves none.
	overdue list[V]
	forever list[V] // nodes whose deadline never comes
}

func (c *core[V]) init(cfg config, early bool) {
	c.tick, c.slots, c.early = cfg.tick, cfg.slots, early
	c.overdue.reset()
	c.forever.reset()
}

// place links n into the lowest level whose window holds its deadline, and
// returns when n next needs attention.
func (c *core[V]) place(n *node[V]) time.Duration {
	if n.deadline <= c.now {
		c.overdue.push(n)
		return c.now
	}
	// Slots round down, so this rounds the deadline up to a tick.
	t := plus(n.deadline, c.tick-1)
	if t == never {
		c.forever.push(n)
		return never
	}
	for {
		for _, l := range c.levels {
			if t < l.end {
				return l.insert(n, t)
			}
		}
		c.addLevel()
	}
}

func (c *core[V]) addLevel() {
	depth := len(c.levels)
	l := &level[V]{span: c.tick, size: c.slotsAt(depth)}
	if depth > 0 {
		l.span = c.levels[depth-1].reach
	}
	l.reach = times(l.span, l.size)
	if c.early {
		l.size *= 2
		if depth > 0 {
			l.lead = l.span
		}
	}
	l.fallen.reset()
	l.moveWindow(c.now, c.early)
	c.levels = append(c.levels, l)
}

func (c *core[V]) slotsAt(depth int) int { return c.slots[min(depth, len(c.slots)-1)] }

// next returns when the first occupied slot falls due, or never.
func (c *core[V]) next() time.Duration {
	next := never
	for _, l := range c.levels {
		if number, ok := l.earliest(); ok {
			next = min(next, l.due(number))
		}
	}
	return next
}

// advance jumps to now, and sets aside the slots that fall due on the way for
// take. Its cost does not depend on how many nodes they hold.
func (c *core[V]) advance(now time.Duration) {
	if now <= c.now {
		return
	}
	c.now = now
	for _, l := range c.levels {
		l.collect(now, &c.overdue)
		l.moveWindow(now, c.early)
	}
}

// backlog returns the most urgent list that take has yet to empty, or nil.
func (c *core[V]) backlog() *list[V] {
	if !c.overdue.empty() {
		return &c.overdue
	}
	for _, l := range c.levels {
		if !l.fallen.empty() {
			return &l.fallen
		}
	}
	return nil
}

// take removes and returns a node that is due. It places again any nodes in the backlog that are not due. It
// returns nil after maxMoves such nodes, or if the backlog is empty.
func (c *core[V]) take(maxMoves int) *node[V] {
	for from := c.backlog(); from != nil; from = c.backlog() {
		for !from.empty() {
			n := from.pop()
			if n.deadline <= c.now {
				return n
			}
			c.place(n)
			maxMoves--
			if maxMoves == 0 {
				return nil
			}
		}
	}
	return nil
}

// drain moves every node to the end of into.
func (c *core[V]) drain(into *list[V]) {
	into.takeAll(&c.overdue)
	into.takeAll(&c.forever)
	for _, l := range c.levels {
		l.collect(never, into)
	}
	c.levels = nil
}
