package wheel

import "time"

// movesPerHold bounds how long a worker keeps callers from the shard's lock.
const movesPerHold = 256

func (s *shard) onAlarm() {
	s.mu.Lock()
	s.alarmAt = never
	s.work()
}

func (s *shard) onSpare() {
	s.mu.Lock()
	s.spare = false
	s.work()
}

// work runs due callbacks, one at a time, until there are none or a newer
// worker has taken over. It is entered with s.mu held, and releases it.
//
// Nothing depends on a callback's return, so it may block or call Goexit.
func (s *shard) work() {
	s.workers++
	self := s.workers
	s.catchUp()
	// Starting this worker woke another thread, which is about to sleep again. Set the alarm now: if it were
	// set after that thread slept, the runtime would have to wake the thread again.
	s.wakeBy(s.core.next())
	for s.workers == self {
		if task, deadline := s.claim(); task != nil {
			s.ensureNextWorker()
			s.mu.Unlock()
			if late := s.wheel.late; late != nil && deadline > 0 {
				late(s.wheel.now() - deadline)
			}
			task.Expire()
			s.mu.Lock()
		} else if s.core.backlog() != nil {
			s.mu.yield()
			s.catchUp()
		} else {
			s.wakeBy(s.core.next())
			if len(s.core.levels) > 0 {
				s.core.levels[0].prefetch()
			}
			break
		}
	}
	s.mu.Unlock()
}

// catchUp advances the shard to the current time.
func (s *shard) catchUp() {
	s.core.advance(s.wheel.now())
	s.placeRecent()
	s.placingPlanned = false
}

// claim takes one due timer and returns what to run for it, or nil. From here
// on, Stop answers false for a one-shot timer.
func (s *shard) claim() (task Task, deadline time.Duration) {
	if len(s.postponed) > 0 {
		s.placeRecent() // the core would take a negated delay for a deadline in the past
	}
	n := s.core.take(movesPerHold)
	if n == nil {
		return nil, 0
	}
	s.len--
	deadline = n.deadline
	if r, ok := n.value.(*repeater); ok {
		s.schedule(n, nextOnGrid(deadline, r.period, s.wheel.now()))
		// Decided under the lock, or a run could follow one that called Stop.
		if r.running.Swap(true) {
			return nil, 0
		}
	}
	return n.value, deadline
}

// ensureNextWorker makes sure that another worker comes for the next timer, in case this worker's callback
// blocks.
func (s *shard) ensureNextWorker() {
	switch {
	case s.spare:
	case s.core.backlog() != nil:
		s.spare = true
		go s.onSpare()
	default:
		s.wakeBy(s.core.next())
	}
}
