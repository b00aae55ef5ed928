package controller

import (
	"maps"
	"sync"
	"time"

	"github.com/pawlmq/pawl/internal/cluster/meta"
)

// deletionMemory is how long a topic counts as just deleted.
const deletionMemory = 10 * time.Second

// recentDeletions remembers the names of the topics that were just deleted.
type recentDeletions struct {
	mu        sync.Mutex
	deletedAt map[string]time.Time
	sweptAt   time.Time
}

// update is a listener of the cluster.
func (r *recentDeletions) update(delta meta.Delta) {
	r.mu.Lock()
	defer r.mu.Unlock()
	now := time.Now()
	if now.Sub(r.sweptAt) >= deletionMemory {
		r.sweptAt = now
		maps.DeleteFunc(r.deletedAt, func(_ string, at time.Time) bool { return now.Sub(at) >= deletionMemory })
	}
	if r.deletedAt == nil {
		r.deletedAt = map[string]time.Time{}
	}
	for _, topic := range delta.Deleted {
		r.deletedAt[topic.Name] = now
	}
}

// JustDeleted reports whether a topic of this name was deleted in the last ten seconds.
func (c *Controller) JustDeleted(name string) bool {
	c.deletions.mu.Lock()
	defer c.deletions.mu.Unlock()
	at, ok := c.deletions.deletedAt[name]
	return ok && time.Since(at) < deletionMemory
}
