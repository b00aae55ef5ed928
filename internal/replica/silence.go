package replica

import (
	"sync"
	"time"

	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/pawlmq/pawl/wheel"
)

// A silenceWatch times how long a leader leaves one fetcher without a byte. Only the
// follower can tell that it is cut off, and not merely busy with its own disk. A leader
// that none of its followers can reach is replaced.
type silenceWatch struct {
	m *Manager
	link
	timer wheel.Timer

	mu      sync.Mutex
	waiting bool
	silent  bool
}

// patience is less than a lease, so that the new leader is ready as soon as after a death.
func (w *silenceWatch) patience() time.Duration {
	cfg := &w.m.Settings.Broker().Cluster
	return cfg.ReplicaFetchWait + cfg.SessionTimeout*2/3
}

// await starts the timing, unless an earlier attempt is still unanswered.
func (w *silenceWatch) await() {
	w.mu.Lock()
	defer w.mu.Unlock()
	if !w.waiting {
		w.waiting = true
		w.m.Wheel.Start(&w.timer, w.patience(), w)
	}
}

// progress restarts the timing. It is called whenever bytes arrive from the leader. A refused
// login counts, or a follower with the wrong password would depose a healthy leader.
func (w *silenceWatch) progress() { w.m.Wheel.Start(&w.timer, w.patience(), w) }

// rest ends the timing, and reports whether the leader had been found silent.
func (w *silenceWatch) rest() (silent bool) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.waiting = false
	w.timer.Stop()
	return w.silent
}

// answered ends the timing, and any report.
func (w *silenceWatch) answered() {
	if w.rest() {
		w.mu.Lock()
		defer w.mu.Unlock()
		w.silent = false
		w.m.silences.set(w, false)
	}
}

// Expire reports the leader.
func (w *silenceWatch) Expire() {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.waiting {
		w.silent = true
		w.m.silences.set(w, true)
	}
}

// probeInterval comes between two questions to a former leader that fell silent.
const probeInterval = time.Second

// outlast is called when the fetcher ends. It keeps a silent leader reported until that
// node answers or its Registration ends. Otherwise the node would be given its partitions back
// while it is still cut off.
func (w *silenceWatch) outlast() {
	m := w.m
	for w.rest() && m.ctx.Err() == nil && m.Cluster.Registration(w.leader).Epoch == w.leaderRegistration {
		if _, err := m.Peers.Do(m.ctx, w.leader, &kmsg.ApiVersionsRequest{}); err == nil {
			break
		}
		pause, cancel := m.Wheel.WithTimeout(m.ctx, probeInterval)
		<-pause.Done()
		cancel()
	}
	w.answered()
}

// silences holds the watches that have found their leaders silent.
type silences struct {
	mu      sync.Mutex
	watches map[*silenceWatch]struct{}
}

func (s *silences) set(w *silenceWatch, silent bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if silent {
		s.watches[w] = struct{}{}
	} else {
		delete(s.watches, w)
	}
	leaders := map[int32]int64{}
	for other := range s.watches {
		leaders[other.leader] = max(leaders[other.leader], other.leaderRegistration)
	}
	w.m.Health.SetUnreachable(leaders)
}
