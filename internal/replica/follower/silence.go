package follower

import (
	"context"
	"sync"
	"time"

	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/pawlmq/pawl/wheel"
)

// A silenceWatch times how long a Source leaves a Fetcher without a byte. Only the follower can
// tell that it is cut off, and not merely busy with its own disk. A leader that none of its
// followers can reach is replaced.
type silenceWatch struct {
	*Config
	timer wheel.Timer

	mu      sync.Mutex
	waiting bool
	silent  bool
}

// start starts the timing, unless an earlier attempt is still unanswered.
func (w *silenceWatch) start() {
	w.mu.Lock()
	defer w.mu.Unlock()
	if !w.waiting {
		w.waiting = true
		w.restart()
	}
}

// restart is called whenever bytes arrive. A refused login counts, or a follower with the wrong
// password would depose a healthy leader. The limit is less than a lease, so that a new leader
// is ready as soon as it would be after a crash.
func (w *silenceWatch) restart() {
	cfg := &w.Settings.Broker().Cluster
	w.Wheel.Start(&w.timer, cfg.ReplicaFetchWait+cfg.SessionTimeout*2/3, w)
}

// stop ends the timing, and reports whether the Source had been found silent.
func (w *silenceWatch) stop() (silent bool) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.waiting = false
	w.timer.Stop()
	return w.silent
}

// answered ends the timing, and withdraws any report.
func (w *silenceWatch) answered() {
	if w.stop() {
		w.mu.Lock()
		defer w.mu.Unlock()
		w.silent = false
		w.Source.SetSilent(false)
	}
}

// Expire reports the Source as silent.
func (w *silenceWatch) Expire() {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.waiting {
		w.silent = true
		w.Source.SetSilent(true)
	}
}

// probeInterval comes between two probes of a former leader that fell silent.
const probeInterval = time.Second

// probeUntilHeard is called when the Fetcher stops. It keeps a silent leader reported until that
// node answers or is gone. Otherwise the node would get its partitions back while still cut off.
func (w *silenceWatch) probeUntilHeard(ctx context.Context) {
	for w.stop() && ctx.Err() == nil && !w.Source.Gone() {
		if _, err := w.Source.Do(ctx, &kmsg.ApiVersionsRequest{}); err == nil {
			break
		}
		pause, cancel := w.Wheel.WithTimeout(ctx, probeInterval)
		<-pause.Done()
		cancel()
	}
	w.answered()
}
