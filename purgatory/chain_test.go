package purgatory_test

import (
	"runtime"
	"sync"
	"testing"
	"time"

	"github.com/pawlmq/pawl/purgatory"
)

const chainLinks = 20_000

// chain counts links without a lock, so that the race detector objects if one
// runs on another goroutine.
type chain struct {
	links   int
	tooDeep bool
}

// link counts one, and reports whether the chain should go on.
func (c *chain) link() bool {
	c.links++
	if c.links%500 == 0 && runtime.Callers(30_000, make([]uintptr, 1)) > 0 {
		c.tooDeep = true
	}
	return c.links < chainLinks
}

func (c *chain) want(t *testing.T) {
	t.Helper()
	if *c != (chain{links: chainLinks}) {
		t.Errorf("when the outermost call returned: %+v, want %d links on a shallow stack", *c, chainLinks)
	}
}

// below calls f under so many more frames.
func below(frames int, f func()) {
	if frames == 0 {
		f()
		return
	}
	below(frames-1, f)
}

func TestChainsOfAnyLengthRunOnABoundedStack(t *testing.T) {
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
		func(_ int, next *probe) { below(20, func() { p.Watch(next, 0) }) },
		func(key int, next *probe) { // through a second purgatory
			viaNotify(other, key, &probe{onComplete: func() { viaNotify(p, key, next) }})
		},
	}
	var wg sync.WaitGroup
	for key, step := range steps {
		wg.Go(func() {
			var c chain
			var next func()
			next = func() {
				if c.link() {
					step(key, &probe{onComplete: next})
				}
			}
			next()
			c.want(t)
		})
	}
	wg.Wait()
	wantEmpty(t, p, w)
}

func TestWaitWorksAtEveryDepthOfAChain(t *testing.T) {
	p, _ := open[int](t)
	var c chain
	var next func()
	next = func() {
		equal(t, "Wait", p.Wait(t.Context(), time.Hour, func() bool { return true }), nil)
		if c.link() {
			p.Watch(&probe{onComplete: next}, 0)
		}
	}
	next()
	c.want(t)
}

func TestPanicDeepInAChainLosesNoCompletion(t *testing.T) {
	p, _ := open[int](t)
	links := 0
	var next func()
	next = func() {
		if links++; links < 1000 {
			p.Watch(&probe{onComplete: next}, 0)
			panic("boom")
		}
	}
	equal[any](t, "panic", panicOf(next), "boom")
	equal(t, "links", links, 1000)
}

func TestChainStartedWhileAnotherPanicsRunsOnABoundedStack(t *testing.T) {
	p, _ := open[int](t)
	var first, second chain
	var next, doomed func()
	next = func() {
		if second.link() {
			p.Watch(&probe{onComplete: next}, 0)
		}
	}
	doomed = func() {
		if first.link(); first.links == 1000 {
			panic("boom")
		}
		p.Watch(&probe{onComplete: doomed}, 0)
	}
	equal[any](t, "panic", panicOf(func() {
		defer next()
		doomed()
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
