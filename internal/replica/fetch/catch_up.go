package fetch

import (
	"math"
	"sync"
	"time"

	"github.com/twmb/franz-go/pkg/kerr"

	"github.com/pawlmq/pawl/internal/protocol/errcode"
	"github.com/pawlmq/pawl/internal/storage/commitlog"
)

// In the end, compaction removes each tombstone and transaction marker. A follower that has the
// records which one of them cancelled, and has not copied it by then, would bring a deleted key
// back or never end a transaction. The leader detects that by offsets alone, and has such a
// follower start afresh.

// CatchUpPatience is how long compaction waits for a follower that has stopped making progress.
const CatchUpPatience = time.Minute

// catchUps is what a leader remembers of how its followers copy one log.
type catchUps struct {
	mu       sync.Mutex
	lastSent map[int32]int64   // the offset from which each follower was last sent records
	byNode   map[int32]catchUp // the out-of-sync followers, if the log is compacted
}

// A catchUp is one follower's copying, within one leader epoch and one registration of its node.
type catchUp struct {
	leaderEpoch  int32
	registration int64
	offset       int64
	movedAt      time.Time // only for its monotonic reading
	// A follower that began empty never got the records that earlier tombstones had deleted.
	beganEmpty bool
	removals   int64 // the count of removals when it began
}

// note takes in a follower's offset, and reports whether it can go on from there.
func (c *catchUps) note(node int32, at catchUp, removals commitlog.Removals) (canGoOn bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if last, ok := c.byNode[node]; ok && last.leaderEpoch == at.leaderEpoch && last.registration == at.registration {
		if last.offset == at.offset {
			at.movedAt = last.movedAt
		}
		if !at.beganEmpty && at.offset >= last.offset {
			at.beganEmpty, at.removals = last.beganEmpty, last.removals
		}
	}
	if c.byNode == nil {
		c.byNode = map[int32]catchUp{}
	}
	c.byNode[node] = at
	return at.offset >= removals.To || at.beganEmpty && at.removals == removals.Count
}

// CompactionLimit returns the offset up to which the leader can compact without making a
// follower that is making progress start afresh.
func (p *Partition) CompactionLimit() int64 {
	c, removals, now := &p.catchUps, p.Log.Removals(), time.Now()
	c.mu.Lock()
	defer c.mu.Unlock()
	limit := int64(math.MaxInt64)
	for node, at := range c.byNode {
		switch {
		case now.Sub(at.movedAt) >= CatchUpPatience:
			if at.offset >= removals.To {
				delete(c.byNode, node)
			}
		case at.offset < removals.To:
			limit = 0
		default:
			limit = min(limit, at.offset)
		}
	}
	return limit
}

// checkRemovals refuses an out-of-sync follower of a compacted log if it may have missed a
// removal. It is called after the read of e, with the removals from before that read.
func checkRemovals(f *Fetch, e extent, before commitlog.Removals) error {
	at := catchUp{
		leaderEpoch: e.view.Record.LeaderEpoch, registration: f.req.ReplicaRegistration, offset: e.offset, movedAt: time.Now(),
		beganEmpty: e.cursor.logIsEmpty(), removals: before.Count,
	}
	if e.cursor.partition.catchUps.note(f.req.Replica, at, e.log.Removals()) {
		return nil
	}
	return errcode.Errorf(kerr.OffsetOutOfRange, "%s may have removed tombstones or markers that follow offset %d", e.view.Name, e.offset)
}

// isResend notes the offset from which a follower is sent records, and reports whether it
// is the same as last time.
func (c *catchUps) isResend(node int32, offset int64) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	last, known := c.lastSent[node]
	if c.lastSent == nil {
		c.lastSent = map[int32]int64{}
	}
	c.lastSent[node] = offset
	return known && last == offset
}
