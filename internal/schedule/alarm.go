package schedule

import (
	"container/heap"
	"sync"
	"time"

	"github.com/pawlmq/pawl/wheel"
)

// recheckInterval bounds how long a jump of the wall clock goes unnoticed.
const recheckInterval = time.Second

// An alarm wakes queues by the wall clock. It has one timer for the whole node,
// and none while no queue waits.
type alarm struct {
	wheel  *wheel.Wheel
	clock  func() time.Time
	steady bool // the wall clock cannot jump unannounced

	mu       sync.Mutex
	sleepers sleepers
	timer    wheel.Timer
}

// A sleeper is a queue's place in the alarm.
type sleeper struct {
	at    int64 // epoch milliseconds, or never if it is not in the heap
	index int
	queue *queue
}

type sleepers []*sleeper

func (h sleepers) Len() int           { return len(h) }
func (h sleepers) Less(i, j int) bool { return h[i].at < h[j].at }

func (h sleepers) Swap(i, j int) {
	h[i], h[j] = h[j], h[i]
	h[i].index, h[j].index = i, j
}

func (h *sleepers) Push(added any) {
	s := added.(*sleeper)
	s.index, *h = len(*h), append(*h, s)
}

func (h *sleepers) Pop() any {
	last := len(*h) - 1
	s := (*h)[last]
	s.at, (*h)[last], *h = never, nil, (*h)[:last]
	return s
}

// set has s woken at this time, in place of any other.
func (a *alarm) set(s *sleeper, at int64) {
	a.mu.Lock()
	defer a.mu.Unlock()
	if s.at == at {
		return
	}
	first := s.at != never && s.index == 0
	if s.at != never {
		heap.Remove(&a.sleepers, s.index)
	}
	s.at = at
	if at != never {
		heap.Push(&a.sleepers, s)
		first = first || s.index == 0
	}
	if first {
		a.wind(a.clock())
	}
}

func (a *alarm) wind(now time.Time) {
	if len(a.sleepers) == 0 {
		a.timer.Stop()
		return
	}
	delay := time.UnixMilli(a.sleepers[0].at).Sub(now)
	if !a.steady {
		delay = min(delay, recheckInterval)
	}
	a.wheel.Start(&a.timer, delay, a)
}

// Expire wakes the queues whose time has come.
func (a *alarm) Expire() {
	var due []*queue
	a.mu.Lock()
	now := a.clock()
	for len(a.sleepers) > 0 && a.sleepers[0].at <= now.UnixMilli() {
		due = append(due, heap.Pop(&a.sleepers).(*sleeper).queue)
	}
	a.wind(now)
	a.mu.Unlock()
	for _, q := range due {
		q.wake(0)
	}
}
