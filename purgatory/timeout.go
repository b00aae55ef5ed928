package purgatory

import (
	"slices"
	"time"

	"github.com/pawlmq/pawl/wheel"
)

// A timeoutGroup is one timer for waiters of an arena that are due in the same tick.
// Its arena's lock guards it.
type timeoutGroup struct {
	timer    wheel.Timer
	arena    *arena
	deadline time.Duration // zero once the timer has fired
	// slots may also list some whose waiters have left, and so have another group or none.
	slots   []uint32
	first   [1]uint32 // room for slots, so that a lone waiter needs no more
	waiting int32
}

// startTimeout puts w in a recent group of its tick, or else in a new one.
func (a *arena) startTimeout(w *waiter) {
	tick := a.core.wheel.Tick()
	if w.timeout >= never-w.since-tick {
		return
	}
	deadline := (w.since + w.timeout + tick - 1).Truncate(tick)
	recent := a.recentGroup(deadline)
	g := *recent
	if g == nil || g.deadline != deadline {
		g, _ = a.core.spareGroups.Get().(*timeoutGroup)
		if g == nil {
			g = new(timeoutGroup)
		}
		g.arena, g.deadline, g.slots, *recent = a, deadline, g.first[:0], g
		a.core.wheel.StartAt(&g.timer, deadline, g)
	}
	w.group, g.slots = g, append(g.slots, w.slot)
	g.waiting++
}

func (a *arena) recentGroup(deadline time.Duration) **timeoutGroup {
	const spread = 0x9e3779b97f4a7c15 // 2⁶⁴ over the golden ratio, since deadlines are multiples of the tick
	return &a.recentGroups[uint64(deadline)*spread>>61]
}

// stopTimeout takes w out of its group, and stops the timer if w was the last.
func (a *arena) stopTimeout(w *waiter) {
	g := w.group
	if g == nil {
		return
	}
	w.group = nil
	g.waiting--
	switch {
	case g.waiting == 0:
		if recent := a.recentGroup(g.deadline); *recent == g {
			*recent = nil
		}
		g.slots = nil
		if g.timer.Stop() && g.deadline != 0 { // otherwise Expire may be running
			a.core.spareGroups.Put(g)
		}
	case len(g.slots) > 8*int(g.waiting):
		g.compact()
	}
}

// compact leaves at most two entries in slots for each waiter, so it is seldom needed.
func (g *timeoutGroup) compact() {
	g.slots = slices.DeleteFunc(g.slots, func(slot uint32) bool { return g.member(slot) == nil })
	if len(g.slots) > 2*int(g.waiting) { // a slot is listed once for each time that it joined
		slices.Sort(g.slots)
		g.slots = slices.Compact(g.slots)
	}
	g.slots = trim(g.slots)
}

func (g *timeoutGroup) member(slot uint32) *waiter {
	if w := g.arena.waiterAt(slot); w != nil && w.group == g {
		return w
	}
	return nil
}

// Expire implements wheel.Task.
func (g *timeoutGroup) Expire() {
	for t := g.takeNext(true); t.waiter != nil; t = g.takeNext(false) {
		t.apply(timedOut)
	}
}

// takeNext returns the next waiter to time out, or the zero Ticket. A callback that
// blocks must not hold up the rest, so each run of Expire first has the wheel send
// another: after a tick, and from then on at once.
func (g *timeoutGroup) takeNext(first bool) Ticket {
	step()
	a := g.arena
	a.mu.Lock()
	defer a.mu.Unlock()
	if first {
		var relief time.Duration
		if g.deadline != 0 {
			relief = a.core.wheel.Now() + a.core.wheel.Tick()
		}
		g.deadline = 0
		if len(g.slots) > 1 {
			a.core.wheel.StartAt(&g.timer, relief, g)
		}
	}
	for len(g.slots) > 0 {
		w := g.member(g.slots[0])
		g.slots = g.slots[1:]
		if w != nil {
			return Ticket{w, w.load().serial()}
		}
	}
	return Ticket{}
}
