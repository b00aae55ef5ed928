package purgatory_test

import (
	"flag"
	"math/rand/v2"
	"runtime"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/pawlmq/pawl/purgatory"
)

var rounds = flag.Int("rounds", 10_000, "rounds of each stress test")

// together runs the functions at once and waits for them.
func together(fs ...func()) {
	var wg sync.WaitGroup
	for _, f := range fs {
		wg.Go(f)
	}
	wg.Wait()
}

// strict is an operation that fails the test if its callbacks overlap or follow
// Complete. Its plain fields let the race detector check their order as well.
type strict struct {
	t       *testing.T
	keys    []int
	ready   atomic.Bool
	inside  bool
	outcome purgatory.Outcome
	then    func()
}

func (s *strict) enter() {
	if s.inside || s.outcome != 0 {
		s.t.Errorf("a callback began with another running (%v) or after Complete (%v)", s.inside, s.outcome)
	}
	s.inside = true
	if rand.IntN(4) == 0 {
		runtime.Gosched()
	}
	s.inside = false
}

func (s *strict) Ready() bool {
	s.enter()
	return s.ready.Load()
}

func (s *strict) Complete(o purgatory.Outcome) {
	s.enter()
	s.outcome = o
	if s.then != nil {
		s.then()
	}
}

// In a bubble, goroutines that sleep until a timer's tick race with its expiry.
func TestStressExactlyOneEndingWinsAndCallbacksNeverOverlap(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p, w := open[int](t)
		var totals [purgatory.Canceled + 1]uint64
		for range *rounds {
			op := &strict{t: t}
			ticket := p.Watch(op, tick, 1, 2, 3)
			var forced, canceled bool
			var byKey, notified int
			racers := []func(){
				func() { p.Notify(1) },
				func() { op.ready.Store(true); notified = p.Notify(2) },
				func() { forced = ticket.Force() },
				func() { canceled = ticket.Cancel() },
				func() { byKey = p.CancelKey(3) },
			}
			for _, race := range racers {
				if rand.IntN(2) == 0 {
					go func() { time.Sleep(tick); race() }()
				}
			}
			pass(2 * tick)
			equal(t, "Force's answer", forced, op.outcome == purgatory.Forced)
			equal(t, "the cancels' answers", canceled != (byKey == 1), op.outcome == purgatory.Canceled)
			equal(t, "Notify claimed another's work", notified == 1 && op.outcome != purgatory.Satisfied, false)
			totals[op.outcome]++
		}
		equal(t, "never completed", totals[0], 0)
		equal(t, "stats", p.Stats(), purgatory.Stats{Satisfied: totals[1], Expired: totals[2], Forced: totals[3], Canceled: totals[4]})
		wantEmpty(t, p, w)
	})
}

func TestStressNoWakeUpIsLost(t *testing.T) {
	p, w := open[int](t)
	for round := range *rounds {
		var level atomic.Int32
		op := &probe{onReady: func(int) bool {
			ready := level.Load() == 2
			runtime.Gosched()
			return ready
		}}
		raise := func(key int) {
			for range rand.IntN(4) { // to land before, in and after each check
				runtime.Gosched()
			}
			level.Add(1)
			p.Notify(key)
		}
		together(
			func() { raise(round) },
			func() { p.Watch(op, never, round, -1) },
			func() { raise(-1) },
		)
		op.want(t, purgatory.Satisfied)
	}
	wantEmpty(t, p, w)
}

func TestStressNotifyFindsItsKeyWhileTheTablesChange(t *testing.T) {
	p, w := open[int](t)
	var stop atomic.Bool
	together(func() {
		for first := 1; !stop.Load(); first += 30_000 {
			keys := make([]int, 30_000)
			for i := range keys {
				keys[i] = first + i
			}
			p.Watch(new(idle), never, keys...).Force()
		}
	}, func() {
		defer stop.Store(true)
		for round := range *rounds {
			op := new(probe)
			p.Watch(op, never, -round)
			for range 20 {
				p.Notify(-round)
			}
			if p.CancelKey(-round) != 1 || op.checks.Load() != 22 {
				t.Errorf("%d checks for a Watch and 20 notifications", op.checks.Load())
				return
			}
		}
	})
	wantEmpty(t, p, w)
}

func TestStressCloseMissesNoWatch(t *testing.T) {
	_, w := open[int](t)
	for range *rounds / 5 {
		p := purgatory.New[int](w)
		keyed, keyless := &strict{t: t}, &strict{t: t}
		together(func() { p.Watch(keyed, time.Hour, 1, 2, 3, 4) }, p.Close, func() { p.Watch(keyless, time.Hour) })
		equal(t, "outcome", keyed.outcome, purgatory.Canceled)
		equal(t, "outcome", keyless.outcome, purgatory.Canceled)
		wantEmpty(t, p, w)
	}
}

// Pages are filled and emptied at full speed here, under real timers, while completions call back in and a
// reader lists everything.
func TestStressMixedCallsLeaveNothingBehind(t *testing.T) {
	const workers, keySpace = 4, 12
	p, w := open[int](t)
	var completions sync.WaitGroup
	var tickets [64]atomic.Pointer[purgatory.Ticket]
	var working atomic.Int32
	working.Store(workers)
	work := func() {
		defer working.Add(-1)
		for range *rounds {
			op := &strict{t: t, keys: rand.Perm(keySpace)[:rand.IntN(6)]}
			timeout, start := time.Duration(rand.IntN(3))*tick, time.Now()
			op.then = func() {
				if op.outcome == purgatory.Expired && time.Since(start) < timeout {
					t.Error("expired early")
				}
				p.Notify(rand.IntN(8 * keySpace))
				completions.Done()
			}
			completions.Add(1)
			ticket := p.Watch(op, timeout, op.keys...)
			op.ready.Store(rand.IntN(4) == 0)
			if old := tickets[rand.IntN(len(tickets))].Swap(&ticket); old != nil && rand.IntN(2) == 0 {
				old.Force()
			}
			if rand.IntN(100) == 0 {
				p.CancelKey(rand.IntN(keySpace))
			}
		}
	}
	inspect := func() {
		for working.Load() > 0 {
			for _, item := range p.List() {
				if want := item.Operation.(*strict).keys; !slices.Equal(item.Keys, want) {
					t.Errorf("listed with keys %v, want %v", item.Keys, want)
				}
			}
			runtime.Gosched()
		}
	}
	together(append(slices.Repeat([]func(){work}, workers), inspect)...)
	completions.Wait()
	s := p.Stats()
	equal(t, "completions", int(s.Satisfied+s.Expired+s.Forced+s.Canceled), workers**rounds)
	wantEmpty(t, p, w)
}
