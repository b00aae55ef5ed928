package commitlog

import "sync"

// A gate is a mutex to hold across I/O. Unlike sync.Mutex, waiting at it counts
// as blocked under testing/synctest, so time still passes in a test that stalls
// the disk. The zero gate is open.
type gate struct {
	mu   sync.Mutex
	free sync.Cond
	held bool
}

func (g *gate) enter() {
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.free.L == nil {
		g.free.L = &g.mu
	}
	for g.held {
		g.free.Wait()
	}
	g.held = true
}

func (g *gate) tryEnter() bool {
	g.mu.Lock()
	defer g.mu.Unlock()
	free := !g.held
	g.held = true
	return free
}

func (g *gate) leave() {
	g.mu.Lock()
	g.held = false
	g.mu.Unlock()
	g.free.Signal()
}
