package meta

import "slices"

// NoLeader is the Leader of a partition that has none.
const NoLeader int32 = -1

// A Partition says where a partition lives and who leads it. A new partition has its first replica as leader,
// leader epoch 0 and all replicas in the ISR. Its slices are shared, so a change must copy them.
type Partition struct {
	// Replicas has the preferred leader first. During a reassignment it holds the target replicas, followed by
	// the Removing replicas. A replica is both Adding and Removing if it was added by an earlier reassignment
	// that the current one replaced.
	Replicas []int32 `json:"replicas,omitempty"`
	Adding   []int32 `json:"adding,omitempty"`
	Removing []int32 `json:"removing,omitempty"`
	// Removed lists the nodes whose replicas a reassignment took away. A node deletes its log only if it is
	// listed here.
	Removed []int32 `json:"removed,omitempty"`
	// Placed says that a user chose the replicas, so the cluster adds none.
	Placed bool `json:"placed,omitempty"`
	Leadership
	// Revision is the store's revision at the partition's last change, or 0 if it has never changed.
	Revision int64 `json:"-"`
}

// Leadership is the part of a Partition that changes when nodes come and go.
//
// Every replica in the ISR or the ELR holds every record below the high watermark, unless it is Unverified.
// Only the leader adds to the ISR.
type Leadership struct {
	Leader      int32   `json:"leader"`
	LeaderEpoch int32   `json:"epoch"`
	ISR         []int32 `json:"inSync"`
	// ELR holds the eligible leader replicas (KIP-966), which left the ISR when that took it below min ISR. The
	// high watermark does not move while the ELR has members, even if min.insync.replicas is lowered.
	ELR []int32 `json:"eligible,omitempty"`
	// Unverified replicas are in the ISR or ELR, but have restarted after a crash. A crash looks the same as a
	// start on an older copy of the disk. So such a replica may lead only after its log has been compared with
	// the other replicas' logs, or it has caught up with a leader.
	Unverified []int32 `json:"unverified,omitempty"`
	// Ends is where each replica reports its log end while there is no leader, so that the controller can
	// compare the logs.
	Ends []LogEnd `json:"ends,omitempty"`
	// LongestMayLead says that the partition is Suspect for a reason that needs no
	// operator: once all replicas are back, the one with the longest log leads.
	LongestMayLead bool `json:"longestMayLead,omitempty"`
	// LossEpoch is the leader epoch of the last unclean election. A follower truncates committed records only
	// if they are from an earlier epoch.
	LossEpoch int32 `json:"lossEpoch,omitempty"`
	// Ahead lists replicas outside the ISR and ELR that hold committed records which the leader lacks. They
	// keep the records, and do not follow, until an operator accepts the loss.
	Ahead []int32 `json:"ahead,omitempty"`
}

// A LogEnd is a replica's log end offset and the leader epoch of its last batch. If the topic has a schedule
// topic, it covers both logs: the later of their epochs and the sum of their offsets.
type LogEnd struct {
	Node   int32 `json:"node"`
	Epoch  int32 `json:"epoch"`
	Offset int64 `json:"offset"`
}

// MinISR returns the effective min.insync.replicas, which is capped at the replica count. Replicas that a
// reassignment is adding do not count, or starting a reassignment could stop writes.
func (p Partition) MinISR(configured int) int {
	return max(min(configured, len(p.Replicas)-len(p.Adding)), 1)
}

// Reassigning reports whether a reassignment is in progress.
func (p Partition) Reassigning() bool { return len(p.Adding)+len(p.Removing) > 0 }

// TargetReplicas returns the replicas that p will have once any reassignment is complete.
func (p Partition) TargetReplicas() []int32 { return Except(p.Replicas, p.Removing...) }

// Suspect reports that the ISR and ELR are both empty, so no replica is known to hold every acknowledged
// record.
func (p Partition) Suspect() bool { return len(p.ISR) == 0 && len(p.ELR) == 0 }

// Trusted returns the replicas that are in the ISR or the ELR.
func (p Partition) Trusted() []int32 { return slices.Concat(p.ISR, p.ELR) }

// Verified returns nodes without the Unverified replicas.
func (p Partition) Verified(nodes []int32) []int32 { return Except(nodes, p.Unverified...) }

// End returns the log end that a replica has reported.
func (p Partition) End(node int32) (LogEnd, bool) {
	for _, end := range p.Ends {
		if end.Node == node {
			return end, true
		}
	}
	return LogEnd{}, false
}

// WithoutEnd returns p without node's entries in Ends and Ahead.
func (p Partition) WithoutEnd(node int32) Partition {
	p.Ends = slices.DeleteFunc(slices.Clone(p.Ends), func(end LogEnd) bool { return end.Node == node })
	p.Ahead = Except(p.Ahead, node)
	return p
}

// WithISR returns p with a new ISR. If the new ISR is below min ISR, the replicas that leave it join the ELR.
// If the leader leaves it, the partition has no leader, under a new leader epoch.
func (p Partition) WithISR(isr []int32, configured int) Partition {
	var eligible []int32
	if len(isr) < p.MinISR(configured) {
		eligible = Except(slices.Concat(p.ELR, p.ISR), isr...)
	}
	p.ISR, p.ELR = isr, eligible
	if len(p.Unverified) > 0 {
		untrusted := Except(p.Replicas, p.Trusted()...)
		p.Unverified = Except(p.Unverified, untrusted...)
	}
	if p.Leader != NoLeader && !slices.Contains(isr, p.Leader) {
		p.Leader, p.LeaderEpoch = NoLeader, p.LeaderEpoch+1
	}
	return p
}

// Distrust takes a replica that may have lost records out of the ISR and the ELR, so that it cannot lead until
// it has caught up again.
func (p Partition) Distrust(node int32, configured int) Partition {
	if slices.Contains(p.ISR, node) {
		p = p.WithISR(Except(p.ISR, node), configured)
	}
	p.ELR, p.Unverified = Except(p.ELR, node), Except(p.Unverified, node)
	return p.WithoutEnd(node)
}

// Same reports whether p and q differ in nothing but their Revision.
func (p Partition) Same(q Partition) bool {
	return p.Leader == q.Leader && p.LeaderEpoch == q.LeaderEpoch &&
		slices.Equal(p.ISR, q.ISR) && slices.Equal(p.ELR, q.ELR) && slices.Equal(p.Ends, q.Ends) &&
		slices.Equal(p.Unverified, q.Unverified) && slices.Equal(p.Ahead, q.Ahead) &&
		p.LongestMayLead == q.LongestMayLead && p.LossEpoch == q.LossEpoch &&
		slices.Equal(p.Removed, q.Removed) && p.Placed == q.Placed &&
		slices.Equal(p.Replicas, q.Replicas) && slices.Equal(p.Adding, q.Adding) && slices.Equal(p.Removing, q.Removing)
}

// Except returns a copy of nodes without the others; nil if none is left.
func Except(nodes []int32, others ...int32) (rest []int32) {
	for _, node := range nodes {
		if !slices.Contains(others, node) {
			rest = append(rest, node)
		}
	}
	return rest
}
