package controller

import (
	"context"
	"maps"
	"slices"
	"sync"

	"github.com/pawlmq/pawl/internal/cluster/meta"
	"github.com/pawlmq/pawl/internal/concurrency/worker"
)

// A healthReporter keeps this node's meta.Health up to date in the store.
type healthReporter struct {
	env
	member *membership
	writer *worker.Coalescer
	cancel context.CancelFunc

	mu          sync.Mutex
	unfit       []string
	unreachable map[int32]int64
}

func newHealthReporter(e env, member *membership) *healthReporter {
	ctx, cancel := context.WithCancel(context.Background())
	h := &healthReporter{env: e, member: member, cancel: cancel}
	h.writer = worker.NewCoalescer(func() { h.write(ctx) })
	return h
}

// SetUnfit says whether the named cause makes this node unfit to lead. While any cause does, the controller
// moves leadership to other replicas in the ISR. It does not block.
func (h *healthReporter) SetUnfit(cause string, unfit bool) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if slices.Contains(h.unfit, cause) == unfit {
		return
	}
	h.unfit = slices.DeleteFunc(slices.Clone(h.unfit), func(other string) bool { return other == cause })
	if unfit {
		h.unfit = append(h.unfit, cause)
	}
	h.writeSoon()
}

// Unfit returns the causes that make this node unfit to lead.
func (h *healthReporter) Unfit() []string { return h.current().Unfit }

// SetUnreachable says which leaders do not answer this node's fetches, as in meta.Health. It keeps the map,
// and does not block.
func (h *healthReporter) SetUnreachable(leaders map[int32]int64) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if !maps.Equal(h.unreachable, leaders) {
		h.unreachable = leaders
		h.writeSoon()
	}
}

// onChange repeats the report when registrations change, since a report lasts for one broker epoch.
func (h *healthReporter) onChange(delta meta.Delta) {
	if health := h.current(); delta.Nodes && len(health.Unfit)+len(health.Unreachable) > 0 {
		h.writeSoon()
	}
}

func (h *healthReporter) current() meta.Health {
	h.mu.Lock()
	defer h.mu.Unlock()
	return meta.Health{Unfit: h.unfit, Unreachable: h.unreachable}
}

func (h *healthReporter) writeSoon() {
	if h.cluster.Shared() {
		h.writer.Wake()
	}
}

// write does nothing while the node is not registered. onChange wakes it again when that changes.
func (h *healthReporter) write(ctx context.Context) {
	self := h.member.self.Load()
	if self == nil || ctx.Err() != nil {
		return
	}
	if held, own := h.member.registrationOf(*self); own {
		health := h.current()
		health.Registration = held.Epoch
		if h.cluster.PutHealth(ctx, self.ID, health) != nil && h.pause(ctx, retryPause) == nil {
			h.writer.Wake()
		}
	}
}

func (h *healthReporter) stopReporting() {
	h.cancel()
	h.writer.Close()
}
