package workload

import (
	"fmt"
	"runtime"
	"time"

	"github.com/pawlmq/pawl/purgatory"
	"github.com/pawlmq/pawl/wheel"
)

// A flag is an operation that can finish once it is raised. Only one goroutine
// may use it.
type flag struct {
	raised    bool
	completed *countdown
}

func (f *flag) Ready() bool { return f.raised }

func (f *flag) Complete(purgatory.Outcome) {
	if f.completed != nil {
		f.completed.tick()
	}
}

func newPurgatory() (p *purgatory.Purgatory[int], closeBoth func()) {
	w := wheel.New()
	p = purgatory.New[int](w)
	return p, func() {
		p.Close()
		w.Close()
	}
}

// waiting parks Size requests, measures their memory, and completes them all.
func waiting(j Job) (Figures, error) {
	runtime.GC()
	empty, r, completed := heldBytes(), newRandom(0), newCountdown(j.Size)
	var parkAll, releaseAll func()
	var err error
	switch j.Contender {
	case "pawl":
		p, closeBoth := newPurgatory()
		defer closeBoth()
		tickets := make([]purgatory.Ticket, j.Size)
		parkAll = func() {
			for i := range tickets {
				keys := threeKeys(&r, keySpace)
				tickets[i] = p.Watch(&flag{completed: completed}, r.longDelay(), keys[:]...)
			}
		}
		releaseAll = func() {
			for i := range tickets {
				tickets[i].Force()
			}
		}
	case "goroutines":
		signals, parked := make([]chan struct{}, j.Size), newCountdown(j.Size)
		parkAll = func() {
			for i := range signals {
				signals[i] = make(chan struct{})
				go waitTheUsualWay(signals[i], r.longDelay(), parked, completed)
			}
			err = parked.wait()
		}
		releaseAll = func() {
			for _, signal := range signals {
				close(signal)
			}
		}
	default:
		return nil, j.unknownContender()
	}

	ns := cost(parkAll)
	if err != nil {
		return nil, err
	}
	bytes := heldBytes() - empty
	ns += cost(func() {
		releaseAll()
		err = completed.wait()
	})
	return Figures{"request_ns": ns / float64(j.Size), "request_bytes": bytes / float64(j.Size)}, err
}

// waitTheUsualWay waits with a goroutine, a channel and a timer. It omits the index from keys to waiters that
// a real server would need.
func waitTheUsualWay(signal <-chan struct{}, timeout time.Duration, parked, completed *countdown) {
	t := time.NewTimer(timeout)
	parked.tick()
	select {
	case <-signal:
		t.Stop()
	case <-t.C:
	}
	completed.tick()
}

// allocations counts exactly, which the runtime's cheaper gauges do not.
func allocations(work func()) float64 {
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	work()
	runtime.ReadMemStats(&after)
	return float64(after.Mallocs - before.Mallocs)
}

// purgatoryCalls measures a Watch of three keys, and a Notify of a key that nobody watches, with Size
// operations waiting.
func purgatoryCalls(j Job) (Figures, error) {
	if j.Contender != "pawl" {
		return nil, j.unknownContender()
	}
	p, closeBoth := newPurgatory()
	defer closeBoth()
	r := newRandom(0)
	ops, tickets := make([]flag, 2*j.Size), make([]purgatory.Ticket, j.Size)
	var keys [3]int
	watch := func(ops []flag) {
		for i := range tickets {
			keys = threeKeys(&r, keySpace)
			tickets[i] = p.Watch(&ops[i], r.longDelay(), keys[:]...)
		}
	}
	watch(ops[j.Size:]) // these stay

	// Only the watches are timed: with the cancels, Notify would look cheaper.
	const rounds = 50
	var watchCPU time.Duration
	var watchAllocs float64
	for range rounds {
		watchAllocs += allocations(func() {
			begin := processCPU()
			watch(ops)
			watchCPU += processCPU() - begin
		})
		for i := range tickets {
			tickets[i].Cancel()
		}
	}

	notifies := loop(func(_, _, _ int) func() {
		return func() {
			for k := range batch {
				p.Notify(keySpace + k)
			}
		}
	})
	notifies.warm(j, 1)
	step := notifies(0, 0, 0)
	notifyAllocs := allocations(func() {
		for range 1000 {
			step()
		}
	})
	return Figures{
		"watch_ns":      float64(watchCPU) / float64(rounds*j.Size),
		"watch_allocs":  watchAllocs / float64(rounds*j.Size),
		"notify_ns":     notifies.costPerOp(j, 1),
		"notify_allocs": notifyAllocs / (1000 * batch),
	}, nil
}

// completeAmongWatchers parks an operation on a key of its own and two shared
// ones, and completes it through its own. Size operations wait in either case,
// so that only the number on the shared keys differs.
func completeAmongWatchers(j Job) (Figures, error) {
	const own, sharedA, sharedB, elsewhereA, elsewhereB = 0, 1, 2, 3, 4
	sharing, ok := map[string]int{"pawl-quiet-keys": 10, "pawl-crowded-keys": j.Size}[j.Contender]
	if !ok {
		return nil, j.unknownContender()
	}
	p, closeBoth := newPurgatory()
	defer closeBoth()
	r, crowd := newRandom(0), make([]flag, j.Size)
	for i := range crowd {
		if i < sharing {
			p.Watch(&crowd[i], r.longDelay(), sharedA, sharedB)
		} else {
			p.Watch(&crowd[i], r.longDelay(), elsewhereA, elsewhereB)
		}
	}
	missed := 0
	l := loop(func(_, _, _ int) func() {
		op := new(flag)
		return func() {
			for range batch {
				op.raised = false
				p.Watch(op, time.Minute, own, sharedA, sharedB)
				op.raised = true
				missed += 1 - p.Notify(own)
			}
		}
	})
	l.warm(j, 1)
	ns := l.costPerOp(j, 1)
	if missed != 0 {
		return nil, fmt.Errorf("%d operations were not completed by their Notify", missed)
	}
	return Figures{"one_ns": ns}, nil
}
