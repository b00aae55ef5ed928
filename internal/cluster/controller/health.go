package controller

import (
	"maps"
	"slices"
	"sync"

	"github.com/pawlmq/pawl/internal/cluster/meta"
)

// healthReporter holds what this node has to say of its Health. It has a goroutine
// only while the store has yet to hear the latest.
type healthReporter struct {
	mu          sync.Mutex
	unfit       []string
	unreachable map[int32]int64
	outdated    bool // the store may hold something else
	writing     bool
}

func (h *healthReporter) empty() bool { return len(h.unfit) == 0 && len(h.unreachable) == 0 }

// SetUnfit says whether this node is unfit to lead, for the cause that is named. While
// any cause holds, the cluster moves leadership to fit in-sync replicas. It does not block.
func (c *Controller) SetUnfit(cause string, unfit bool) {
	h := &c.health
	c.reportHealth(func() bool {
		if slices.Contains(h.unfit, cause) == unfit {
			return false
		}
		h.unfit = slices.DeleteFunc(slices.Clone(h.unfit), func(other string) bool { return other == cause })
		if unfit {
			h.unfit = append(h.unfit, cause)
		}
		return true
	})
}

// Unfit returns the causes for which this node is unfit to lead.
func (c *Controller) Unfit() []string {
	c.health.mu.Lock()
	defer c.health.mu.Unlock()
	return c.health.unfit
}

// SetUnreachable says which leaders do not answer this node's fetches, as in
// meta.Health. It keeps the map, and does not block.
func (c *Controller) SetUnreachable(leaders map[int32]int64) {
	c.reportHealth(func() bool {
		changed := !maps.Equal(c.health.unreachable, leaders)
		c.health.unreachable = leaders
		return changed
	})
}

// reportHealth calls change under the lock, and has the result stored if it returns true.
func (c *Controller) reportHealth(change func() bool) {
	h := &c.health
	h.mu.Lock()
	defer h.mu.Unlock()
	if !change() || !c.cluster.Shared() {
		return
	}
	h.outdated = true
	if !h.writing {
		h.writing = c.duties.start(c.writeHealth)
	}
}

func (c *Controller) writeHealth() {
	h, ctx, id := &c.health, c.duties.ctx, c.settings.Broker().NodeID
	h.mu.Lock()
	defer h.mu.Unlock()
	for h.outdated && ctx.Err() == nil {
		h.outdated = false
		registration, self := c.cluster.Registration(id), c.self.Load()
		if self == nil || registration.Incarnation != self.Run {
			break // joining brings another report
		}
		health := meta.Health{Registration: registration.Epoch, Unfit: h.unfit, Unreachable: h.unreachable}
		h.mu.Unlock()
		err := c.cluster.PutHealth(ctx, id, health)
		if err != nil {
			_ = c.pause(ctx, retryPause) // the loop sees whether the node is stopping
		}
		h.mu.Lock()
		h.outdated = h.outdated || err != nil
	}
	h.writing = false
}

// reportedHealth returns the reports of those live nodes that have something to say.
func (c *Controller) reportedHealth(live liveNodes) (reports map[int32]meta.Health) {
	for node := range live {
		if health := c.cluster.Health(node); len(health.Unfit)+len(health.Unreachable) > 0 {
			if reports == nil {
				reports = map[int32]meta.Health{}
			}
			reports[node] = health
		}
	}
	return reports
}
