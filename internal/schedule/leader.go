package schedule

import (
	"errors"

	"github.com/pawlmq/pawl/internal/storage/batch"
	"github.com/pawlmq/pawl/internal/storage/commitlog"
)

// A leaderState is an engine's state while this node leads, under one leader epoch.
type leaderState struct {
	*deliveryTracker
	epoch int32

	// written is the end of what leaders have written to the schedule topic. Nothing
	// more is written until the ledger has read that, so it always knows what the
	// checkpoints say, and no copy of a record ever follows its checkpoint.
	written        int64
	writtenRecords int64 // how many of this leader's own records the ledger may not have read
	// scanned is how far the target has been searched for the deliveries of earlier
	// leaders, or -1 before that begins. Once it reaches inherited, the leader is ready.
	scanned   int64
	inherited commitlog.Position
	ready     bool

	peeked        int64 // the schedule topic's offset up to which deliveryTracker.ahead is known
	checkpointDue bool
	rules         targetRules
	warned        bool // a record that the rules refuse has been logged
	window        window
	sweep         *sweep
	sweptTo       int64 // below this offset, each pending record has a later copy
}

func (e *engine) leaderEpoch() int32 {
	if epoch := e.scheduleTopic.leading(); e.target.log != nil && e.target.leading() == epoch {
		return epoch
	}
	return notLeading
}

func (e *engine) followRole() {
	epoch := e.leaderEpoch()
	if e.leader != nil && e.leader.epoch != epoch {
		e.stopLeading()
		e.rewind()
	}
	if e.leader == nil && epoch != notLeading {
		e.tracker, e.goal = newDeliveryTracker(e.ledger), goal{}
		e.leader = &leaderState{deliveryTracker: e.tracker, epoch: epoch, written: e.scheduleTopic.log.End().Offset, scanned: -1}
		e.leader.sweptTo = e.scheduleTopic.log.StartOffset()
		e.leader.window.inUse = &e.windowBytesInUse
	}
}

func (e *engine) stopLeading() {
	if e.leader != nil {
		e.leader.window.clear()
		e.leader, e.tracker = nil, nil
	}
}

// lead does a leader's share of a round, once the goal is reached.
func (e *engine) lead(out *outcome) error {
	leader := e.leader
	if leader == nil {
		return nil
	}
	if !leader.ready {
		if e.position < leader.written {
			return nil
		}
		if err := e.scanTarget(); err != nil || !leader.ready {
			out.more = true
			return err
		}
	}
	// Leadership is checked after the read, since a follower's high watermark says nothing of this epoch's deliveries.
	committed := e.target.HighWatermark()
	if e.target.leading() == leader.epoch {
		leader.confirm(committed.Offset)
	}
	err := e.deliver(out)
	if e.mayCheckpoint() {
		return errors.Join(err, e.writeCheckpoint())
	}
	leader.checkpointDue = leader.checkpointDue && e.wantsCheckpoint()
	return errors.Join(err, e.advanceSweep(out))
}

// checkpointedTo returns the target's offset below which each delivery is in a
// checkpoint. A target that has lost records, with fsync off or to an unclean
// election, may since have put other deliveries where they were.
func (e *engine) checkpointedTo() int64 {
	if e.leader != nil && e.last.at >= 0 {
		if _, end := e.target.log.EndOfEpoch(e.last.epoch); end >= 0 {
			return min(e.last.targetOffset, end)
		}
	}
	return e.last.targetOffset
}

// scanTarget reads one more chunk of the target, from the last checkpoint to the
// end of its log. What is there may be uncommitted, but will stay during this epoch.
func (e *engine) scanTarget() (err error) {
	leader := e.leader
	if leader.scanned < 0 {
		leader.covered, leader.inherited = e.checkpointedTo(), e.target.log.End()
		leader.scanned = max(leader.covered, e.target.log.StartOffset())
	}
	if e.pending.Count() > 0 && leader.scanned < leader.inherited.Offset {
		leader.scanned, err = readChunk(e.target.log, leader.scanned, leader.inherited, 4*e.chunkBytes, e.inherit)
	}
	leader.ready = e.pending.Count() == 0 || leader.scanned >= leader.inherited.Offset
	if leader.ready {
		e.changed = true // the last leader may have left a sweep undone
	}
	return err
}

// inherit notes the deliveries that an earlier leader put in a batch of the target.
func (e *engine) inherit(b batch.Batch) error {
	sources, err := deliveredSources(b, e.lineage)
	if len(sources) == 0 {
		return err
	}
	// If the schedule topic has lost records, their offsets may now belong to other records.
	_, end := e.scheduleTopic.log.EndOfEpoch(b.LeaderEpoch())
	f := deliveryBatch{end: b.LastOffset() + 1}
	for _, source := range sources {
		if source < end {
			f.sources = append(f.sources, source)
		}
	}
	e.leader.noteAppended(f)
	return nil
}

// wantsCheckpoint reports whether there is something to record. The target's
// other records count too, or its retention would never get past them.
func (e *engine) wantsCheckpoint() bool {
	leader := e.leader
	return leader != nil && leader.ready &&
		(leader.confirmed.Count()+e.unrecorded.Count() > 0 || max(leader.covered, e.target.HighWatermark().Offset) > e.checkpointedTo())
}

func (e *engine) mayCheckpoint() bool {
	leader := e.leader
	// Until there is a checkpoint, a new leader would have to scan all of the target.
	first := e.last.at < 0 && leader.covered > 0
	return (leader.checkpointDue || first) && e.position >= leader.written && e.wantsCheckpoint()
}

func (e *engine) writeCheckpoint() error {
	e.leader.checkpointDue = false
	if err := e.applyCancels(); err != nil {
		return err
	}
	for _, part := range e.leader.checkpoints(e.checkpointedTo(), e.checkpointSpans) {
		if err := e.writeOwn(part.build(e.now())); err != nil {
			return err
		}
	}
	return nil
}

func (e *engine) writeOwn(b batch.Batch) error {
	b.StampAppendTime(b.MaxTimestamp())
	leader := e.leader
	if e.position >= leader.written {
		leader.writtenRecords = 0
	}
	err := e.scheduleTopic.append(leader.epoch, b)
	if err == nil {
		leader.written, leader.writtenRecords = b.LastOffset()+1, leader.writtenRecords+int64(b.Count())
	}
	return err
}
