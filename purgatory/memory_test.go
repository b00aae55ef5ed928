package purgatory_test

import (
	"runtime"
	"slices"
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

func TestMemoryReturnsAfterABurst(t *testing.T) {
	const burst = 200_000
	heap := func() int64 {
		runtime.GC() // once, which leaves in the pools what steady traffic would
		var stats runtime.MemStats
		runtime.ReadMemStats(&stats)
		return int64(stats.HeapAlloc)
	}
	p, _ := open[int](t)
	op := new(idle)
	p.Watch(op, time.Hour, -1) // outlasts the burst
	before := heap()
	tickets := make([]purgatory.Ticket, burst)
	for i := range tickets {
		tickets[i] = p.Watch(op, time.Hour, i, -1)
	}
	during := heap() - before
	p.Notify(-1)
	for _, ticket := range tickets {
		ticket.Force()
	}
	if after := heap() - before; after > during/20 {
		t.Errorf("%d bytes are left of the %d that the burst took", after, during)
	}
	equal(t, "keys", p.Stats().Keys, 1)
}

func TestKeysOfABurstAreDroppedThoughSomeOfItsOperationsStay(t *testing.T) {
	const burst, oneIn = 20_000, 20
	p, _ := open[*[64]byte](t)
	var finishing []purgatory.Ticket
	var keys []weak.Pointer[[64]byte]
	for i := range burst {
		first, second := new([64]byte), new([64]byte)
		ticket := p.Watch(new(idle), time.Hour, first, second)
		if i%oneIn != 0 {
			finishing, keys = append(finishing, ticket), append(keys, weak.Make(first))
		}
	}
	for _, ticket := range finishing {
		ticket.Force()
	}
	runtime.GC()
	keys = slices.DeleteFunc(keys, func(key weak.Pointer[[64]byte]) bool { return key.Value() == nil })
	if len(keys) > len(finishing)/3 {
		t.Errorf("the keys of %d of %d finished operations are kept", len(keys), len(finishing))
	}
	equal(t, "waiting", p.Stats().Waiting, burst/oneIn)
}

func TestOperationsWithoutKeysHelpToDropStaleKeys(t *testing.T) {
	p, _ := open[*[64]byte](t)
	p.Watch(new(idle), time.Hour, new([64]byte), new([64]byte))
	key := new([64]byte)
	gone := weak.Make(key)
	p.Watch(new(idle), time.Hour, key).Force()
	for range 1000 {
		p.Watch(new(idle), time.Hour).Force()
	}
	runtime.GC()
	equal(t, "collected", gone.Value() == nil, true)
}
