package wheel

const (
	prefetchSlots = 8    // how many slots are brought into the cache together
	prefetchSteps = 1024 // nodes in each slot, which bounds how long the lock is held
)

// prefetch brings the nodes of the coming slots into the cache, and changes
// nothing else. A walk along one list waits for memory at each node, since it
// needs that node to find the next. Walks along several lists wait together.
func (l *level[V]) prefetch() {
	if l.ring == nil || l.first < l.prefetchedTo {
		return
	}
	count := min(prefetchSlots, l.size-1)
	l.prefetchedTo = l.first + int64(count)
	var heads, at [prefetchSlots]*node[V]
	for i := range count {
		heads[i] = &l.ring[l.index(l.first+1+int64(i))].head
		at[i] = heads[i].next
	}
	for step, walking := 0, true; walking && step < prefetchSteps; step++ {
		walking = false
		for i, n := range at[:count] {
			if n != heads[i] {
				at[i], walking = n.next, true
				l.prefetched = n.value
			}
		}
	}
	l.prefetched = *new(V)
}
