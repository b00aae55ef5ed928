package purgatory_test

import (
	"math/rand/v2"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/pawlmq/pawl/purgatory"
)

// modeled is an operation as a plain slice of them would hold it.
type modeled struct {
	probe
	ticket   purgatory.Ticket
	keys     []int
	deadline time.Time
}

func TestRandomCallsAgreeWithASliceOfOperations(t *testing.T) {
	for seed, keySpace := range []int{1, 5, 60, 5000} {
		synctest.Test(t, func(t *testing.T) {
			t.Logf("seed %d", seed)
			runModel(t, rand.New(rand.NewPCG(uint64(seed), 0)), keySpace)
		})
	}
}

func runModel(t *testing.T, r *rand.Rand, keySpace int) {
	p, w := open[int](t)
	var waiting []*modeled
	// end checks that just the matching operations have ended, and counts them.
	end := func(o purgatory.Outcome, match func(*modeled) bool) int {
		before := len(waiting)
		waiting = slices.DeleteFunc(waiting, func(m *modeled) bool {
			ended := match(m)
			if ended {
				m.want(t, o)
			} else if m.ticket.Done() {
				t.Fatalf("the operation on %v ended without cause", m.keys)
			}
			return ended
		})
		return before - len(waiting)
	}
	for step := range 6000 {
		key := r.IntN(keySpace)
		switch dice := r.IntN(100); {
		case dice < 55 || len(waiting) == 0:
			timeout := time.Duration(1+r.IntN(100)) * time.Second
			m := &modeled{deadline: time.Now().Add(timeout)}
			for range r.IntN(1 << r.IntN(6)) {
				m.keys = append(m.keys, r.IntN(keySpace))
			}
			m.ticket = p.Watch(m, timeout, m.keys...)
			waiting = append(waiting, m)
		case dice < 70:
			waiting[r.IntN(len(waiting))].ready.Store(true)
		case dice < 80:
			equal(t, "Notify", p.Notify(key), end(purgatory.Satisfied, func(m *modeled) bool {
				return m.ready.Load() && slices.Contains(m.keys, key)
			}))
		case dice < 98:
			chosen := waiting[r.IntN(len(waiting))]
			equal(t, "Force", chosen.ticket.Force(), true)
			end(purgatory.Forced, func(m *modeled) bool { return m == chosen })
		case dice < 99:
			equal(t, "CancelKey", p.CancelKey(key), end(purgatory.Canceled, func(m *modeled) bool {
				return slices.Contains(m.keys, key)
			}))
		default:
			// The odd ticks keep every deadline clear of the present.
			pass(5*time.Second + 2*tick)
			end(purgatory.Expired, func(m *modeled) bool { return m.deadline.Before(time.Now()) })
		}
		if step%50 == 0 {
			keys := make(map[int]bool)
			for _, m := range waiting {
				for _, key := range m.keys {
					keys[key] = true
				}
			}
			equal(t, "keys", p.Stats().Keys, len(keys))
			equal(t, "waiting", p.Stats().Waiting, len(waiting))
			equal(t, "listed", len(p.List()), len(waiting))
			// Operations that are due in the same tick may share a timer.
			equal(t, "whether the timers suit them", w.Len() >= min(len(waiting), 1) && w.Len() <= len(waiting), true)
		}
	}
	p.Close()
	end(purgatory.Canceled, func(*modeled) bool { return true })
	wantEmpty(t, p, w)
}
