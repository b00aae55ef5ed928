package group

import (
	"log/slog"

	"github.com/google/uuid"

	"github.com/pawlmq/pawl/internal/coordinator"
)

// orphaned reports whether an offset's topic is gone, even if another has its name.
func (m *machine) orphaned(p partition, s stored) bool {
	current := m.host.topicID(p.topic)
	return current == uuid.Nil || s.topicID != uuid.Nil && s.topicID != current
}

// forgetTopics removes the offsets of deleted topics, whose ids it is given by name.
func (m *machine) forgetTopics(deleted map[string]uuid.UUID) {
	m.dropOffsets(func(p partition, s stored) bool {
		id, ok := deleted[p.topic]
		return ok && (s.topicID == id || s.topicID == uuid.Nil)
	})
}

func (m *machine) dropOffsets(chosen func(partition, stored) bool) {
	var keys [][]byte
	for _, g := range coordinator.InKeyOrder(m.groups) {
		keys = append(keys, g.offsetKeys(chosen)...)
	}
	m.tidy(keys)
}

// tidy erases what no client is waiting for.
func (m *machine) tidy(keys [][]byte) {
	if err := m.erase(keys); err != nil {
		m.host.log(slog.LevelWarn, "cannot remove old offsets; the next check tries again", "cause", err)
	}
}

// armSweep leaves a machine with no groups without a timer.
func (m *machine) armSweep() {
	if !m.sweeping && len(m.groups) > 0 {
		m.sweeping = true
		m.host.Start(&m.sweep, m.host.limits().OffsetCheckInterval, (*sweeper)(m))
	}
}

type sweeper machine

// Expire removes the offsets that are past their retention, and then the groups
// that have nothing left.
func (s *sweeper) Expire() {
	m := (*machine)(s)
	now, retentionMs := m.host.Now(), m.host.limits().OffsetRetention.Milliseconds()
	groups := coordinator.InKeyOrder(m.groups)
	var keys [][]byte
	for _, g := range groups {
		keys = append(keys, g.offsetKeys(func(p partition, s stored) bool {
			return m.orphaned(p, s) || g.expired(p, s, now, retentionMs)
		})...)
	}
	m.tidy(keys)

	keys = nil
	for _, g := range groups {
		if g.classic.isEmpty() && len(g.classic.invited) == 0 && !g.hasOffsets() {
			keys = append(keys, groupKey(g.id))
		}
	}
	m.tidy(keys)
	m.sweeping = false
	m.armSweep()
}

func (g *group) expired(p partition, s stored, now, retentionMs int64) bool {
	since, mayExpire := g.classic.retainedSince(s.committedAt)
	switch {
	case !mayExpire || g.classic.subscribes(p.topic) || g.isPending(p):
		return false
	case s.expiresAt != noTimestamp:
		return now >= s.expiresAt
	}
	return now-since >= retentionMs
}
