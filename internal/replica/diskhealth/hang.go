package diskhealth

import (
	"sync"
	"sync/atomic"

	"github.com/pawlmq/pawl/wheel"
)

// hangTicks is how many ticks an operation may take before the disk counts as hung.
// Together they last as long as a lease.
const hangTicks = 12

// A hangWatch finds a disk that has stopped answering. It counts the operations under
// way by the tick in which they began, so that each costs two atomic additions, and it
// has a timer only while there are any.
type hangWatch struct {
	*Config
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

// An Operation is a use of the disk that is being timed.
type Operation struct{ pending *atomic.Int32 }

// End says that the disk has answered.
func (o Operation) End() { o.pending.Add(-1) }

// Begin starts to time an operation that a request or a follower's fetch waits for.
func (m *Monitor) Begin() Operation {
	w := &m.hangs
	pending := &w.pending[w.tick.Load()]
	pending.Add(1)
	w.startTicking()
	return Operation{pending}
}

func (w *hangWatch) startTicking() {
	if !w.ticking.Load() && !w.ticking.Swap(true) && w.Context.Err() == nil {
		w.Wheel.Start(&w.timer, w.Settings.Broker().Cluster.SessionTimeout/hangTicks, w)
	}
}

// Hung returns a channel that is closed once the disk counts as hung.
func (m *Monitor) Hung() <-chan struct{} {
	m.hangs.mu.Lock()
	defer m.hangs.mu.Unlock()
	return m.hangs.hung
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
		w.SetUnfit(causeHung, true)
		w.Logger.Error("the disk does not answer, so this node hands over what others can lead",
			"waited", w.Settings.Broker().Cluster.SessionTimeout)
	case ticks == 0 && was:
		w.hung = make(chan struct{})
		w.SetUnfit(causeHung, false)
		w.Logger.Info("the disk answers again")
	}
	w.recoveryTicks = ticks
}
