package wheel

import (
	"cmp"
	"maps"
	"slices"
	"time"
)

// Occupied lists the slots that hold timers, by level and then by time, for
// diagnosis. Their times count, as now does, from when w was made. A ring has
// twice as many slots as [Slots] says, since an upper slot's timers move down one
// Span before it is Due.
//
// A slot's Len stops at 256, and locks are held for one slot at a time, so a
// crowded wheel is not held up. A timer that moves meanwhile may be missed, or
// counted twice. One that was reset to later is in its old slot.
func (w *Wheel) Occupied() (now time.Duration, slots []Slot) {
	if w.now() < 0 {
		panic(wrongBubble)
	}
	found := map[Slot]int{} // slots have the same numbers in every shard
	for i := range w.shards {
		s := &w.shards[i]
		for slot, ok := s.slotFrom(1, 0); ok; slot, ok = s.slotFrom(slot.Level, slot.Index+1) {
			if count := slot.Len; count > 0 {
				slot.Len = 0
				found[slot] += count
			}
		}
	}
	slots = slices.SortedFunc(maps.Keys(found), func(a, b Slot) int {
		return cmp.Or(cmp.Compare(a.Level, b.Level), cmp.Compare(a.Due, b.Due))
	})
	for i, slot := range slots {
		slots[i].Len = min(found[slot], movesPerHold)
	}
	return w.now(), slots
}

// slotFrom returns the first slot, from the given one on, that has been used
// since it was last found empty.
func (s *shard) slotFrom(level, index int) (Slot, bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if !s.recent.empty() {
		s.placeRecent()
	}
	for ; level <= len(s.core.levels); level, index = level+1, 0 {
		l := s.core.levels[level-1]
		if i := nextBit(l.used, index); i >= 0 {
			return Slot{
				Level: level, Index: i, Due: time.Duration(l.number(i)) * l.span, Span: l.span, Len: l.ring[i].count(movesPerHold),
			}, true
		}
	}
	return Slot{}, false
}
