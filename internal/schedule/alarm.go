package schedule

import (
	"container/heap"
	"sync"
	"time"

	"github.com/pawlmq/pawl/wheel"
)

// recheckInterval bounds how long a jump of the wall clock goes unnoticed.
const recheckInterval = time.Second

// An alarm wakes runners by the wall clock. It has one timer for the whole node,
// and none while no runner waits.
type alarm struct {
	wheel  *wheel.Wheel
	clock  func() time.Time
	steady bool // the wall clock cannot jump unannounced

	mu        sync.Mutex
	alarmHeap alarmHeap
	timer     wheel.Timer
}

// An alarmEntry is a runner's place in the alarm.
type alarmEntry struct {
	at     int64 // epoch milliseconds, or never if it is not in the heap
	index  int
	runner *runner
}

type alarmHeap []*alarmEntry

func (h alarmHeap) Len() int           { return len(h) }
func (h alarmHeap) Less(i, j int) bool { return h[i].at < h[j].at }

func (h alarmHeap) Swap(i, j int) {
	h[i], h[j] = h[j], h[i]
	h[i].index, h[j].index = i, j
}

func (h *alarmHeap) Push(added any) {
	s := added.(*alarmEntry)
	s.index, *h = len(*h), append(*h, s)
}

func (h *alarmHeap) Pop() any {
	last := len(*h) - 1
	s := (*h)[last]
	s.at, (*h)[last], *h = never, nil, (*h)[:last]
	return s
}

// set has s woken at this time, in place of any other.
func (a *alarm) set(s *alarmEntry, at int64) {
	a.mu.Lock()
	defer a.mu.Unlock()
	if s.at == at {
		return
	}
	first := s.at != never && s.index == 0
	if s.at != never {
		heap.Remove(&a.alarmHeap, s.index)
	}
	s.at = at
	if at != never {
		heap.Push(&a.alarmHeap, s)
		first = first || s.index == 0
	}
	if first {
		a.rearm(a.clock())
	}
}

func (a *alarm) rearm(now time.Time) {
	if len(a.alarmHeap) == 0 {
		a.timer.Stop()
		return
	}
	delay := time.UnixMilli(a.alarmHeap[0].at).Sub(now)
	if !a.steady {
		delay = min(delay, recheckInterval)
	}
	a.wheel.Start(&a.timer, delay, a)
}

// Expire wakes the runners whose time has come.
func (a *alarm) Expire() {
	var due []*runner
	a.mu.Lock()
	now := a.clock()
	for len(a.alarmHeap) > 0 && a.alarmHeap[0].at <= now.UnixMilli() {
		due = append(due, heap.Pop(&a.alarmHeap).(*alarmEntry).runner)
	}
	a.rearm(now)
	a.mu.Unlock()
	for _, r := range due {
		r.wake(0)
	}
}
