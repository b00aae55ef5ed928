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
	Leadership
	// Revision is that of the last change to any of this; 0 if there was none.
	Revision int64 `json:"-"`
}

// Leadership is the part of a Partition that changes when nodes come and go.
//
// Every replica that is InSync or Eligible holds every record below the high
// watermark. Only the leader adds to InSync.
type Leadership struct {
	Leader      int32   `json:"leader"`
	LeaderEpoch int32   `json:"epoch"`
	InSync      []int32 `json:"inSync"`
	// Eligible replicas left InSync when that made it too small (KIP-966). The high
	// watermark stands still for as long as there are any, whatever the settings say.
	Eligible []int32 `json:"eligible,omitempty"`
	// Ends is filled in, by each replica for itself, while InSync and Eligible are
	// both empty, so that the longest log can be elected.
	Ends []LogEnd `json:"ends,omitempty"`
}

// A LogEnd is where a replica's log ends, and the leader epoch of its last batch.
// With a companion, it has the later of the two epochs and the sum of the offsets.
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

// WithInSync returns p with another in-sync set. If that is too small for the
// configured min.insync.replicas, those that leave it become Eligible. If the
// leader is one of them, there is none, under a new epoch.
func (p Partition) WithInSync(inSync []int32, configured int) Partition {
	var eligible []int32
	if len(inSync) < p.MinInSync(configured) {
		eligible = Except(slices.Concat(p.Eligible, p.InSync), inSync...)
	}
	p.InSync, p.Eligible = inSync, eligible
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
	p.Eligible = Except(p.Eligible, node)
	p.Ends = slices.DeleteFunc(slices.Clone(p.Ends), func(end LogEnd) bool { return end.Node == node })
	return p
}

// Same reports whether p and q differ in nothing but their Revision.
func (p Partition) Same(q Partition) bool {
	return p.Leader == q.Leader && p.LeaderEpoch == q.LeaderEpoch &&
		slices.Equal(p.InSync, q.InSync) && slices.Equal(p.Eligible, q.Eligible) && slices.Equal(p.Ends, q.Ends) &&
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
