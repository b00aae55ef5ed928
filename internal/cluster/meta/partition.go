package meta

import "slices"

// NoLeader is the Leader of a partition that has none.
const NoLeader int32 = -1

// A Partition says where a partition lives and who leads it. A new one has its
// first replica as leader, epoch 0 and all replicas in sync. Its slices are shared,
// so a change must copy them.
type Partition struct {
	// Replicas has the preferred leader first. During a reassignment it holds the
	// new replicas and then those that are Removing. One that is also Adding was
	// added by a reassignment that this one replaced.
	Replicas []int32 `json:"replicas,omitempty"`
	Adding   []int32 `json:"adding,omitempty"`
	Removing []int32 `json:"removing,omitempty"`
	// Removed lists the nodes whose replicas a reassignment took away. It is the
	// evidence on which they delete their logs.
	Removed []int32 `json:"removed,omitempty"`
	// Placed says that a user chose the replicas, so the cluster adds none.
	Placed bool `json:"placed,omitempty"`
	Leadership
	// Revision is that of the last change to any of this; 0 if there was none.
	Revision int64 `json:"-"`
}

// Leadership is the part of a Partition that changes when nodes come and go.
//
// Every replica that is InSync or Eligible holds every record below the high
// watermark, unless it is Unverified. Only the leader adds to InSync.
type Leadership struct {
	Leader      int32   `json:"leader"`
	LeaderEpoch int32   `json:"epoch"`
	InSync      []int32 `json:"inSync"`
	// Eligible replicas left InSync when that made it too small (KIP-966). The high
	// watermark stands still for as long as there are any, whatever the settings say.
	Eligible []int32 `json:"eligible,omitempty"`
	// Unverified replicas are in sync or eligible, but have since started after a crash,
	// which cannot be told from a start on an older copy. Each leads only once its log
	// has been compared with the others', or it has caught up with a leader.
	Unverified []int32 `json:"unverified,omitempty"`
	// Ends is filled in, by each replica for itself, while there is no leader, so that
	// the logs can be compared.
	Ends []LogEnd `json:"ends,omitempty"`
	// LongestMayLead says that the partition is Suspect for a reason that needs no
	// operator: once all replicas are back, the one with the longest log leads.
	LongestMayLead bool `json:"longestMayLead,omitempty"`
	// LossEpoch is the leader epoch of the last election that may have lost committed
	// records. A follower drops committed records only if they are from before it.
	LossEpoch int32 `json:"lossEpoch,omitempty"`
	// Ahead lists replicas that are not trusted, and yet hold committed records that
	// the leader lacks. They keep those, and do not follow, until the loss is accepted.
	Ahead []int32 `json:"ahead,omitempty"`
}

// A LogEnd is where a replica's log ends, and the leader epoch of its last batch.
// With a schedule topic, it has the later of the two epochs and the sum of the offsets.
type LogEnd struct {
	Node   int32 `json:"node"`
	Epoch  int32 `json:"epoch"`
	Offset int64 `json:"offset"`
}

// MinInSync caps min.insync.replicas at the replica count. Replicas that are still
// being filled do not count, or a reassignment would stop writes.
func (p Partition) MinInSync(configured int) int {
	return max(min(configured, len(p.Replicas)-len(p.Adding)), 1)
}

// Suspect reports that no replica is known to hold all that was acknowledged.
func (p Partition) Suspect() bool { return len(p.InSync) == 0 && len(p.Eligible) == 0 }

// Trusted returns the replicas that are in sync or eligible.
func (p Partition) Trusted() []int32 { return slices.Concat(p.InSync, p.Eligible) }

// Verified returns those of the nodes that are not Unverified.
func (p Partition) Verified(nodes []int32) []int32 { return Except(nodes, p.Unverified...) }

// End returns where a replica has said that its log ends.
func (p Partition) End(node int32) (LogEnd, bool) {
	for _, end := range p.Ends {
		if end.Node == node {
			return end, true
		}
	}
	return LogEnd{}, false
}

// WithoutEnd returns p without what node has said of its log.
func (p Partition) WithoutEnd(node int32) Partition {
	p.Ends = slices.DeleteFunc(slices.Clone(p.Ends), func(end LogEnd) bool { return end.Node == node })
	p.Ahead = Except(p.Ahead, node)
	return p
}

// WithInSync returns p with another in-sync set. If that is too small for the
// configured min.insync.replicas, those that leave it become Eligible. If the
// leader is one of them, there is none, under a new epoch.
func (p Partition) WithInSync(inSync []int32, configured int) Partition {
	var eligible []int32
	if len(inSync) < p.MinInSync(configured) {
		eligible = Except(slices.Concat(p.Eligible, p.InSync), inSync...)
	}
	p.InSync, p.Eligible = inSync, eligible
	if len(p.Unverified) > 0 {
		untrusted := Except(p.Replicas, p.Trusted()...)
		p.Unverified = Except(p.Unverified, untrusted...)
	}
	if p.Leader != NoLeader && !slices.Contains(inSync, p.Leader) {
		p.Leader, p.LeaderEpoch = NoLeader, p.LeaderEpoch+1
	}
	return p
}

// Distrust returns p once node's replica may have lost records: it cannot lead
// until it has caught up again.
func (p Partition) Distrust(node int32, configured int) Partition {
	if slices.Contains(p.InSync, node) {
		p = p.WithInSync(Except(p.InSync, node), configured)
	}
	p.Eligible, p.Unverified = Except(p.Eligible, node), Except(p.Unverified, node)
	return p.WithoutEnd(node)
}

// Same reports whether p and q differ in nothing but their Revision.
func (p Partition) Same(q Partition) bool {
	return p.Leader == q.Leader && p.LeaderEpoch == q.LeaderEpoch &&
		slices.Equal(p.InSync, q.InSync) && slices.Equal(p.Eligible, q.Eligible) && slices.Equal(p.Ends, q.Ends) &&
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
