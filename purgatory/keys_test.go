package purgatory_test

import (
	"math"
	"slices"
	"testing"
	"time"

	"github.com/pawlmq/pawl/purgatory"
	"github.com/pawlmq/pawl/wheel"
)

func TestOperationWithoutKeysEndsByTimeoutTicketOrClose(t *testing.T) {
	bubble(t, func(t *testing.T, p *purgatory.Purgatory[string], w *wheel.Wheel) {
		expired, forced, left := new(probe), new(probe), new(probe)
		p.Watch(expired, time.Second)
		ticket := p.Watch(forced, time.Hour)
		p.Watch(left, never)
		left.ready.Store(true)
		equal(t, "reached through the zero key", p.Notify("")+p.CancelKey(""), 0)
		equal(t, "stats", p.Stats(), purgatory.Stats{Waiting: 3})
		pass(time.Minute)
		ticket.Force()
		p.Close()
		expired.want(t, purgatory.Expired)
		forced.want(t, purgatory.Forced)
		left.want(t, purgatory.Canceled)
		wantEmpty(t, p, w)
	})
}

func TestRepeatedKeyCountsOnce(t *testing.T) {
	for _, distinct := range []int{1, 2, 8, 9, 10_000} {
		p, w := open[int](t)
		keys := make([]int, 2*distinct)
		for i := range keys {
			keys[i] = i % distinct
		}
		given := slices.Clone(keys)
		op := new(probe)
		p.Watch(op, time.Hour, keys...)
		equal(t, "the caller's slice is unchanged", slices.Equal(keys, given), true)
		clear(keys)
		equal(t, "keys", p.Stats().Keys, distinct)
		equal(t, "listed keys", slices.Equal(p.List()[0].Keys, given[:distinct]), true)
		before := op.checks.Load()
		for key := range distinct {
			p.Notify(key)
		}
		equal(t, "checks", int(op.checks.Load()-before), distinct)
		equal(t, "canceled", p.CancelKey(distinct-1), 1)
		wantEmpty(t, p, w)
	}
}

// Integers are hashed by value alone, so those of different types collide.
func TestKeysWithTheSameHashStayApart(t *testing.T) {
	const n = 2000
	p, w := open[any](t)
	op := new(idle)
	for i := range n {
		keys := []any{i, int64(i), uint64(i)}
		for range 1 + i%2 {
			for _, key := range keys {
				p.Watch(op, never, key)
			}
		}
		p.Watch(op, never, keys...).Force()
	}
	equal(t, "keys", p.Stats().Keys, 3*n)
	for i := range n {
		keys := []any{i, int64(i), uint64(i)}
		for j := range keys {
			equal(t, "canceled", p.CancelKey(keys[(i+j)%3]), 1+i%2)
		}
	}
	wantEmpty(t, p, w)
}

func TestNaNKeyMatchesNothingAndLeaksNothing(t *testing.T) {
	p, w := open[float64](t)
	for _, nans := range []int{1, 40} {
		only, mixed := new(probe), new(probe)
		keys := slices.Repeat([]float64{math.NaN()}, nans)
		ticket := p.Watch(only, time.Hour, keys...)
		p.Watch(mixed, time.Hour, append(keys, 0)...)
		only.ready.Store(true)
		mixed.ready.Store(true)
		equal(t, "keys", p.Stats().Keys, 1)
		equal(t, "completed through NaN", p.Notify(math.NaN())+p.CancelKey(math.NaN()), 0)
		equal(t, "completed through minus zero", p.Notify(math.Copysign(0, -1)), 1)
		equal(t, "forced", ticket.Force(), true)
		wantEmpty(t, p, w)
	}
}

func TestInterfaceKeysCompareByTypeAndValue(t *testing.T) {
	p, w := open[any](t)
	keys := []any{nil, 1, int64(1), "1", [2]int{1, 1}, new(int), new(int)}
	for _, key := range keys {
		p.Watch(new(probe), time.Hour, key)
	}
	for _, key := range keys {
		equal(t, "canceled", p.CancelKey(key), 1)
	}
	wantEmpty(t, p, w)
}

func TestUnhashableKeyPanicsBeforeAnyEffect(t *testing.T) {
	p, w := open[any](t)
	op := new(probe)
	equal(t, "Watch panics", panicOf(func() { p.Watch(op, time.Hour, "a", []int{1}) }) != nil, true)
	equal(t, "Notify panics", panicOf(func() { p.Notify([]int{1}) }) != nil, true)
	equal(t, "checks", op.checks.Load(), 0)
	op.want(t)
	wantEmpty(t, p, w)
}
