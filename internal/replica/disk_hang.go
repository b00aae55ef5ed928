package replica

import (
	"sync"
	"sync/atomic"

	"github.com/pawlmq/pawl/internal/cluster/meta"
	"github.com/pawlmq/pawl/wheel"
)

// hangTicks is how many ticks an operation may take before the disk counts as hung.
// Together they last as long as a lease.
const hangTicks = 12

// A hangWatch finds a disk that has stopped answering. It counts the operations under
// way by the tick in which they began, so that one costs two atomic additions, and it
// has a timer only while there are any.
type hangWatch struct {
	m       *Manager
	timer   wheel.Timer
	ticking atomic.Bool
	tick    atomic.Uint32
	pending [hangTicks + 1]atomic.Int32

	mu sync.Mutex
	// hung is closed while the disk counts as hung, and is replaced afterwards.
	hung chan struct{}
	// recoveryTicks is how many ticks must yet pass with no operation overdue, before the
	// disk counts as healthy again.
	recoveryTicks int
}

// A diskOperation is one that a hangWatch is timing.
type diskOperation struct{ pending *atomic.Int32 }

func (o diskOperation) end() { o.pending.Add(-1) }

// begin is for an operation that a request or a follower's fetch waits for.
func (w *hangWatch) begin() diskOperation {
	pending := &w.pending[w.tick.Load()]
	pending.Add(1)
	w.startTicking()
	return diskOperation{pending}
}

func (w *hangWatch) startTicking() {
	if !w.ticking.Load() && !w.ticking.Swap(true) && w.m.ctx.Err() == nil {
		w.m.Wheel.Start(&w.timer, w.m.Settings.Broker().Cluster.SessionTimeout/hangTicks, w)
	}
}

// whenHung returns a channel that is closed once the disk counts as hung.
func (w *hangWatch) whenHung() <-chan struct{} {
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.hung
}

// Expire is one tick.
func (w *hangWatch) Expire() {
	w.mu.Lock()
	defer w.mu.Unlock()
	oldest := (w.tick.Load() + 1) % uint32(len(w.pending))
	if w.pending[oldest].Load() > 0 {
		w.setRecoveryTicks(len(w.pending))
	} else {
		w.tick.Store(oldest)
		w.setRecoveryTicks(max(w.recoveryTicks-1, 0))
	}
	w.ticking.Store(false) // before looking, so that an operation that begins now is not missed
	for i := range w.pending {
		if w.recoveryTicks > 0 || w.pending[i].Load() > 0 {
			w.startTicking()
		}
	}
}

func (w *hangWatch) setRecoveryTicks(ticks int) {
	switch was := w.recoveryTicks > 0; {
	case ticks > 0 && !was:
		close(w.hung)
		w.m.Health.SetUnfit(causeHung, true)
		w.m.Logger.Error("the disk does not answer, so this node hands over what others can lead",
			"waited", w.m.Settings.Broker().Cluster.SessionTimeout)
	case ticks == 0 && was:
		w.hung = make(chan struct{})
		w.m.Health.SetUnfit(causeHung, false)
		w.m.Logger.Info("the disk answers again")
	}
	w.recoveryTicks = ticks
}

// DiskHung reports whether the disk has stopped answering.
func (m *Manager) DiskHung() bool {
	select {
	case <-m.hangs.whenHung():
		return true
	default:
		return false
	}
}

// awaitBriefly runs job, and waits for it only while the disk answers, and for no longer
// than a lease lasts. The job goes on in the background afterwards.
func (m *Manager) awaitBriefly(job func()) {
	patience, cancel := m.Wheel.WithTimeout(m.ctx, m.Settings.Broker().Cluster.SessionTimeout)
	defer cancel()
	done := make(chan struct{})
	m.background.Go(func() {
		defer close(done)
		job()
	})
	select {
	case <-done:
	case <-patience.Done():
	case <-m.hangs.whenHung():
	}
}

// takeAppending takes p.appending, unless its holder is stuck on the disk.
func (p *Partition) takeAppending() bool {
	return p.appending.TryLock() || p.appending.LockUnless(p.manager.hangs.whenHung())
}

// betweenAppends calls change while nothing is being written to the log. The metadata
// must not wait for a hung disk. So if a write is stuck, change is called at once with
// false, and the partition is stalled: it neither leads nor follows until the write ends.
func (p *Partition) betweenAppends(change func(exclusive bool)) {
	if !p.takeAppending() {
		change(false)
		p.stall()
		return
	}
	defer p.appending.Unlock()
	change(true)
	p.deposeGuards()
}

func (p *Partition) stall() {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.stalled {
		return
	}
	p.stalled = true
	p.manager.background.Go(func() {
		p.appending.Lock()
		p.deposeGuards()
		p.mu.Lock()
		p.stalled = false
		p.mu.Unlock()
		p.appending.Unlock()
		p.manager.followAgain()
	})
}

// followAgain gives every partition the role that it should have. Calls that come
// while one waits for its turn share that.
func (m *Manager) followAgain() {
	if !m.followPending.Swap(true) {
		m.Cluster.Inspect(func() {
			m.followPending.Store(false)
			m.follow(meta.Delta{Nodes: true})
		})
	}
}
