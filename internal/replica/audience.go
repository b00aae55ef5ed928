package replica

// An audience is the fetches of one kind that wait on a partition. Consumers wait
// for its high watermark and followers for its end, so neither wakes for the other.
type audience struct {
	key fetchKey
	// Guarded by Partition.mu.
	changes   uint64
	listeners map[*cursor]struct{} // woken, and forgotten, at the next change
}

// announce has everything that waits on the partition look at it again.
func (p *Partition) announce() {
	p.manager.produces.Notify(p)
	p.manager.deletes.Notify(p)
	p.wake(&p.consumers)
	p.wake(&p.followers)
}

func (p *Partition) wake(a *audience) {
	woken := make([]*session, 0, 4)
	p.mu.Lock()
	a.changes++
	for c := range a.listeners {
		woken = append(woken, c.session)
		c.session.wake(c)
	}
	clear(a.listeners)
	p.mu.Unlock()

	p.manager.fetches.Notify(&a.key)
	for _, s := range woken {
		p.manager.fetches.Notify(&s.fetchKey)
	}
}

// hint, with Partition.mu held, has the change told in each session's next answer,
// without hastening that.
func (a *audience) hint() {
	a.changes++
	for c := range a.listeners {
		c.session.wake(c)
	}
}

func (c *cursor) audience() *audience {
	if c.session.follower != NoReplica {
		return &c.partition.followers
	}
	return &c.partition.consumers
}

// listen has the partition's next change wake c, and returns how many changes
// there have been.
func (c *cursor) listen() uint64 {
	a := c.audience()
	c.partition.mu.Lock()
	defer c.partition.mu.Unlock()
	if a.listeners == nil {
		a.listeners = map[*cursor]struct{}{}
	}
	a.listeners[c] = struct{}{}
	return a.changes
}

func (c *cursor) stopListening() {
	if p := c.partition; p != nil {
		p.mu.Lock()
		defer p.mu.Unlock()
		delete(c.audience().listeners, c)
	}
}
