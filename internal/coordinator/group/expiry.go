package group

import (
	"log/slog"
	"time"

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
func (m *machine) armSweep() { m.armSweepWithin(m.host.limits().OffsetCheckInterval) }

// firstSweep is how soon a machine that has loaded sweeps, so that a node that restarts
// every few minutes still does.
const firstSweep = 30 * time.Second

func (m *machine) armSweepWithin(d time.Duration) {
	if !m.sweeping && len(m.groups) > 0 {
		m.sweeping = true
		m.host.Start(&m.sweep, min(d, m.host.limits().OffsetCheckInterval), (*sweeper)(m))
	}
}

// expireOffsets removes the offsets that are past their retention, or whose topics are gone.
func (m *machine) expireOffsets() {
	now, retentionMs := m.host.Now(), m.host.limits().OffsetRetention.Milliseconds()
	var keys [][]byte
	for _, g := range coordinator.InKeyOrder(m.groups) {
		g.limitStamps(now)
		keys = append(keys, g.offsetKeys(func(p partition, s stored) bool {
			return m.orphaned(p, s) || g.expired(p, s, m.host.Age, retentionMs)
		})...)
	}
	m.tidy(keys)
}

type sweeper machine

// Expire removes the offsets that are past their retention, and then the groups
// that have nothing left.
func (s *sweeper) Expire() {
	m := (*machine)(s)
	m.expireOffsets()
	var keys [][]byte
	for _, g := range coordinator.InKeyOrder(m.groups) {
		if g.classic.isEmpty() && len(g.classic.invited) == 0 && !g.hasOffsets() {
			keys = append(keys, groupKey(g.id))
		}
	}
	m.tidy(keys)
	m.sweeping = false
	m.armSweep()
}

// limitStamps has what a clock that was ahead stamped in the future count from now.
func (g *group) limitStamps(now int64) {
	g.classic.changedAt = min(g.classic.changedAt, now)
	for p, s := range g.offsets {
		if aheadMs := s.committedAt - now; aheadMs > 0 {
			s.committedAt = now
			if s.expiresAt != noTimestamp {
				s.expiresAt -= aheadMs
			}
			g.offsets[p] = s
		}
	}
}

func (g *group) expired(p partition, s stored, age func(stamp int64) int64, retentionMs int64) bool {
	since, mayExpire := g.classic.retainedSince(s.committedAt)
	switch {
	case !mayExpire || g.classic.subscribes(p.topic) || g.isPending(p):
		return false
	case s.expiresAt != noTimestamp:
		return age(s.committedAt) >= max(s.expiresAt-s.committedAt, 0)
	}
	return age(since) >= retentionMs
}
