package schedule

import (
	"errors"

	"github.com/pawlmq/pawl/internal/storage/batch"
	"github.com/pawlmq/pawl/internal/storage/commitlog"
)

// A term is an engine's state while this node leads the pair under one epoch.
type term struct {
	*courier
	epoch int32

	// written is the end of what leaders have written to the schedule topic. Nothing
	// more is written until the ledger has read that, so it always knows what the
	// checkpoints say, and no copy of a record ever follows its checkpoint.
	written        int64
	writtenRecords int64 // of this leader's, that the ledger may not have read
	// scanned is how far the target has been searched for the deliveries of earlier
	// leaders, or -1 before that begins. Once it reaches inherited, the term is ready.
	scanned   int64
	inherited commitlog.Position
	ready     bool

	peeked        int64 // the schedule topic's offset up to which courier.ahead is known
	checkpointDue bool
	rules         targetRules
	warned        bool // of a record that the rules refuse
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
	if e.term != nil && e.term.epoch != epoch {
		e.resign()
		e.rewind()
	}
	if e.term == nil && epoch != notLeading {
		e.courier, e.goal = newCourier(e.ledger), goal{}
		e.term = &term{courier: e.courier, epoch: epoch, written: e.scheduleTopic.log.End().Offset, scanned: -1}
		e.term.sweptTo = e.scheduleTopic.log.StartOffset()
		e.term.window.inUse = &e.windowBytesInUse
	}
}

func (e *engine) resign() {
	if e.term != nil {
		e.term.window.clear()
		e.term, e.courier = nil, nil
	}
}

// lead does a leader's share of a round, once the goal is reached.
func (e *engine) lead(out *outcome) error {
	t := e.term
	if t == nil {
		return nil
	}
	if !t.ready {
		if e.position < t.written {
			return nil
		}
		if err := e.scanTarget(); err != nil || !t.ready {
			out.more = true
			return err
		}
	}
	// A follower's high watermark would say nothing of this term's deliveries.
	if committed := e.target.HighWatermark(); e.target.leading() == t.epoch {
		t.confirm(committed.Offset)
	}
	err := e.deliver(out)
	if e.mayCheckpoint() {
		return errors.Join(err, e.writeCheckpoint())
	}
	t.checkpointDue = t.checkpointDue && e.wantsCheckpoint()
	return errors.Join(err, e.advanceSweep(out))
}

// checkpointedTo returns the target's offset below which each delivery is in a
// checkpoint. A target that has lost records, with fsync off or to an unclean
// election, may since have put other deliveries where they were.
func (e *engine) checkpointedTo() int64 {
	if e.term != nil && e.last.at >= 0 {
		if _, end := e.target.log.EndOfEpoch(e.last.epoch); end >= 0 {
			return min(e.last.targetOffset, end)
		}
	}
	return e.last.targetOffset
}

// scanTarget reads one more chunk of the target, from the last checkpoint to the
// end of its log. What is there may be uncommitted, but will stay while this term lasts.
func (e *engine) scanTarget() (err error) {
	t := e.term
	if t.scanned < 0 {
		t.covered, t.inherited = e.checkpointedTo(), e.target.log.End()
		t.scanned = max(t.covered, e.target.log.StartOffset())
	}
	if e.pending.Count() > 0 && t.scanned < t.inherited.Offset {
		t.scanned, err = readChunk(e.target.log, t.scanned, t.inherited, 4*e.chunkBytes, e.inherit)
	}
	if t.ready = e.pending.Count() == 0 || t.scanned >= t.inherited.Offset; t.ready {
		e.changed = true // the last leader may have left a sweep undone
	}
	return err
}

func (e *engine) inherit(b batch.Batch) error {
	sources, err := deliveredSources(b, e.lineage)
	if len(sources) == 0 {
		return err
	}
	// A schedule topic that has lost records gives their offsets to others.
	_, end := e.scheduleTopic.log.EndOfEpoch(b.LeaderEpoch())
	f := flight{end: b.LastOffset() + 1}
	for _, source := range sources {
		if source < end {
			f.sources = append(f.sources, source)
		}
	}
	e.term.launch(f)
	return nil
}

// wantsCheckpoint reports whether there is something to record. The target's
// other records count too, or its retention would never get past them.
func (e *engine) wantsCheckpoint() bool {
	t := e.term
	return t != nil && t.ready &&
		(t.confirmed.Count()+e.unrecorded.Count() > 0 || max(t.covered, e.target.HighWatermark().Offset) > e.checkpointedTo())
}

func (e *engine) mayCheckpoint() bool {
	t := e.term
	// Until the first, a new leader would have to scan all of the target.
	first := e.last.at < 0 && t.covered > 0
	return (t.checkpointDue || first) && e.position >= t.written && e.wantsCheckpoint()
}

func (e *engine) writeCheckpoint() error {
	e.term.checkpointDue = false
	if err := e.resolve(); err != nil {
		return err
	}
	for _, part := range e.term.checkpoints(e.checkpointedTo(), e.checkpointSpans) {
		if err := e.writeOwn(part.build(e.now())); err != nil {
			return err
		}
	}
	return nil
}

func (e *engine) writeOwn(b batch.Batch) error {
	b.StampAppendTime(b.MaxTimestamp())
	t := e.term
	if e.position >= t.written {
		t.writtenRecords = 0
	}
	err := e.scheduleTopic.append(t.epoch, b)
	if err == nil {
		t.written, t.writtenRecords = b.LastOffset()+1, t.writtenRecords+int64(b.Count())
	}
	return err
}
