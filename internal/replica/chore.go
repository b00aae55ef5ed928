package replica

import (
	"context"
	"sync"
	"sync/atomic"
	"time"

	"github.com/pawlmq/pawl/wheel"
)

// minChoreDelay keeps a setting of zero from spinning.
const minChoreDelay = 10 * time.Millisecond

// chores owns the goroutines of a set of chores.
type chores struct {
	ctx   context.Context
	wheel *wheel.Wheel
	all   []*chore

	mu      sync.Mutex // orders the start of a chore against close
	running sync.WaitGroup
}

// A chore runs once, a while after it is armed, so that a node with nothing to do has no timer for it.
type chore struct {
	*chores
	delay func() time.Duration
	run   func() (again bool)

	armed atomic.Bool
	timer wheel.Timer
	busy  bool // guarded by mu
}

func (cs *chores) add(run func() (again bool), delay func() time.Duration) *chore {
	c := &chore{chores: cs, run: run, delay: delay}
	cs.all = append(cs.all, c)
	return c
}

// close comes after the end of the context.
func (cs *chores) close() {
	cs.mu.Lock()
	for _, c := range cs.all {
		c.timer.Stop()
	}
	cs.mu.Unlock()
	cs.running.Wait()
}

// arm has the chore run after its delay, unless it is already due to.
func (c *chore) arm() {
	if !c.armed.Load() && !c.armed.Swap(true) {
		c.reschedule()
	}
}

// reschedule starts an armed chore's delay again.
func (c *chore) reschedule() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.startTimer()
}

// startTimer does nothing during a run, which starts the timer when it ends.
func (c *chore) startTimer() {
	if c.armed.Load() && !c.busy && c.ctx.Err() == nil {
		c.wheel.Start(&c.timer, max(c.delay(), minChoreDelay), c)
	}
}

// Expire runs the chore.
func (c *chore) Expire() {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.busy || c.ctx.Err() != nil {
		return
	}
	c.busy = true
	c.armed.Store(false)
	c.running.Go(func() {
		if c.run() {
			c.armed.Store(true)
		}
		c.mu.Lock()
		defer c.mu.Unlock()
		c.busy = false
		c.startTimer()
	})
}
