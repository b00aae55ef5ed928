package purgatory_test

import (
	"context"
	"math"
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"go.uber.org/goleak"

	"github.com/pawlmq/pawl/purgatory"
	"github.com/pawlmq/pawl/wheel"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

const (
	never time.Duration = math.MaxInt64
	tick                = time.Millisecond
)

// probe is an operation that records what happens to it. The hooks are optional.
type probe struct {
	ready      atomic.Bool
	onReady    func(call int) bool // answers in place of ready; calls count from 1
	onComplete func()

	checks   atomic.Int64
	mu       sync.Mutex
	outcomes []purgatory.Outcome
}

func (p *probe) Ready() bool {
	call := int(p.checks.Add(1))
	if p.onReady != nil {
		return p.onReady(call)
	}
	return p.ready.Load()
}

func (p *probe) Complete(o purgatory.Outcome) {
	p.mu.Lock()
	p.outcomes = append(p.outcomes, o)
	p.mu.Unlock()
	if p.onComplete != nil {
		p.onComplete()
	}
}

// want checks the outcomes so far; none means that it still waits.
func (p *probe) want(t *testing.T, outcomes ...purgatory.Outcome) {
	t.Helper()
	p.mu.Lock()
	defer p.mu.Unlock()
	if !slices.Equal(p.outcomes, outcomes) {
		t.Fatalf("completed as %v, want %v", p.outcomes, outcomes)
	}
}

func readyProbe() *probe {
	p := new(probe)
	p.ready.Store(true)
	return p
}

// open returns a purgatory on a wheel of its own. Both close with the test.
func open[K comparable](t testing.TB) (*purgatory.Purgatory[K], *wheel.Wheel) {
	w := wheel.New()
	p := purgatory.New[K](w)
	t.Cleanup(w.Close)
	t.Cleanup(p.Close)
	return p, w
}

// bubble runs f under fake time.
func bubble(t *testing.T, f func(*testing.T, *purgatory.Purgatory[string], *wheel.Wheel)) {
	synctest.Test(t, func(t *testing.T) {
		p, w := open[string](t)
		f(t, p, w)
	})
}

// pass lets fake time pass and everything that it caused happen.
func pass(d time.Duration) {
	time.Sleep(d)
	synctest.Wait()
}

func equal[T comparable](t testing.TB, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Fatalf("%s: got %+v, want %+v", what, got, want)
	}
}

func wantEmpty[K comparable](t *testing.T, p *purgatory.Purgatory[K], w *wheel.Wheel) {
	t.Helper()
	equal(t, "waiting", p.Stats().Waiting, 0)
	equal(t, "keys", p.Stats().Keys, 0)
	equal(t, "listed", len(p.List()), 0)
	equal(t, "timers", w.Len(), 0)
}

func panicOf(f func()) (value any) {
	defer func() { value = recover() }()
	f()
	return nil
}

func TestReadyOperationIsNeverParked(t *testing.T) {
	p, w := open[string](t)
	op := readyProbe()
	ticket := p.Watch(op, time.Hour, "a")
	op.want(t, purgatory.Satisfied)
	equal(t, "checks", op.checks.Load(), 1)
	equal(t, "done", ticket.Done(), true)
	equal(t, "stats", p.Stats(), purgatory.Stats{Satisfied: 1})
	wantEmpty(t, p, w)
}

func TestNotifyCompletesTheReadyOperationsOfItsKeyOldestFirst(t *testing.T) {
	p, _ := open[string](t)
	var got, want []int
	ops := make([]*probe, 100)
	for i := range ops {
		ops[i] = &probe{onComplete: func() { got = append(got, i) }}
		p.Watch(ops[i], time.Hour, "a", "b")
		if i%2 == 0 {
			ops[i].ready.Store(true)
			want = append(want, i)
		}
	}
	equal(t, "completed through another key", p.Notify("c"), 0)
	equal(t, "completed", p.Notify("b"), 50)
	equal(t, "completed again", p.Notify("a"), 0)
	if !slices.Equal(got, want) {
		t.Fatalf("completed %v, want %v", got, want)
	}
	equal(t, "stats", p.Stats(), purgatory.Stats{Waiting: 50, Keys: 2, Satisfied: 50})
}

func TestEveryEndingLeavesTheWheelAndAllKeysBeforeComplete(t *testing.T) {
	type subject = *purgatory.Purgatory[string]
	for name, c := range map[string]struct {
		end     func(subject, purgatory.Ticket)
		outcome purgatory.Outcome
		stats   purgatory.Stats
	}{
		"Notify":    {func(p subject, _ purgatory.Ticket) { p.Notify("e") }, purgatory.Satisfied, purgatory.Stats{Satisfied: 1}},
		"timeout":   {func(subject, purgatory.Ticket) { pass(time.Second + tick) }, purgatory.Expired, purgatory.Stats{Expired: 1}},
		"Force":     {func(_ subject, t purgatory.Ticket) { t.Force() }, purgatory.Forced, purgatory.Stats{Forced: 1}},
		"Cancel":    {func(_ subject, t purgatory.Ticket) { t.Cancel() }, purgatory.Canceled, purgatory.Stats{Canceled: 1}},
		"CancelKey": {func(p subject, _ purgatory.Ticket) { p.CancelKey("b") }, purgatory.Canceled, purgatory.Stats{Canceled: 1}},
		"Close":     {func(p subject, _ purgatory.Ticket) { p.Close() }, purgatory.Canceled, purgatory.Stats{Canceled: 1}},
	} {
		t.Run(name, func(t *testing.T) {
			bubble(t, func(t *testing.T, p subject, w *wheel.Wheel) {
				var stats purgatory.Stats
				var timers int
				op := &probe{onComplete: func() { stats, timers = p.Stats(), w.Len() }}
				ticket := p.Watch(op, time.Second, "a", "b", "c", "d", "e")
				equal(t, "stats while parked", p.Stats(), purgatory.Stats{Waiting: 1, Keys: 5})
				equal(t, "done while parked", ticket.Done(), false)
				op.ready.Store(true)
				c.end(p, ticket)
				equal(t, "stats in Complete", stats, c.stats)
				equal(t, "timers in Complete", timers, 0)
				equal(t, "done", ticket.Done(), true)
				equal(t, "a late Force or Cancel", ticket.Force() || ticket.Cancel(), false)
				pass(time.Hour)
				op.want(t, c.outcome)
			})
		})
	}
}

func TestExpiryIsNeverEarlyAndAtMostATickLate(t *testing.T) {
	bubble(t, func(t *testing.T, p *purgatory.Purgatory[string], _ *wheel.Wheel) {
		op := new(probe)
		p.Watch(op, 200*time.Millisecond, "a")
		pass(200*time.Millisecond - 1)
		op.want(t)
		pass(tick)
		op.want(t, purgatory.Expired)
	})
}

func TestTimeoutOfZeroOrLessTriesOnceAndExpires(t *testing.T) {
	p, w := open[string](t)
	for _, timeout := range []time.Duration{0, -1, math.MinInt64} {
		unready, ready := new(probe), readyProbe()
		p.Watch(unready, timeout, "a")
		p.Watch(ready, timeout, "a")
		unready.want(t, purgatory.Expired)
		ready.want(t, purgatory.Satisfied)
	}
	wantEmpty(t, p, w)
}

func TestHugeTimeoutsNeverPass(t *testing.T) {
	bubble(t, func(t *testing.T, p *purgatory.Purgatory[string], w *wheel.Wheel) {
		pass(time.Hour)
		for _, timeout := range []time.Duration{never, never - 1} {
			op := new(probe)
			ticket := p.Watch(op, timeout, "a")
			pass(50 * 365 * 24 * time.Hour)
			op.want(t)
			equal(t, "forced", ticket.Force(), true)
		}
		wantEmpty(t, p, w)
	})
}

func TestZeroTicketIsFinished(t *testing.T) {
	var ticket purgatory.Ticket
	equal(t, "done", ticket.Done(), true)
	equal(t, "Force or Cancel", ticket.Force() || ticket.Cancel(), false)
}

func TestOldTicketsNeverTouchLaterOperations(t *testing.T) {
	p, _ := open[string](t)
	var old []purgatory.Ticket
	for range 200 {
		op := new(probe)
		ticket := p.Watch(op, time.Hour, "a")
		for _, stale := range old {
			equal(t, "an old ticket is inert", stale.Done() && !stale.Force() && !stale.Cancel(), true)
		}
		op.want(t)
		equal(t, "forced", ticket.Force(), true)
		old = append(old, ticket)
	}
}

func TestWatchAfterCloseTriesOnceAndCancels(t *testing.T) {
	p, w := open[string](t)
	p.Close()
	unready, ready := new(probe), readyProbe()
	equal(t, "done", p.Watch(unready, time.Hour, "a").Done(), true)
	p.Watch(ready, time.Hour, "a")
	unready.want(t, purgatory.Canceled)
	ready.want(t, purgatory.Satisfied)
	wantEmpty(t, p, w)
}

func TestOnAClosedWheelNothingExpiresButAllElseWorks(t *testing.T) {
	bubble(t, func(t *testing.T, p *purgatory.Purgatory[string], w *wheel.Wheel) {
		notified, forced, left := new(probe), new(probe), new(probe)
		p.Watch(notified, time.Second, "a")
		p.Watch(left, time.Second, "a")
		w.Close()
		ticket := p.Watch(forced, time.Second, "a")
		pass(time.Hour)
		notified.ready.Store(true)
		p.Notify("a")
		ticket.Force()
		p.Close()
		notified.want(t, purgatory.Satisfied)
		forced.want(t, purgatory.Forced)
		left.want(t, purgatory.Canceled)
		wantEmpty(t, p, w)
	})
}

func TestNilArgumentsAreNamed(t *testing.T) {
	p, _ := open[string](t)
	equal[any](t, "New", panicOf(func() { purgatory.New[int](nil) }), "purgatory: New called with a nil wheel")
	equal[any](t, "Watch", panicOf(func() { p.Watch(nil, 1) }), "purgatory: Watch called with a nil operation")
	equal[any](t, "Wait", panicOf(func() { _ = p.Wait(t.Context(), 1, nil) }), "purgatory: Wait called with a nil ready function")
	var unset context.Context
	equal[any](t, "Wait", panicOf(func() {
		_ = p.Wait(unset, 1, func() bool { return false })
	}), "purgatory: Wait called with a nil context")
}

func TestOutcomesHaveNames(t *testing.T) {
	for o, want := range []string{"Outcome(0)", "satisfied", "expired", "forced", "canceled", "Outcome(5)"} {
		equal(t, "name", purgatory.Outcome(o).String(), want)
	}
}

func TestListGivesOperationKeysAgeAndDeadlineOldestFirst(t *testing.T) {
	bubble(t, func(t *testing.T, p *purgatory.Purgatory[string], _ *wheel.Wheel) {
		pass(time.Minute)
		first, second, start := new(probe), new(probe), time.Now()
		p.Watch(first, time.Hour, "e", "b", "e", "a", "d", "c")
		pass(2 * time.Second)
		p.Watch(second, never)
		p.Watch(new(probe), time.Hour, "a").Force()
		pass(3 * time.Second)

		list := p.List()
		equal(t, "listed", len(list), 2)
		equal[purgatory.Operation](t, "operation", list[0].Operation, first)
		equal(t, "keys", slices.Equal(list[0].Keys, []string{"e", "b", "a", "d", "c"}), true)
		equal(t, "age", list[0].Age, 5*time.Second)
		equal(t, "deadline", list[0].Deadline.Sub(start), time.Hour)
		equal[purgatory.Operation](t, "operation", list[1].Operation, second)
		equal(t, "keys", len(list[1].Keys), 0)
		equal(t, "age", list[1].Age, 3*time.Second)
		equal(t, "no deadline", list[1].Deadline.IsZero(), true)
	})
}

func TestOperationsParkedTogetherEachExpireAtTheirOwnDeadline(t *testing.T) {
	bubble(t, func(t *testing.T, p *purgatory.Purgatory[string], w *wheel.Wheel) {
		const count = 100
		began := time.Now()
		for _, i := range rand.New(rand.NewPCG(1, 2)).Perm(count) {
			timeout := time.Duration(1+i/2) * time.Second
			ticket := p.Watch(purgatory.Func(func() bool { return false }, func(o purgatory.Outcome) {
				if o == purgatory.Expired {
					equal(t, "time waited", time.Since(began), timeout)
				}
			}), timeout)
			if i%3 == 0 {
				ticket.Force()
			}
		}
		pass(time.Minute)
		equal(t, "stats", p.Stats(), purgatory.Stats{Expired: 66, Forced: 34})
		wantEmpty(t, p, w)
	})
}
