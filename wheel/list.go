package wheel

import "time"

// A node is a member of a circular doubly linked list, or the head of one.
// It can leave its list without knowing which list that is.
type node[V any] struct {
	next, prev *node[V] // nil when in no list
	deadline   time.Duration
	value      V
}

func (n *node[V]) linked() bool { return n.next != nil }

func (n *node[V]) unlink() {
	n.prev.next, n.next.prev = n.next, n.prev
	n.next, n.prev = nil, nil
}

// A list must be reset before use, and must not be copied afterwards.
type list[V any] struct{ head node[V] }

func (l *list[V]) reset() { l.head.next, l.head.prev = &l.head, &l.head }

func (l *list[V]) empty() bool { return l.head.next == &l.head }

func (l *list[V]) push(n *node[V]) {
	last := l.head.prev
	n.next, n.prev = &l.head, last
	last.next, l.head.prev = n, n
}

// pop removes the first node of a list that is not empty.
func (l *list[V]) pop() *node[V] {
	n := l.head.next
	n.unlink()
	return n
}

// takeAll moves all of from to the end of l, in constant time.
func (l *list[V]) takeAll(from *list[V]) {
	if from.empty() {
		return
	}
	first, last := from.head.next, from.head.prev
	first.prev, last.next = l.head.prev, &l.head
	l.head.prev.next, l.head.prev = first, last
	from.reset()
}

func (l *list[V]) count(most int) int {
	count := 0
	for n := l.head.next; n != &l.head && count < most; n = n.next {
		count++
	}
	return count
}
