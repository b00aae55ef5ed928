package wheel

import (
	"fmt"
	"sync"
	"time"
)

// A ChanTimer is like [time.Timer]: it sends the time on C when it fires. Once
// Stop or Reset has returned, C yields no value from before the call.
//
// Make one with [Wheel.NewTimer]. It is safe for concurrent use.
type ChanTimer struct {
	C      <-chan time.Time
	sender sender
}

// NewTimer returns a timer that sends the time on its channel after d.
func (w *Wheel) NewTimer(d time.Duration) *ChanTimer {
	c := make(chan time.Time, 1)
	t := &ChanTimer{C: c, sender: sender{wheel: w, c: c}}
	t.Reset(d)
	return t
}

// After is short for NewTimer(d).C. The timer is held until it fires, so a loop
// that seldom lets it fire should reset one [ChanTimer] instead.
func (w *Wheel) After(d time.Duration) <-chan time.Time { return w.NewTimer(d).C }

// Stop keeps t from sending. It reports whether it took anything back: that is,
// false if t was stopped already or its value has been received.
func (t *ChanTimer) Stop() bool { return t.sender.stop() }

// Reset stops t, makes it send after d, and answers as Stop does.
func (t *ChanTimer) Reset(d time.Duration) bool { return t.sender.reset(d, 0) }

// A Ticker is like [time.Ticker]: it sends the time on C at fixed intervals, and
// drops ticks while the receiver is behind. Once Stop or Reset has returned, C
// yields no value from before the call.
//
// Make one with [Wheel.NewTicker]. It is safe for concurrent use.
type Ticker struct {
	C      <-chan time.Time
	sender sender
}

// NewTicker returns a ticker that sends at d, 2d, 3d and so on from now. It
// panics if d is not positive. The wheel holds the ticker until it is stopped.
func (w *Wheel) NewTicker(d time.Duration) *Ticker {
	c := make(chan time.Time, 1)
	t := &Ticker{C: c, sender: sender{wheel: w, c: c}}
	t.Reset(d)
	return t
}

// Stop ends the ticks. It does not close C.
func (t *Ticker) Stop() { t.sender.stop() }

// Reset makes t tick at d, 2d, 3d and so on from now, even if it was stopped. It
// panics if d is not positive.
func (t *Ticker) Reset(d time.Duration) {
	if d <= 0 {
		panic(fmt.Sprintf("wheel: the period of a Ticker must be positive, not %v", d))
	}
	t.sender.reset(d, d)
}

// A sender is the task behind a channel. A worker may have taken its timer just before a stop or a reset, so
// Expire checks armed and deadline before it sends.
type sender struct {
	wheel *Wheel
	c     chan time.Time // has room for one value
	timer Timer

	mu       sync.Mutex // guards what follows, and is held to send
	armed    bool
	deadline time.Duration
	period   time.Duration // zero, to send once
}

func (s *sender) stop() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.timer.Stop()
	return s.disarm()
}

func (s *sender) reset(d, period time.Duration) bool {
	now := s.wheel.Now()
	s.mu.Lock()
	defer s.mu.Unlock()
	active := s.disarm()
	switch {
	case s.wheel.closed.Load():
	case d <= 0:
		s.timer.Stop()
		s.c <- time.Now()
	default:
		s.armed, s.deadline, s.period = true, plus(now, d), period
		s.wheel.StartAt(&s.timer, s.deadline, s)
	}
	return active
}

// disarm takes back a value that is yet to be sent or received, and reports
// whether there was one on an open wheel.
func (s *sender) disarm() bool {
	active := s.armed
	s.armed = false
	select {
	case <-s.c:
		active = true
	default:
	}
	return active && !s.wheel.closed.Load()
}

func (s *sender) Expire() {
	s.mu.Lock()
	defer s.mu.Unlock()
	wallNow := time.Now()
	now := wallNow.Sub(s.wheel.origin)
	if !s.armed || now < s.deadline {
		return
	}
	select {
	case s.c <- wallNow:
	default:
	}
	if s.period == 0 {
		s.armed = false
		return
	}
	s.deadline = nextOnGrid(s.deadline, s.period, now)
	s.wheel.StartAt(&s.timer, s.deadline, s)
}
