package partition

import (
	"time"

	"github.com/pawlmq/pawl/internal/invariant"
	"github.com/pawlmq/pawl/internal/storage/commitlog"
)

// Progress is what a follower's fetch says of a log that has not diverged from the leader's.
type Progress struct {
	Follower     int32
	Registration int64 // the epoch of the follower's broker registration
	LeaderEpoch  int32
	Start, End   int64 // of what the follower has fsynced
}

// FollowerFetched takes in a follower's progress. Advance should follow.
func (s *State) FollowerFetched(p Progress) (effects Effects) {
	if s.isr == nil || p.LeaderEpoch != s.view.Record.LeaderEpoch {
		return 0
	}
	f := s.isr.follower(p.Follower)
	if f == nil || p.Registration < f.registration {
		return 0
	}
	if p.Start != f.start {
		effects |= WakeDeletes
	}
	if s.isr.fetched(f, p) {
		effects |= ProposeRecord
	}
	return effects
}

// A Lookup is a committed offset whose position in the log the caller has to find.
type Lookup struct {
	Offset int64
	by     *isrTracker
}

// Needed reports whether there is anything to look up.
func (l Lookup) Needed() bool { return l.by != nil }

// Advance moves a leader's high watermark to the lowest fsynced offset in the ISR. If that is
// not the leader's own, finding its position may read the disk. The caller then does that
// without its lock, and calls FinishAdvance.
func (s *State) Advance(synced commitlog.Position) (Effects, Lookup) {
	if s.isr == nil {
		return 0, Lookup{}
	}
	next := Lookup{s.isr.commit(synced.Offset), s.isr}
	invariant.Check(next.Offset >= s.view.HighWatermark.Offset, "all that is below the high watermark is committed")
	switch next.Offset {
	case s.view.HighWatermark.Offset:
		return 0, Lookup{}
	case synced.Offset:
		return s.FinishAdvance(next, synced), Lookup{}
	}
	return 0, next
}

// FinishAdvance moves the high watermark to the position that a Lookup found, unless the role
// has changed or a later Advance has overtaken it.
func (s *State) FinishAdvance(l Lookup, found commitlog.Position) Effects {
	if s.isr != l.by || found.Offset > l.Offset || found.Offset <= s.view.HighWatermark.Offset {
		return 0
	}
	s.view.HighWatermark = found
	// The sessions are flagged before a produce is answered, or its client's next fetch could miss it.
	return StoreHighWatermark | FlagConsumers | FlagFollowers | WakeProduces | WakeConsumers | NotifyObservers
}

// TroubledLag replaces replica.lag.time.max.ms for a follower that is known to be in
// trouble, as long as enough others are in the ISR.
const TroubledLag = 500 * time.Millisecond

// A LagCheck holds the facts by which a leader times its followers.
type LagCheck struct {
	LogEnd int64
	Now    time.Time
	MaxLag time.Duration
}

// NeedsLagCheck reports whether this node has followers, and no timer that will check them.
func (s *State) NeedsLagCheck() bool {
	return !s.lagTimerPending && s.isr != nil && len(s.isr.followers) > 0
}

// LagTimerFired says that the timer which StartLagTimer asked for is no longer pending.
func (s *State) LagTimerFired() { s.lagTimerPending = false }

// CheckLag times the followers in the ISR. It asks for a timer only while one of them is
// behind, so an idle partition has none.
func (s *State) CheckLag(check LagCheck, troubled func(follower int32) bool) (effects Effects) {
	invariant.Check(s.NeedsLagCheck(), "only a leader times its followers, and with one timer")
	behind, late := s.isr.checkLag(check, troubled)
	s.lagTimerPending = behind
	if behind {
		effects |= StartLagTimer
	}
	if late {
		effects |= ProposeRecord
	}
	return effects
}

// A FollowerStatus is what a leader knows of one follower.
type FollowerStatus struct {
	ID       int32
	LogStart int64 // -1 until it has fetched
	Lag      int64 // in records; counted from the high watermark until it has fetched
	Awaited  bool  // the high watermark waits for it
}

// Followers returns the status of each follower, or nil unless this node leads.
func (s *State) Followers(logEnd int64) []FollowerStatus {
	if s.isr == nil {
		return nil
	}
	all := make([]FollowerStatus, len(s.isr.followers))
	for i, f := range s.isr.followers {
		all[i] = FollowerStatus{ID: f.id, LogStart: f.start, Lag: max(logEnd-f.end, 0), Awaited: s.isr.awaits(&f)}
		if f.end == unreported {
			all[i].Lag = logEnd - s.isr.committed
		}
	}
	return all
}
