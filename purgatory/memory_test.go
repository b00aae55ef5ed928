package purgatory_test

import (
	"runtime"
	"testing"
	"time"
	"weak"

	"github.com/pawlmq/pawl/purgatory"
)

func TestFinishedOperationIsCollectableDespiteQuietKeysAndAKeptTicket(t *testing.T) {
	p, _ := open[string](t)
	p.Watch(new(probe), time.Hour, "quiet")
	payload := new([1 << 20]byte)
	gone := weak.Make(payload)
	op := &probe{onComplete: func() { payload[0]++ }}
	ticket := p.Watch(op, time.Hour, "busy", "quiet")
	p.Watch(new(probe), time.Hour, "quiet")
	runtime.GC()
	equal(t, "collected while parked", gone.Value() == nil, false)

	op.ready.Store(true)
	equal(t, "completed", p.Notify("busy"), 1)
	runtime.GC()
	equal(t, "collected", gone.Value() == nil, true)
	equal(t, "done", ticket.Done(), true)
}

func TestDroppedKeyIsCollectable(t *testing.T) {
	p, _ := open[*[1 << 10]byte](t)
	key := new([1 << 10]byte)
	gone := weak.Make(key)
	tickets := []purgatory.Ticket{p.Watch(new(probe), time.Hour, key), p.Watch(new(probe), time.Hour, key)}
	equal(t, "canceled", p.CancelKey(key), 2)
	runtime.GC()
	equal(t, "collected", gone.Value() == nil, true)
	runtime.KeepAlive(tickets)
}

func TestWatchOfThreeKeysAllocatesAtMostOnceAndAMissedNotifyNever(t *testing.T) {
	p, _ := open[int](t)
	p.Watch(new(idle), time.Hour, -7, -8, -9)
	op, key := new(idle), 0
	for name, watch := range map[string]func(){
		"shared keys": func() { p.Watch(op, time.Hour, -1, -2, -3) },
		"new keys":    func() { key += 3; p.Watch(op, time.Hour, key, key+1, key+2) },
		"as second":   func() { p.Watch(op, time.Hour, -7, -8, -9).Force() },
		"and Force":   func() { p.Watch(op, time.Hour, -4, -5, -6).Force() },
	} {
		if n := testing.AllocsPerRun(5000, watch); n > 1 {
			t.Errorf("%s: %v allocations for a Watch", name, n)
		}
	}
	equal(t, "allocations for Notify", testing.AllocsPerRun(5000, func() { key++; p.Notify(key + 3) }), 0)
}
