// Package worker has the two shapes of background work in a node. Both have goroutines only while
// there is something to do. It also has the helpers Each and Sleep. It imports nothing of Pawl.
package worker

import "sync"

// A Pool runs jobs in the order given, on a bounded number of goroutines.
type Pool struct {
	limit   int
	running sync.WaitGroup

	mu      sync.Mutex
	queue   []func()
	workers int
	closed  bool
}

// NewPool returns a Pool that runs at most limit jobs at once.
func NewPool(limit int) *Pool { return &Pool{limit: limit} }

// Submit queues a job without blocking. After Close it drops the job, and reports false.
func (p *Pool) Submit(job func()) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.submit(job)
}

func (p *Pool) submit(job func()) bool {
	if p.closed {
		return false
	}
	p.queue = append(p.queue, job)
	if p.workers < p.limit {
		p.workers++
		p.running.Go(p.work)
	}
	return true
}

func (p *Pool) work() {
	p.mu.Lock()
	defer p.mu.Unlock()
	for len(p.queue) > 0 {
		job := p.queue[0]
		p.queue[0], p.queue = nil, p.queue[1:]
		p.mu.Unlock()
		job()
		p.mu.Lock()
	}
	p.workers--
}

// Close refuses further jobs, and waits for those that were accepted.
func (p *Pool) Close() {
	p.mu.Lock()
	p.closed = true
	p.mu.Unlock()
	p.running.Wait()
}

// A Coalescer runs one function, never twice at once. All the wakes that come before a
// run begins share that run, so the function should take all the work that it finds.
type Coalescer struct {
	pool Pool
	run  func()
}

// NewCoalescer returns a Coalescer of run.
func NewCoalescer(run func()) *Coalescer { return &Coalescer{pool: Pool{limit: 1}, run: run} }

// Wake makes sure that a run begins from now on, without blocking. After Close it
// reports false.
func (c *Coalescer) Wake() bool {
	c.pool.mu.Lock()
	defer c.pool.mu.Unlock()
	if len(c.pool.queue) > 0 {
		return !c.pool.closed
	}
	return c.pool.submit(c.run)
}

// Close refuses further wakes, and waits for the runs that earlier ones asked for.
func (c *Coalescer) Close() { c.pool.Close() }
