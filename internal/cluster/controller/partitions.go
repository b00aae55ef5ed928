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

// record returns the partition whose record ref's is: itself, or its twin in a target.
func (c *Controller) record(ref PartitionRef) PartitionRef {
	if topic := c.cluster.Topic(ref.Topic); topic != nil && topic.IsScheduleTopic() {
		ref.Topic, _ = targetOf(ref.Topic)
	}
	return ref
}

// change adds to the round what decide makes of a partition.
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

// ElectLeaders gives each partition its preferred leader; or, if unclean, any leader
// if it has none. Nil refs stands for all partitions that need it.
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
	// A record that is named again, or through its twin, has one election.
	var records []PartitionRef
	positions, items := map[PartitionRef]int{}, make([]int, len(refs))
	for i, ref := range refs {
		record := c.record(ref)
		if _, seen := positions[record]; !seen {
			positions[record], records = len(records), append(records, record)
		}
		items[i] = positions[record]
	}
	verdicts := c.commit(ctx, request{items: len(records), unlimited: all}, func(r *round) error {
		live := c.cluster.Registrations()
		return r.each(func(i int) error { return c.change(r, live, records[i], elect) })
	})
	var elections []Election
	for i, ref := range refs {
		if err := verdicts[items[i]]; !all || !errors.Is(err, kerr.ElectionNotNeeded) {
			elections = append(elections, Election{ref, err})
		}
	}
	return elections, nil
}

func (c *Controller) partitionsWhere(wanted func(meta.Partition) bool) (refs []PartitionRef) {
	for _, topic := range c.ownTopics() {
		for i, p := range topic.Partitions {
			if wanted(p) {
				refs = append(refs, PartitionRef{topic.Name, int32(i)})
			}
		}
	}
	return refs
}

// A Move asks that a partition have other replicas. Nil Replicas cancels the last one.
type Move struct {
	PartitionRef
	Replicas []int32
}

func (m Move) agreesWith(other Move) bool {
	return (m.Replicas == nil) == (other.Replicas == nil) && slices.Equal(m.Replicas, other.Replicas)
}

// Reassign starts or cancels reassignments, and returns an error or nil for each.
// A schedule topic may be named only beside its target, or with the replicas that it has.
func (c *Controller) Reassign(ctx context.Context, moves []Move, mayChangeFactor bool) []error {
	if err := checkItems(len(moves)); err != nil {
		return slices.Repeat([]error{err}, len(moves))
	}
	firsts := map[PartitionRef]int{}
	for i, move := range slices.Backward(moves) {
		firsts[move.PartitionRef] = i
	}
	// An item that says what another does is left to that one.
	echoes := map[int]int{}
	verdicts := c.commit(ctx, request{items: len(moves)}, func(r *round) error {
		layout := c.layout()
		return r.each(func(i int) error {
			move := moves[i]
			record := c.record(move.PartitionRef)
			switch first, named := firsts[record]; {
			case named && first != i && move.agreesWith(moves[first]):
				echoes[i] = first
				return nil
			case named && record != move.PartitionRef:
				return errInStep
			case named && first != i:
				return errRepeated
			}
			return c.change(r, layout.live, record, func(r rules, p meta.Partition) (meta.Partition, error) {
				if record == move.PartitionRef {
					return move.applyTo(p, r, layout, mayChangeFactor)
				}
				if !slices.Equal(move.Replicas, destination(p)) {
					return p, errInStep
				}
				return p, nil
			})
		})
	})
	for i, first := range echoes {
		verdicts[i] = verdicts[first]
	}
	return verdicts
}

func (m Move) applyTo(p meta.Partition, r rules, layout *layout, mayChangeFactor bool) (meta.Partition, error) {
	p.Placed = true // or the cluster could undo the move
	if m.Replicas == nil {
		return r.cancel(p)
	}
	if err := layout.check(int(m.Index), m.Replicas); err != nil {
		return p, err
	}
	if factor := len(destination(p)); !mayChangeFactor && factor != len(m.Replicas) {
		return p, errcode.Errorf(kerr.InvalidReplicationFactor, "the partition has %d replicas, and the request does not allow a change to %d", factor, len(m.Replicas))
	}
	next := r.reassign(p, m.Replicas)
	if len(next.Replicas) > 2*maxReplicas {
		return p, badAssignment("the partition would have %d replicas on the way, and the limit is %d", len(next.Replicas), 2*maxReplicas)
	}
	return next, nil
}

// A Reassignment is one that is under way.
type Reassignment struct {
	PartitionRef
	Replicas, Adding, Removing []int32
}

// Reassignments lists those of the partitions, or of all if refs is nil, each once.
// It first waits until this node has acted on all that the cluster has committed.
func (c *Controller) Reassignments(ctx context.Context, refs []PartitionRef) (found []Reassignment, err error) {
	if err := c.refresh(ctx); err != nil {
		return nil, err
	}
	if refs == nil {
		refs = c.partitionsWhere(reassigning)
	}
	listed := map[PartitionRef]bool{}
	for _, ref := range refs {
		topic := c.cluster.Topic(ref.Topic)
		if topic == nil || ref.Index < 0 || int(ref.Index) >= len(topic.Partitions) || listed[ref] {
			continue
		}
		if p := topic.Partitions[ref.Index]; reassigning(p) {
			listed[ref] = true
			found = append(found, Reassignment{ref, p.Replicas, meta.Except(p.Adding, p.Removing...), p.Removing})
		}
	}
	return found, nil
}
