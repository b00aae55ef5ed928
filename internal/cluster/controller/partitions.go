package controller

import (
	"context"
	"errors"
	"slices"

	"github.com/twmb/franz-go/pkg/kerr"

	"github.com/pawlmq/pawl/internal/cluster/meta"
	"github.com/pawlmq/pawl/internal/protocol/errcode"
)

// A PartitionRef names one partition.
type PartitionRef struct {
	Topic string
	Index int32
}

// change applies decide to a partition, and adds the result to the round's edit.
func (c *Controller) change(r *round, live liveNodes, ref PartitionRef, decide func(rules, meta.Partition) (meta.Partition, error)) error {
	topic := c.cluster.Topic(ref.Topic)
	if topic == nil {
		return unknownTopic(ref.Topic)
	}
	if ref.Index < 0 || int(ref.Index) >= len(topic.Partitions) {
		return errcode.Errorf(kerr.UnknownTopicOrPartition, "%s has no partition %d", topic.Name, ref.Index)
	}
	old := topic.Partitions[ref.Index]
	next, err := decide(c.rulesOf(topic, live), old)
	switch {
	case err != nil || next.Same(old):
		return err
	case r.edit.FullFor(partitionKeys(old, next)):
		return errNoRoom
	}
	c.setPartition(r.edit, topic, ref.Index, next)
	return nil
}

// An Election says what became of one partition in ElectLeaders.
type Election struct {
	PartitionRef
	Err error
}

// ElectLeaders gives each partition its preferred leader. With unclean, it instead gives any live leader to
// each partition that has none. Nil refs means all the partitions that need an election.
func (c *Controller) ElectLeaders(ctx context.Context, refs []PartitionRef, unclean bool) ([]Election, error) {
	if err := checkItems(len(refs)); err != nil {
		return nil, err
	}
	if err := c.refresh(ctx); err != nil {
		return nil, err
	}
	all, elect := refs == nil, rules.electPreferred
	if unclean {
		elect = rules.electAny
	}
	if all {
		refs = c.partitionsWhere(func(p meta.Partition) bool {
			return unclean && (p.Leader == meta.NoLeader || len(p.Ahead) > 0) || !unclean && p.Leader != p.Replicas[0]
		})
	}
	// A partition has one election, even if it is named twice, or also through its schedule topic.
	var owners []PartitionRef
	positions, items := map[PartitionRef]int{}, make([]int, len(refs))
	for i, ref := range refs {
		owner := c.leadershipOwner(ref)
		if _, seen := positions[owner]; !seen {
			positions[owner], owners = len(owners), append(owners, owner)
		}
		items[i] = positions[owner]
	}
	results := c.commit(ctx, request{items: len(owners), unlimited: all}, func(r *round) error {
		live := c.cluster.Registrations()
		return r.each(func(i int) error { return c.change(r, live, owners[i], elect) })
	})
	var elections []Election
	for i, ref := range refs {
		if err := results[items[i]]; !all || !errors.Is(err, kerr.ElectionNotNeeded) {
			elections = append(elections, Election{ref, err})
		}
	}
	return elections, nil
}

func (c *Controller) partitionsWhere(wanted func(meta.Partition) bool) (refs []PartitionRef) {
	for _, topic := range c.cluster.StoredTopics() {
		for i, p := range topic.Partitions {
			if wanted(p) {
				refs = append(refs, PartitionRef{topic.Name, int32(i)})
			}
		}
	}
	return refs
}

// A Move asks that a partition have other replicas. Nil Replicas cancels the reassignment in progress.
type Move struct {
	PartitionRef
	Replicas []int32
}

func (m Move) agreesWith(other Move) bool {
	return (m.Replicas == nil) == (other.Replicas == nil) && slices.Equal(m.Replicas, other.Replicas)
}

// Reassign starts or cancels reassignments, and returns an error or nil for each. A schedule topic may be named
// only with the same replicas as its target gets or has.
func (c *Controller) Reassign(ctx context.Context, moves []Move, mayChangeFactor bool) []error {
	if err := checkItems(len(moves)); err != nil {
		return slices.Repeat([]error{err}, len(moves))
	}
	firsts := map[PartitionRef]int{}
	for i, move := range slices.Backward(moves) {
		firsts[move.PartitionRef] = i
	}
	// An item that duplicates another item gets that item's result.
	duplicates := map[int]int{}
	results := c.commit(ctx, request{items: len(moves)}, func(r *round) error {
		layout := c.layout()
		return r.each(func(i int) error {
			move := moves[i]
			owner := c.leadershipOwner(move.PartitionRef)
			switch first, named := firsts[owner]; {
			case named && first != i && move.agreesWith(moves[first]):
				duplicates[i] = first
				return nil
			case named && owner != move.PartitionRef:
				return errFollowsTarget
			case named && first != i:
				return errRepeated
			}
			return c.change(r, layout.live, owner, func(r rules, p meta.Partition) (meta.Partition, error) {
				if owner == move.PartitionRef {
					return move.applyTo(p, r, layout, mayChangeFactor)
				}
				if !slices.Equal(move.Replicas, p.TargetReplicas()) {
					return p, errFollowsTarget
				}
				return p, nil
			})
		})
	})
	for i, first := range duplicates {
		results[i] = results[first]
	}
	return results
}

func (m Move) applyTo(p meta.Partition, r rules, layout *layout, mayChangeFactor bool) (meta.Partition, error) {
	p.Placed = true // otherwise widening could undo the move
	if m.Replicas == nil {
		return r.cancel(p)
	}
	if err := layout.check(int(m.Index), m.Replicas); err != nil {
		return p, err
	}
	if factor := len(p.TargetReplicas()); !mayChangeFactor && factor != len(m.Replicas) {
		return p, errcode.Errorf(kerr.InvalidReplicationFactor,
			"the partition has %d replicas, and the request does not allow a change to %d", factor, len(m.Replicas))
	}
	next := r.reassign(p, m.Replicas)
	if len(next.Replicas) > 2*maxReplicas {
		return p, badAssignment("the partition would have %d replicas on the way, and the limit is %d", len(next.Replicas), 2*maxReplicas)
	}
	return next, nil
}

// A Reassignment describes a reassignment in progress.
type Reassignment struct {
	PartitionRef
	Replicas, Adding, Removing []int32
}

// Reassignments lists the reassignments of the partitions in refs, or of all if refs is nil, each once. It
// first waits until this node has applied all committed metadata.
func (c *Controller) Reassignments(ctx context.Context, refs []PartitionRef) (found []Reassignment, err error) {
	if err := c.refresh(ctx); err != nil {
		return nil, err
	}
	if refs == nil {
		refs = c.partitionsWhere(meta.Partition.Reassigning)
	}
	listed := map[PartitionRef]bool{}
	for _, ref := range refs {
		topic := c.cluster.Topic(ref.Topic)
		if topic == nil || ref.Index < 0 || int(ref.Index) >= len(topic.Partitions) || listed[ref] {
			continue
		}
		if p := topic.Partitions[ref.Index]; p.Reassigning() {
			listed[ref] = true
			found = append(found, Reassignment{ref, p.Replicas, meta.Except(p.Adding, p.Removing...), p.Removing})
		}
	}
	return found, nil
}

// Unregister makes the cluster forget a node that is stopped and holds no replica.
func (c *Controller) Unregister(ctx context.Context, node int32) error {
	return c.commit(ctx, request{items: 1}, func(r *round) error {
		switch {
		case !slices.Contains(c.nodeIDs(), node):
			return errcode.Errorf(kerr.BrokerIDNotRegistered, "the cluster has no node %d", node)
		case c.cluster.Registration(node).Epoch != 0:
			return invalidRequest("node %d is running: move its replicas to other nodes, and stop it first", node)
		}
		if held := c.partitionsWhere(func(p meta.Partition) bool { return slices.Contains(p.Replicas, node) }); len(held) > 0 {
			return invalidRequest("node %d still has replicas of %d partitions, such as %s-%d: reassign them first",
				node, len(held), held[0].Topic, held[0].Index)
		}
		r.edit.ExpectRegistration(node)
		r.edit.DeleteNode(node)
		return nil
	})[0]
}
