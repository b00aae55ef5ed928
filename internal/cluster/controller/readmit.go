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
	// AheadOfMetadata logs are whole, but the metadata is an older copy, whose in-sync
	// sets and epochs are out of date.
	AheadOfMetadata
)

// producerIDLeap returns how many producer ids to pass over, since older metadata would
// give them out again. A crash needs a small leap too: metadata that was copied since the
// node's last stamp cannot be told from the latest.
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

// readmit returns p as it must be before node is present again. If the node goes on
// leading, it does so under a new epoch, since it may have lost the end of what it
// wrote under the old one.
func (r rules) readmit(p meta.Partition, node int32, condition Condition) meta.Partition {
	if condition == AheadOfMetadata {
		p.Removed = meta.Except(p.Removed, node) // the replica may have been moved back since
	}
	if !slices.Contains(p.Replicas, node) {
		return p
	}
	p = p.WithoutEnd(node) // it compares its log anew with those that have come meanwhile
	sole := len(p.Replicas) == 1 || r.alone
	switch condition {
	case Intact:
	case Crashed:
		p = r.unverify(p, node)
	case CrashedUnsynced, NewNode:
		if wasSuspect := p.Suspect(); !sole { // otherwise no other log can be longer
			p = p.Distrust(node, r.minInSync)
			p.LongestMayLead = p.LongestMayLead || p.Suspect() && !wasSuspect && condition == CrashedUnsynced
		}
	case LostDisk:
		p = p.Distrust(node, r.minInSync)
	case AheadOfMetadata:
		p = r.forgetLeadership(p)
	}
	if p.Leader == node {
		p.LeaderEpoch++
	}
	return p
}

// forgetLeadership is for a record from an older copy of the metadata. Its in-sync replicas
// may have fallen behind since, and the partition may even have moved to other nodes. So
// only an operator can say that the longest of these logs is to lead. A single node has
// started only because one did.
func (r rules) forgetLeadership(p meta.Partition) meta.Partition {
	p.LeaderEpoch = meta.LeapEpoch(p.LeaderEpoch)
	if r.alone {
		return p
	}
	for _, replica := range p.Trusted() {
		p = p.Distrust(replica, r.minInSync)
	}
	p.LongestMayLead = false
	return p
}

// unverify keeps node from leading before its log is compared, unless no other replica is in
// sync or eligible. The node stays in the in-sync set, since the others may be dead too.
func (r rules) unverify(p meta.Partition, node int32) meta.Partition {
	if !r.verify || !slices.Contains(p.Verified(p.Trusted()), node) || len(p.Trusted()) == 1 {
		return p
	}
	p.Unverified = append(slices.Clip(p.Unverified), node)
	if p.Leader == node {
		p.Leader, p.LeaderEpoch = meta.NoLeader, p.LeaderEpoch+1
	}
	return p
}
