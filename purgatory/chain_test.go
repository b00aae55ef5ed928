package purgatory_test

import (
	"runtime"
	"runtime/debug"
	"sync"
	"testing"
	"time"

	"github.com/pawlmq/pawl/purgatory"
)

const (
	chainLinks = 50_000
	// maxFrames is a stack depth that only one in 10¹⁰ goroutines reaches, if each link of a chain takes 17
	// frames, as the longest here does.
	maxFrames = 100_000
)

// chain counts links without a lock, so that the race detector objects unless each
// happens before the next, and the last before the outermost call returns.
type chain struct {
	links   int
	tooDeep bool
}

// run makes a link, in which step must cause the next operation to complete.
func (c *chain) run(step func(next *probe)) {
	c.links++
	if c.links%1000 == 0 {
		c.tooDeep = c.tooDeep || runtime.Callers(maxFrames, make([]uintptr, 1)) > 0
	}
	if c.links < chainLinks {
		step(&probe{onComplete: func() { c.run(step) }})
	}
}

func (c *chain) want(t *testing.T) {
	t.Helper()
	if c.links != chainLinks || c.tooDeep {
		t.Errorf("when the outermost call returned: %+v, want %d links on shallow stacks", *c, chainLinks)
	}
}

// below calls f with that many more frames on the stack.
func below(frames int, f func()) {
	if frames == 0 {
		f()
		return
	}
	below(frames-1, f)
}

func TestChainsOfAnyLengthRunOnBoundedStacks(t *testing.T) {
	p, w := open[int](t)
	other, _ := open[int](t)
	viaNotify := func(p *purgatory.Purgatory[int], key int, next *probe) {
		p.Watch(next, time.Hour, key)
		next.ready.Store(true)
		p.Notify(key)
	}
	steps := []func(key int, next *probe){
		func(key int, next *probe) { viaNotify(p, key, next) },
		func(key int, next *probe) { p.Watch(next, 0, key) },
		func(key int, next *probe) { p.Watch(next, time.Hour, key).Force() },
		func(key int, next *probe) { // each link also completes a leaf
			p.Watch(readyProbe(), 0)
			viaNotify(p, key, next)
		},
		func(_ int, next *probe) { below(12, func() { p.Watch(next, 0) }) },
		func(key int, next *probe) { // through a second purgatory
			viaNotify(other, key, &probe{onComplete: func() { viaNotify(p, key, next) }})
		},
	}
	var wg sync.WaitGroup
	for key, step := range steps {
		wg.Go(func() {
			var c chain
			c.run(func(next *probe) { step(key, next) })
			c.want(t)
		})
	}
	wg.Wait()
	wantEmpty(t, p, w)
}

func TestAChainOfAMillionCompletionsEnds(t *testing.T) {
	defer debug.SetMaxStack(debug.SetMaxStack(32 << 20)) // on one stack it would need far more
	p, w := open[int](t)
	const count = 1_000_000
	released := -1
	for key := range count {
		p.Watch(purgatory.Func(func() bool { return released >= key }, func(purgatory.Outcome) {
			released++
			p.Notify(key + 1)
		}), time.Hour, key)
	}
	released = 0
	p.Notify(0)
	equal(t, "completed when the first Notify returned", released, count)
	wantEmpty(t, p, w)
}

func TestGoexitDeepInAChainEndsTheOutermostGoroutine(t *testing.T) {
	p, _ := open[int](t)
	var c chain
	var returned bool
	var wg sync.WaitGroup
	wg.Go(func() {
		c.run(func(next *probe) {
			if c.links == 5000 {
				runtime.Goexit()
			}
			p.Watch(next, 0)
		})
		returned = true
	})
	wg.Wait()
	equal(t, "whether it went on", returned, false)
}

func TestWaitWorksAtEveryDepthOfAChain(t *testing.T) {
	p, _ := open[int](t)
	var c chain
	c.run(func(next *probe) {
		equal(t, "Wait", p.Wait(t.Context(), time.Hour, func() bool { return true }), nil)
		p.Watch(next, 0)
	})
	c.want(t)
}

func TestPanicDeepInAChainLosesNoCompletion(t *testing.T) {
	p, _ := open[int](t)
	links := 0
	var next func()
	next = func() {
		links++
		if links < 1000 {
			p.Watch(&probe{onComplete: next}, 0)
			panic("boom")
		}
	}
	equal[any](t, "panic", panicOf(next), "boom")
	equal(t, "links", links, 1000)
}

func TestChainStartedWhileAnotherPanicsRunsOnBoundedStacks(t *testing.T) {
	p, _ := open[int](t)
	var first, second chain
	equal[any](t, "panic", panicOf(func() {
		defer second.run(func(next *probe) { p.Watch(next, 0) })
		first.run(func(next *probe) {
			if first.links == 1000 {
				panic("boom")
			}
			p.Watch(next, 0)
		})
	}), "boom")
	second.want(t)
}

func TestCompleteThatWatchesItsKeyAgainIsLeftForTheNextNotify(t *testing.T) {
	p, _ := open[int](t)
	again := new(probe)
	op := &probe{onComplete: func() {
		p.Watch(again, time.Hour, 1)
		again.ready.Store(true)
	}}
	p.Watch(op, time.Hour, 1)
	op.ready.Store(true)
	equal(t, "completed by the first Notify", p.Notify(1), 1)
	again.want(t)
	equal(t, "completed by the second", p.Notify(1), 1)
}
