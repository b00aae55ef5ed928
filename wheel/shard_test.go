package wheel

import (
	"runtime"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"
	"unsafe"
)

// These tests reach states, and count events, that the API does not show.

type tally struct{ atomic.Int64 }

func (c *tally) Expire() { c.Add(1) }

func (w *Wheel) wakeUps() (count uint64) {
	for i := range w.shards {
		s := &w.shards[i]
		s.mu.Lock()
		count += s.workers
		s.mu.Unlock()
	}
	return count
}

// jump moves w's clock on at a stroke, as a suspended process sees it.
func (w *Wheel) jump(d time.Duration) *shard {
	s := &w.shards[0]
	s.mu.Lock()
	defer s.mu.Unlock()
	w.origin = w.origin.Add(-d)
	return s
}

func TestWaitingMakesNoWakeUps(t *testing.T) {
	for _, slack := range []time.Duration{0, 10 * time.Millisecond} {
		synctest.Test(t, func(t *testing.T) {
			w := New(Slack(slack))
			defer w.Close()
			wakeUpsIn := func(d time.Duration) uint64 {
				before := w.wakeUps()
				time.Sleep(d)
				synctest.Wait()
				return w.wakeUps() - before
			}
			var fired tally
			if n := wakeUpsIn(time.Hour); n != 0 {
				t.Errorf("a new wheel woke %d times", n)
			}
			w.AfterFunc(12*time.Hour, fired.Expire)
			w.AfterFunc(24*time.Hour, fired.Expire)
			wakeUpsIn(slack)
			if n := wakeUpsIn(3 * time.Hour); n != 0 {
				t.Errorf("woke %d times with hours to go", n)
			}
			if n := wakeUpsIn(22 * time.Hour); n > 10 || fired.Load() != 2 {
				t.Errorf("woke %d times to fire %d timers, want once a level for each of 2", n, fired.Load())
			}
			w.AfterFunc(time.Second, fired.Expire).Stop()
			wakeUpsIn(time.Second)
			if n := wakeUpsIn(1000 * time.Hour); n != 0 {
				t.Errorf("an empty wheel woke %d times", n)
			}
		})
	}
}

func TestAfterAPauseAllDueTimersFireInOneStep(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		w := New()
		defer w.Close()
		var once, repeated tally
		for i := range 1000 {
			w.AfterFunc(time.Duration(1+i*i)*time.Millisecond, once.Expire)
		}
		w.AfterFunc(48*time.Hour, once.Expire)
		w.Every(time.Second, repeated.Expire)
		w.jump(24 * time.Hour).onAlarm()
		synctest.Wait()
		if once.Load() != 1000 || repeated.Load() != 1 || w.Len() != 2 {
			t.Fatalf("%d timers fired, Every ran %d times, and %d are pending", once.Load(), repeated.Load(), w.Len())
		}
	})
}

// Monotonic time is what makes a jump of the wall clock harmless. Round(0)
// strips the monotonic reading, so it changes only a time that has one.
func TestWheelCountsFromAMonotonicReading(t *testing.T) {
	if w := New(); w.origin == w.origin.Round(0) { //nolint:staticcheck // Equal would ignore the difference
		t.Fatal("the origin has no monotonic reading")
	}
}

func TestStopWinsUntilATimerIsClaimed(t *testing.T) {
	for name, pause := range map[string]time.Duration{"moving down": 59800 * time.Millisecond, "due": time.Hour} {
		synctest.Test(t, func(t *testing.T) {
			w := New()
			defer w.Close()
			var fired tally
			timers := make([]Timer, 3*movesPerHold)
			for i := range timers {
				w.Start(&timers[i], time.Minute, &fired)
			}

			// Take a worker's first step, and stop where it would release the lock.
			s := w.jump(pause)
			s.mu.Lock()
			s.catchUp()
			want := len(timers)
			if task, _ := s.claim(); task != nil {
				want--
			}
			midway := s.core.backlog() != nil
			s.mu.Unlock()

			stopped := 0
			for i := range timers {
				if timers[i].Stop() {
					stopped++
				}
			}
			time.Sleep(time.Hour)
			if !midway || stopped != want || fired.Load() != 0 {
				t.Errorf("%s: midway is %v; stopped %d of %d, and %d fired", name, midway, stopped, want, fired.Load())
			}
		})
	}
}

func TestSlackResetHoldsThoughAWorkerIsAboutToTakeTheTimer(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		w := New(Slack(10 * time.Millisecond))
		defer w.Close()
		var fired tally
		var timer Timer
		w.StartAt(&timer, time.Second, &fired)
		s := w.jump(time.Minute)
		s.mu.Lock()
		s.catchUp()
		s.mu.Unlock()

		timer.Reset(time.Hour)
		s.mu.Lock()
		defer s.mu.Unlock()
		if task, _ := s.claim(); task != nil {
			t.Error("the worker took the timer an hour early")
		}
	})
}

func TestDueTimersGoBeforeABigSlotThatIsMovingDown(t *testing.T) {
	var c core[int]
	c.init(newConfig(nil), true)
	nodes := make([]node[int], 1000)
	for i := range nodes {
		nodes[i].deadline = time.Minute
		c.place(&nodes[i])
	}
	c.advance(c.next())
	urgent := &node[int]{deadline: c.now + time.Millisecond}
	c.place(urgent)
	if c.take(10) != nil {
		t.Fatal("the slot did not fall due early")
	}
	c.advance(urgent.deadline)
	if c.take(1) != urgent {
		t.Fatal("a due timer waited for the move")
	}
}

// A wheel that cannot keep up always has something due in its lowest level.
func TestNoTimerStarvesWhileOthersKeepFallingDue(t *testing.T) {
	for _, again := range []time.Duration{0, time.Millisecond} {
		for _, deadline := range []time.Duration{5 * time.Millisecond, 100 * time.Millisecond, time.Second} {
			var c core[int]
			c.init(newConfig([]Option{Slots(8)}), true)
			busy := make([]node[int], 10)
			for i := range busy {
				c.place(&busy[i])
			}
			patient := &node[int]{deadline: deadline}
			c.place(patient)
			for n := c.take(movesPerHold); n != patient; n = c.take(movesPerHold) {
				if c.now > deadline+time.Second {
					t.Errorf("a timer of %v starved behind timers of %v", deadline, again)
					break
				}
				n.deadline = c.now + again
				c.place(n)
				c.advance(c.now + time.Millisecond)
			}
		}
	}
}

func TestEveryDoesNotRunAgainAfterARunHasStoppedIt(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		w := New()
		defer w.Close()
		var runs tally
		var timer *Timer
		finish := make(chan struct{})
		timer = w.Every(never, func() {
			runs.Add(1)
			<-finish
			timer.Stop()
		})
		timer.Reset(time.Second)
		time.Sleep(time.Second)
		synctest.Wait()

		// A worker comes for the next run, and the first ends before it goes on.
		s := w.jump(time.Second)
		s.mu.Lock()
		s.catchUp()
		task, _ := s.claim()
		s.mu.Unlock()
		close(finish)
		synctest.Wait()
		if task != nil {
			task.Expire()
		}
		if runs.Load() != 1 {
			t.Errorf("ran %d times, though the first run stopped the timer", runs.Load())
		}
	})
}

// On one processor, a goroutine that starts timers in a loop is mostly preempted
// with the lock held, and a worker would never find it free.
func TestLockGoesToAWaiterThatOnlyRunsWhileItIsHeld(t *testing.T) {
	defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(1))
	var l lock
	var served atomic.Bool
	l.Lock()
	defer l.Unlock()
	go func() {
		l.Lock()
		served.Store(true)
		l.Unlock()
	}()
	for yields := 0; !served.Load(); yields++ {
		if yields == 200 {
			t.Fatalf("the waiter was passed over %d times", yields)
		}
		runtime.Gosched()
		l.Unlock()
		l.Lock()
	}
}

func TestTimerThatIsResetDuringDrainIsDrained(t *testing.T) {
	defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(2))
	w := New()
	first, second := &w.shards[0], &w.shards[1]
	timer := &Timer{shard: unsafe.Pointer(second)}
	w.Start(timer, time.Hour, new(tally))

	// Drain has dealt with the first shard only.
	w.closed.Store(true)
	first.close(nil)

	// Reset finds the timer's shard busy, and so uses the first shard.
	second.mu.Lock()
	answer := make(chan bool)
	go func() { answer <- timer.Reset(time.Hour) }()
	for atomic.LoadUint32(&first.mu.held) == free {
		runtime.Gosched()
	}
	second.mu.Unlock()

	if pending, drained := <-answer, len(w.Drain()); !pending || drained != 1 {
		t.Errorf("Reset answered %v and Drain returned %d tasks, want true and 1", pending, drained)
	}
}
