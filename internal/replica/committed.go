package replica

import (
	"errors"

	"github.com/pawlmq/pawl/internal/cluster/meta"
)

// A Stamper outdates the copies of this node's logs that were taken so far, so that a
// start on one of them counts as a lost disk.
type Stamper interface {
	// Renew does so at once, and closes the channel when that is recorded.
	Renew() <-chan struct{}
	// RenewLater does so in a while.
	RenewLater()
	// MetadataIsOlder reports that the node has started on an older copy of the metadata,
	// and has yet to join.
	MetadataIsOlder() bool
}

var (
	errAhead       = errors.New("the leader lacks committed records that this replica holds")
	errAwaitsStamp = errors.New("its cut is not yet recorded in the metadata")
)

// keepCommitted refuses to drop the records from offset on if some of them are committed,
// unless an election has accepted their loss. The keeper then records the refusal in the metadata.
func (p *Partition) keepCommitted(offset int64) error {
	m := p.manager
	p.mu.Lock()
	committed, placement, compacted := p.highWatermark.Offset, p.placement, p.settings.Compact
	p.mu.Unlock()
	switch {
	case committed <= max(offset, p.log.StartOffset()), p.log.EpochAt(committed-1) < placement.LossEpoch:
		return nil
	case m.Cluster.FeatureLevel() < meta.SafeguardsLevel:
		return nil // older nodes do not record their unclean elections
	case compacted && !p.trusts(m.nodeID):
		// Compaction can remove an epoch's first batches, and the leader then reports too
		// early an end for the epoch before. The records are fetched again, not lost.
		return nil
	}
	p.mu.Lock()
	known := p.ahead
	p.ahead = true
	p.mu.Unlock()
	if !known {
		m.Logger.Error("the leader lacks committed records, which this replica keeps: if no other leader is elected, "+
			"copy what you need with `pawl log dump`, and then run `pawl topic elect --unclean TOPIC`",
			"partition", p.String(), "leader", placement.Leader, "from_offset", offset, "committed", committed)
		m.keeper.look(p)
	}
	return errAhead
}

// renewStamp follows any cut of the log. It keeps the replica from fetching until the node's new
// stamp is in the metadata.
func (p *Partition) renewStamp() {
	stamped := p.manager.Stamper.Renew()
	p.mu.Lock()
	defer p.mu.Unlock()
	p.stamped = stamped
}

// awaitsStamp reports that the replica must not fetch yet. A copy from before its last
// cut may hold records of a later epoch than those that it will now acknowledge, and
// would then win a comparison of logs although it lacks them.
func (p *Partition) awaitsStamp() bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	select {
	case <-p.stamped:
		p.stamped = nil
	default:
	}
	return p.stamped != nil
}
