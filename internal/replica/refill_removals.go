package replica

import (
	"math"
	"sync"
	"time"

	"github.com/twmb/franz-go/pkg/kerr"

	"github.com/pawlmq/pawl/internal/protocol/errcode"
	"github.com/pawlmq/pawl/internal/storage/commitlog"
)

// Compaction removes a tombstone or a marker in the end. A follower that has the records which
// it undid, and had not copied it by then, would bring a deleted key back or never end a
// transaction. The leader tells that by offsets alone, and has such a follower start afresh.

// catchUpPatience is how long compaction waits for a follower that has stopped getting further.
const catchUpPatience = time.Minute

// catchUps is what the leader of a compacted partition knows of its out-of-sync followers.
type catchUps struct {
	mu     sync.Mutex
	byNode map[int32]catchUp
}

// A catchUp is one follower's copying, within one leader epoch and one registration of its node.
type catchUp struct {
	leaderEpoch  int32
	registration int64
	offset       int64
	movedAt      time.Time // only for its monotonic reading
	// A follower that began empty lacks whatever the tombstones that were gone by then undid.
	beganEmpty bool
	removals   int64 // their count at that time
}

// note takes in a follower's place, and reports whether it can go on from there.
func (c *catchUps) note(node int32, at catchUp, removals commitlog.Removals) (sound bool) {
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

// compactionLimit returns the offset up to which the leader can compact without making a
// follower that is getting further start again.
func (c *catchUps) compactionLimit(removals commitlog.Removals, now time.Time) int64 {
	c.mu.Lock()
	defer c.mu.Unlock()
	limit := int64(math.MaxInt64)
	for node, at := range c.byNode {
		switch {
		case now.Sub(at.movedAt) >= catchUpPatience:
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

// checkRemovals refuses a follower that may have missed a removal. before is from before
// the read of what the follower is to get, and the call comes after it.
func (c *cursor) checkRemovals(req *FetchRequest, v view, before commitlog.Removals) error {
	p := c.partition
	if !v.settings.Compact || p.trusts(req.Replica) {
		return nil
	}
	at := catchUp{
		leaderEpoch: v.leaderEpoch, registration: req.ReplicaRegistration, offset: c.Offset, movedAt: time.Now(),
		beganEmpty: c.LastEpoch < 0 && c.LogStartOffset == c.Offset, removals: before.Count,
	}
	if p.catchUps.note(req.Replica, at, p.log.Removals()) {
		return nil
	}
	return errcode.Errorf(kerr.OffsetOutOfRange, "%v may have removed tombstones or markers that follow offset %d", p, c.Offset)
}
