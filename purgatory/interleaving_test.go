//go:build !race

package purgatory

import (
	"errors"
	"fmt"
	"iter"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/pawlmq/pawl/wheel"
)

// The tests here run the real code as coroutines, which give way at every call of
// step, and try each order in which those can be resumed. Nothing runs in parallel, so
// the race detector would only slow them down.

// An actor is one goroutine's part in a trial.
type actor struct {
	name string
	run  func(*trial)
}

func (a actor) String() string { return a.name }

var (
	watcher = actor{"Watch", func(t *trial) { t.ticket = t.purgatory.Watch(t, time.Hour, "key") }}
	others  = []actor{
		{"Force", func(t *trial) {
			if t.ticket.Force() {
				t.decided = append(t.decided, Forced)
			}
		}},
		{"CancelKey", func(t *trial) {
			if t.purgatory.CancelKey("key") > 0 {
				t.decided = append(t.decided, Canceled)
			}
		}},
		{"expiry", func(t *trial) {
			// Time stands still, so the deadline is brought forward.
			for page := range t.purgatory.directory.all() {
				if page.waiters[0].op == t && page.timer.Stop() {
					t.expired, t.mustEnd, page.deadline[0] = true, true, 0
					page.Expire()
				}
			}
		}},
		{"Close", func(t *trial) {
			t.mustEnd = true
			t.purgatory.Close()
		}},
		{"a change and Notify", func(t *trial) {
			t.ready, t.mustEnd = true, true
			t.purgatory.Notify("key")
		}},
		{"Notify", func(t *trial) { t.purgatory.Notify("key") }},
	}
)

// A trial is an operation, with what happened to it in one order of the actors' steps.
type trial struct {
	purgatory *Purgatory[string]
	ticket    Ticket
	giveWay   func() // nil unless an actor is running

	ready, expired, mustEnd bool
	checking, answeredTrue  bool
	decided                 []Outcome // by calls that say they decided it
	outcomes                []Outcome
	faults                  []error
}

func (t *trial) require(holds bool, fault string) {
	if !holds {
		t.faults = append(t.faults, errors.New(fault))
	}
}

func (t *trial) Ready() bool {
	t.require(!t.checking, "Ready overlaps itself")
	t.require(!t.answeredTrue && t.outcomes == nil, "Ready runs after the end")
	answer := t.ready
	t.checking = true
	step()
	t.checking, t.answeredTrue = false, answer
	return answer
}

// Complete parks a successor in the same page, which no actor but Close may reach.
func (t *trial) Complete(o Outcome) {
	t.require(!t.checking, "Complete overlaps Ready")
	t.outcomes = append(t.outcomes, o)
	giveWay, checks := t.giveWay, 0
	t.giveWay = nil
	t.purgatory.Watch(Func(
		func() bool {
			checks++
			t.require(checks <= 2, "the successor is checked")
			return false
		},
		func(o Outcome) { t.require(o == Canceled && t.purgatory.closed.Load(), "the successor is completed") },
	), never)
	t.giveWay = giveWay
}

func (t *trial) judge() error {
	t.require(!t.mustEnd || t.outcomes != nil, "it still waits")
	t.purgatory.Close()
	t.require(len(t.outcomes) == 1, "it is not completed exactly once")
	t.require(t.decided == nil || slices.Equal(t.decided, t.outcomes), "a call's answer is not the outcome")
	t.require(!slices.Contains(t.outcomes, Satisfied) || t.answeredTrue, "it is satisfied, though never ready")
	t.require(!slices.Contains(t.outcomes, Expired) || t.expired && !t.answeredTrue, "it expires wrongly")
	stats := t.purgatory.Stats()
	t.require(stats.Waiting == 0 && stats.Keys == 0, "something is left behind")
	return errors.Join(t.faults...)
}

// A choice records which of the unfinished actors took a step.
type choice struct{ taken, of int }

// play makes the given choices, and after them always chooses the first actor. It returns all the choices
// made.
func play(w *wheel.Wheel, rules func(state, event) state, cast []actor, choices []choice) ([]choice, error) {
	t := &trial{purgatory: New[string](w)}
	interleaving = &interleaver{after: rules, pause: func() {
		if giveWay := t.giveWay; giveWay != nil {
			giveWay()
			t.giveWay = giveWay
		}
	}}
	defer func() { interleaving = nil }()
	if cast[0].name != watcher.name {
		watcher.run(t)
	}
	var unfinished []func() (struct{}, bool)
	for _, a := range cast {
		resume, _ := iter.Pull(func(giveWay func(struct{}) bool) {
			first := true // what comes before an actor's first step is part of that step
			t.giveWay = func() {
				if !first {
					giveWay(struct{}{})
				}
				first = false
			}
			a.run(t)
		})
		unfinished = append(unfinished, resume)
	}
	for i := 0; len(unfinished) > 0; i++ {
		if i == len(choices) {
			choices = append(choices, choice{0, len(unfinished)})
		}
		if _, more := unfinished[choices[i].taken](); !more {
			unfinished = slices.Delete(unfinished, choices[i].taken, choices[i].taken+1)
		}
	}
	t.giveWay = nil
	return choices, t.judge()
}

// explore runs every order of every set of two or three actors, until one order shows a fault.
func explore(t *testing.T, rules func(state, event) state) (orders int, fault error) {
	var casts [][]actor
	for i, first := range others {
		casts = append(casts, []actor{watcher, first})
		for j, second := range others[i:] {
			casts = append(casts, []actor{first, second}, []actor{watcher, first, second})
			for _, third := range others[i+j:] {
				casts = append(casts, []actor{first, second, third})
			}
		}
	}
	slices.SortStableFunc(casts, func(a, b []actor) int { return len(a) - len(b) })
	synctest.Test(t, func(*testing.T) {
		w := wheel.New()
		defer w.Close()
		for _, cast := range casts {
			for choices := []choice{}; choices != nil; choices = nextOrder(choices) {
				orders++
				if choices, fault = play(w, rules, cast, choices); fault != nil {
					fault = fmt.Errorf("%v in the order %v: %w", cast, choices, fault)
					return
				}
			}
		}
	})
	return orders, fault
}

// nextOrder counts on like an odometer. It returns nil after the last order.
func nextOrder(choices []choice) []choice {
	for i, c := range slices.Backward(choices) {
		if c.taken+1 < c.of {
			choices[i].taken++
			return choices[:i+1]
		}
	}
	return nil
}

func TestEveryInterleavingKeepsThePromises(t *testing.T) {
	orders, fault := explore(t, state.after)
	if fault != nil {
		t.Fatal(fault)
	}
	t.Logf("%d orders", orders)
}

func TestTheInterleavingsFindPlantedBugs(t *testing.T) {
	// Each bug changes the effect of one event, on a waiter that has the given flags.
	for name, bug := range map[string]struct {
		event  event
		flags  state
		effect func(state) state
	}{
		"a notification during a check is dropped": {notified, busy, func(s state) state { return s }},
		"a check is not repeated": {
			answeredFalse, again, func(s state) state { return (s &^ again).after(answeredFalse) },
		},
		"a timeout during a check is dropped": {timedOut, busy, func(s state) state { return s }},
		"a timeout beats a true answer": {
			answeredTrue, fired, func(s state) state { return s.after(answeredFalse).after(answeredFalse) },
		},
		"Force does not wait for a check":    {forced, busy, func(s state) state { return s.after(forced) &^ busy }},
		"Force changes an outcome":           {forced, busy, func(s state) state { return s&^outcomeBits | state(Forced) }},
		"a cancel during a check is dropped": {canceled, busy, func(s state) state { return s }},
		"a true answer changes an outcome": {
			answeredTrue, busy, func(s state) state { return (s &^ outcomeBits).after(answeredTrue) },
		},
	} {
		t.Run(name, func(t *testing.T) {
			_, fault := explore(t, func(s state, e event) state {
				if e == bug.event && s&bug.flags == bug.flags {
					return bug.effect(s)
				}
				return s.after(e)
			})
			if fault == nil {
				t.Fatal("no order shows it")
			}
			t.Log(fault)
		})
	}
}
