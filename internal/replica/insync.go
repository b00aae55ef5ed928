package replica

import (
	"slices"
	"time"

	"github.com/pawlmq/pawl/internal/cluster/meta"
)

// unheard stands for an offset that a follower has not reported.
const unheard = -1

// A tracker is what a leader knows of one log's replicas, during one epoch. It
// decides the high watermark and who belongs in the in-sync set. It has no clock,
// lock or I/O.
type tracker struct {
	self       int32
	epochStart int64 // the log's end when the epoch began
	placement  meta.Partition
	minInSync  int // as configured
	committed  int64
	followers  []follower // every replica but self
}

type follower struct {
	id           int32
	registration int64 // the epoch of the Registration under which it last fetched
	start, end   int64 // of what it has fsynced
	// proposed says that a change which adds it to the in-sync set may have been
	// committed, or may yet be.
	proposed bool
	// regressed says that it has restarted, and lacks records that it once acknowledged.
	regressed bool
	// It is late if it does not reach goal within the limit after goalSetAt.
	goal      int64
	goalSetAt time.Time // zero if it has no goal
	late      bool
}

// place takes in the partition's record.
func (t *tracker) place(placement meta.Partition, minInSync int) {
	old := *t
	t.placement, t.minInSync, t.followers = placement, minInSync, nil
	for _, id := range meta.Except(placement.Replicas, t.self) {
		f := follower{id: id, start: unheard, end: unheard}
		// One that was taken out must report again before it can come back.
		if known := old.follower(id); known != nil && (t.inSync(id) || !old.inSync(id)) {
			f = *known
		}
		// A proposal is a compare-and-swap, so any change to the record settles it.
		f.proposed = f.proposed && placement.Revision == old.placement.Revision
		f.regressed = f.regressed && t.trusted(id)
		t.followers = append(t.followers, f)
	}
}

func (t *tracker) follower(id int32) *follower {
	for i := range t.followers {
		if t.followers[i].id == id {
			return &t.followers[i]
		}
	}
	return nil
}

func (t *tracker) inSync(id int32) bool { return slices.Contains(t.placement.ISR, id) }

func (t *tracker) trusted(id int32) bool {
	return t.inSync(id) || slices.Contains(t.placement.ELR, id)
}

func (t *tracker) unverified(id int32) bool { return slices.Contains(t.placement.Unverified, id) }

// short reports that too few replicas are in sync for the high watermark to move.
func (t *tracker) short() bool {
	return len(t.placement.ELR) > 0 || len(t.placement.ISR) < t.placement.MinISR(t.minInSync)
}

// hear notes a follower's fetch, and reports whether the record should now change.
func (t *tracker) hear(id int32, registration, start, end int64) (changes bool) {
	f := t.follower(id)
	if f == nil || registration < f.registration {
		return false
	}
	// The first fetch under a Registration cannot be a stale one that others have overtaken.
	f.regressed = f.regressed || registration > f.registration && t.trusted(id) && end < t.committed
	f.registration, f.start, f.end = registration, start, end
	if end >= f.goal {
		f.goalSetAt, f.late = time.Time{}, false
	}
	return f.regressed || (!t.inSync(id) || t.unverified(id)) && !f.proposed && t.caughtUp(f)
}

// caughtUp needs the epoch's start too, since an earlier leader's high watermark
// may have been anywhere below that.
func (t *tracker) caughtUp(f *follower) bool { return f.end >= max(t.committed, t.epochStart) }

// advance moves the high watermark as far as it may go, given the leader's own
// fsynced end, and returns it.
func (t *tracker) advance(synced int64) int64 {
	if t.short() {
		return t.committed
	}
	for i := range t.followers {
		if f := &t.followers[i]; f.proposed || t.inSync(f.id) {
			synced = min(synced, f.end)
		}
	}
	t.committed = max(t.committed, synced)
	return t.committed
}

// ailingLag replaces replica.lag.time.max.ms for a follower that is known to be in
// trouble, as long as enough others are in sync.
const ailingLag = 500 * time.Millisecond

// review times the in-sync followers against the log's end. It reports whether
// any is behind, and so needs another review, and whether any is late.
func (t *tracker) review(end int64, now time.Time, maxLag time.Duration, ails func(follower int32) bool) (behind, late bool) {
	spare := len(t.placement.ISR) - t.placement.MinISR(t.minInSync)
	for i := range t.followers {
		f := &t.followers[i]
		switch {
		case !t.inSync(f.id) || f.end >= end:
			f.goalSetAt, f.late = time.Time{}, false
			continue
		case f.goalSetAt.IsZero():
			f.goal, f.goalSetAt = end, now
		case now.Sub(f.goalSetAt) >= maxLag, now.Sub(f.goalSetAt) >= ailingLag && spare > 0 && ails(f.id):
			f.late, late = true, true
			spare--
		}
		behind = true
	}
	return behind, late
}

// propose returns the record that the leader of these logs, which share one,
// wants next, and the followers that it adds or verifies. From now on those hold back the
// high watermark, as do the ones that it drops. ok is false if nothing need be written.
func propose(logs []*tracker, registrationOf func(int32) meta.Registration) (next meta.Partition, added []int32, ok bool) {
	first := logs[0]
	inSync := first.placement.ISR
	var regressed []int32
	for _, candidate := range first.followers {
		id, registration := candidate.id, registrationOf(candidate.id)
		late, ready := false, registration.Epoch != 0 && !registration.ShuttingDown
		for _, t := range logs {
			f := t.follower(id)
			late, ready = late || f.late, ready && f.registration == registration.Epoch && t.caughtUp(f)
			if f.regressed && f.registration == registration.Epoch {
				regressed = append(regressed, id)
			}
			// Only another write can make sure that an unanswered one takes no effect.
			ok = ok || f.proposed
		}
		switch {
		case slices.Contains(regressed, id): // it is distrusted below
		case first.inSync(id) && late:
			inSync = meta.Except(inSync, id)
		case ready && (!first.inSync(id) || first.unverified(id)):
			added = append(added, id)
		}
	}
	for _, t := range logs {
		for _, id := range added {
			t.follower(id).proposed = true
		}
	}
	next = first.placement.WithISR(slices.Concat(inSync, meta.Except(added, inSync...)), first.minInSync)
	next.Unverified, next.Ahead = meta.Except(next.Unverified, added...), meta.Except(next.Ahead, added...)
	for _, id := range regressed {
		next = next.Distrust(id, first.minInSync)
	}
	return next, added, ok || !next.Same(first.placement)
}
