package partition

import (
	"slices"
	"time"

	"github.com/pawlmq/pawl/internal/cluster/meta"
)

// unreported stands for an offset that a follower has not reported.
const unreported = -1

// An isrTracker is what a leader knows of its followers during one epoch. It decides how
// much is committed, and who belongs in the ISR.
type isrTracker struct {
	self       int32
	epochStart int64 // the log's end when the epoch began
	record     *meta.Partition
	minISR     int // as configured
	committed  int64
	followers  []follower // every replica but self
}

type follower struct {
	id           int32
	registration int64 // the epoch of the broker registration under which it last fetched
	start, end   int64 // of what it has fsynced
	// proposed says that a change which adds it to the ISR may have been committed, or may yet be.
	proposed bool
	// regressed says that it has restarted, and lacks records that it once acknowledged.
	regressed bool
	// It is late if it does not reach goal within the allowed lag after goalSetAt.
	goal      int64
	goalSetAt time.Time // zero if it has no goal
	late      bool
}

func (t *isrTracker) setRecord(record *meta.Partition, minISR int) {
	old := *t
	t.record, t.minISR, t.followers = record, minISR, nil
	for _, id := range meta.Except(record.Replicas, t.self) {
		f := follower{id: id, start: unreported, end: unreported}
		// A follower that was removed from the ISR must fetch again before it can come back.
		if known := old.follower(id); known != nil && (t.inISR(id) || !old.inISR(id)) {
			f = *known
			// A proposal is a compare-and-swap, so any change to the record settles it.
			f.proposed = f.proposed && record.Revision == old.record.Revision
			f.regressed = f.regressed && electable(record, id)
		}
		t.followers = append(t.followers, f)
	}
}

func (t *isrTracker) follower(id int32) *follower {
	for i := range t.followers {
		if t.followers[i].id == id {
			return &t.followers[i]
		}
	}
	return nil
}

func (t *isrTracker) inISR(id int32) bool { return slices.Contains(t.record.ISR, id) }

// isCandidate reports whether a follower has yet to be added to the ISR, or to be verified in it.
func (t *isrTracker) isCandidate(id int32) bool {
	return !t.inISR(id) || slices.Contains(t.record.Unverified, id)
}

// awaits reports whether the high watermark waits for f. The leader may not know whether a
// proposal took effect, so a follower counts from the moment that it is proposed.
func (t *isrTracker) awaits(f *follower) bool { return f.proposed || t.inISR(f.id) }

// underMinISR reports that the high watermark must stand still. It must for as long as the ELR
// has members, whatever the setting is now, since any of them could be elected (KIP-966).
func (t *isrTracker) underMinISR() bool {
	return len(t.record.ELR) > 0 || len(t.record.ISR) < t.record.MinISR(t.minISR)
}

// fetched notes a follower's progress, and reports whether the record should now change.
func (t *isrTracker) fetched(f *follower, p Progress) (changesRecord bool) {
	// Only the first fetch of a registration shows a loss. A later one may be stale.
	if p.Registration > f.registration && electable(t.record, f.id) && p.End < t.committed {
		f.regressed = true
	}
	f.registration, f.start, f.end = p.Registration, p.Start, p.End
	if f.end >= f.goal {
		f.goalSetAt, f.late = time.Time{}, false
	}
	return f.regressed || t.isCandidate(f.id) && !f.proposed && t.caughtUp(f)
}

// caughtUp needs the epoch's start too, since an earlier leader's high watermark may have
// been anywhere below that.
func (t *isrTracker) caughtUp(f *follower) bool { return f.end >= max(t.committed, t.epochStart) }

// commit returns the offset below which all is committed, given the leader's own fsynced end.
func (t *isrTracker) commit(synced int64) int64 {
	if t.underMinISR() {
		return t.committed
	}
	for i := range t.followers {
		if f := &t.followers[i]; t.awaits(f) {
			synced = min(synced, f.end)
		}
	}
	t.committed = max(t.committed, synced)
	return t.committed
}

// checkLag reports whether any follower in the ISR is behind the log's end, and whether any
// has been for too long.
func (t *isrTracker) checkLag(check LagCheck, troubled func(int32) bool) (behind, late bool) {
	spare := len(t.record.ISR) - t.record.MinISR(t.minISR)
	for i := range t.followers {
		f := &t.followers[i]
		switch lag := check.Now.Sub(f.goalSetAt); {
		case !t.inISR(f.id) || f.end >= check.LogEnd:
			f.goalSetAt, f.late = time.Time{}, false
			continue
		case f.goalSetAt.IsZero():
			f.goal, f.goalSetAt = check.LogEnd, check.Now
		case lag >= check.MaxLag, lag >= TroubledLag && spare > 0 && troubled(f.id):
			f.late, late = true, true
			spare--
		}
		behind = true
	}
	return behind, late
}
