package group

import (
	"log/slog"
	"time"

	"github.com/google/uuid"

	"github.com/pawlmq/pawl/internal/coordinator"
)

// orphaned reports whether an offset's topic is gone, even if another has its name.
func (m *machine) orphaned(p partition, s offsetRecord) bool {
	current := m.host.topicID(p.topic)
	return current == uuid.Nil || s.topicID != uuid.Nil && s.topicID != current
}

// forgetTopics removes the offsets of deleted topics, whose ids it is given by name.
func (m *machine) forgetTopics(deleted map[string]uuid.UUID) {
	m.dropOffsets(func(p partition, s offsetRecord) bool {
		id, ok := deleted[p.topic]
		return ok && (s.topicID == id || s.topicID == uuid.Nil)
	})
}

func (m *machine) dropOffsets(chosen func(partition, offsetRecord) bool) {
	var keys [][]byte
	for _, g := range coordinator.InKeyOrder(m.groups) {
		keys = append(keys, g.offsetKeys(chosen)...)
	}
	m.eraseOrWarn(keys)
}

// eraseOrWarn is erase for the background work, which has no client to report an error to.
func (m *machine) eraseOrWarn(keys [][]byte) {
	if err := m.erase(keys); err != nil {
		m.host.Log(slog.LevelWarn, "cannot remove old offsets; the next check tries again", "cause", err)
	}
}

// armSweep schedules the next check for expired offsets, unless the machine has no groups.
func (m *machine) armSweep() { m.armSweepWithin(m.host.limits().OffsetCheckInterval) }

// firstSweep is how soon after loading a machine checks for expired offsets, so that they
// also expire on a node that restarts every few minutes.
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
		g.clampTimestamps(now)
		keys = append(keys, g.offsetKeys(func(p partition, s offsetRecord) bool {
			return m.orphaned(p, s) || g.expired(p, s, m.host.Age, retentionMs)
		})...)
	}
	m.eraseOrWarn(keys)
}

type sweeper machine

// Expire removes the offsets that are past their retention, and then the groups
// that have nothing left.
func (s *sweeper) Expire() {
	m := (*machine)(s)
	m.expireOffsets()
	var keys [][]byte
	for _, g := range coordinator.InKeyOrder(m.groups) {
		if g.membership.isUnused() && !g.hasOffsets() {
			keys = append(keys, groupKey(g.id))
		}
	}
	m.eraseOrWarn(keys)
	m.sweeping = false
	m.armSweep()
}

// clampTimestamps moves timestamps in the future, from a clock that was ahead, back to now.
func (g *group) clampTimestamps(now int64) {
	g.membership.clampTimestamp(now)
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

func (g *group) expired(p partition, s offsetRecord, age func(stamp int64) int64, retentionMs int64) bool {
	since, mayExpire := g.membership.retainedSince(s.committedAt)
	switch {
	case !mayExpire || g.membership.subscribes(p.topic) || g.isPending(p):
		return false
	case s.expiresAt != noTimestamp:
		return age(s.committedAt) >= max(s.expiresAt-s.committedAt, 0)
	}
	return age(since) >= retentionMs
}
