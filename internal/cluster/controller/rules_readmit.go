package controller

import (
	"slices"

	"github.com/pawlmq/pawl/internal/cluster/meta"
)

// A Condition says how far the logs of a node that joins can be trusted. If several
// apply, the greatest counts.
type Condition int

const (
	// Intact logs were closed cleanly, or have been open all the time.
	Intact Condition = iota
	// Crashed logs hold all that they acknowledged, unless they are a copy that was
	// taken while the node ran.
	Crashed
	// CrashedUnsynced logs may have lost their ends, since fsync was off.
	CrashedUnsynced
	// NewNode has no logs, and never had any.
	NewNode
	// LostDisk has lost its logs, or has an older copy of them.
	LostDisk
	// AheadOfMetadata logs are complete, but the metadata is an older copy, whose ISRs and epochs are out of
	// date.
	AheadOfMetadata
)

// producerIDLeap returns how many producer ids to skip, since older metadata would hand out used ids again. A
// crash needs a small leap too, because a copy of the metadata taken since the node's last stamp looks up to
// date.
func (c Condition) producerIDLeap() int64 {
	const moreThanAMinuteUses = 10_000_000
	switch c {
	case AheadOfMetadata:
		return meta.ProducerIDLeap
	case Crashed, CrashedUnsynced:
		return moreThanAMinuteUses
	}
	return 0
}

// readmit adjusts p for a node that is about to register. If the node remains the leader, it gets a new leader
// epoch, since it may have lost the last records that it wrote under the old epoch.
func (r rules) readmit(p meta.Partition, node int32, condition Condition) meta.Partition {
	if condition == AheadOfMetadata {
		p.Removed = meta.Except(p.Removed, node) // the replica may have been moved back since
	}
	if !slices.Contains(p.Replicas, node) {
		return p
	}
	p = p.WithoutEnd(node) // it will report its log end again
	sole := len(p.Replicas) == 1 || r.alone
	switch condition {
	case Intact:
	case Crashed:
		p = r.markUnverified(p, node)
	case CrashedUnsynced, NewNode:
		if !sole { // otherwise no other log can be longer
			wasSuspect := p.Suspect()
			p = p.Distrust(node, r.minISR)
			p.LongestMayLead = p.LongestMayLead || p.Suspect() && !wasSuspect && condition == CrashedUnsynced
		}
	case LostDisk:
		p = p.Distrust(node, r.minISR)
	case AheadOfMetadata:
		p = r.forgetLeadership(p)
	}
	if p.Leader == node {
		p.LeaderEpoch++
	}
	return p
}

// forgetLeadership is for a partition in an older copy of the metadata. Its ISR may have fallen behind since,
// and the partition may even have moved to other nodes. So no replica is trusted, and only an operator can
// start an election. A single node keeps its leadership, because it starts in this condition only if an
// operator has allowed that.
func (r rules) forgetLeadership(p meta.Partition) meta.Partition {
	p.LeaderEpoch = meta.LeapEpoch(p.LeaderEpoch)
	if r.alone {
		return p
	}
	for _, replica := range p.Trusted() {
		p = p.Distrust(replica, r.minISR)
	}
	p.LongestMayLead = false
	return p
}

// markUnverified keeps node from leading before its log is compared, unless no other replica is in the ISR or
// ELR. The node stays in the ISR, since the other replicas may have crashed too.
func (r rules) markUnverified(p meta.Partition, node int32) meta.Partition {
	if !r.verify || !slices.Contains(p.Verified(p.Trusted()), node) || len(p.Trusted()) == 1 {
		return p
	}
	p.Unverified = append(slices.Clip(p.Unverified), node)
	if p.Leader == node {
		p.Leader, p.LeaderEpoch = meta.NoLeader, p.LeaderEpoch+1
	}
	return p
}
