package controller

// A schedule topic shares its target's partitions, replicas and leaders: see meta/schedule_topic.go. A client
// may create and delete it. Any other change must be made to the target, though a request may also name the
// schedule topic if it asks the same of both, as tools do that act on every topic.

import (
	"cmp"
	"errors"
	"slices"
	"strings"

	"github.com/google/uuid"
	"github.com/twmb/franz-go/pkg/kerr"

	"github.com/pawlmq/pawl/internal/cluster/meta"
	"github.com/pawlmq/pawl/internal/protocol/errcode"
)

var (
	errFollowsTarget = invalidRequest("a schedule topic's partitions and replicas are those of its " +
		"target: change the target, and the schedule topic follows")

	errScheduleTopicSettings = errcode.Errorf(kerr.InvalidConfig,
		"a schedule topic has no settings of its own: it follows those of its target")
)

func isScheduleName(name string) bool { return strings.HasPrefix(name, meta.ScheduleTopicPrefix) }

// targetOf returns the name of a schedule topic's target. It returns any other name unchanged.
func targetOf(name string) string { return strings.TrimPrefix(name, meta.ScheduleTopicPrefix) }

// leadershipOwner returns the partition that holds ref's replicas, leader and ISR. A schedule topic shares
// those of its target.
func (c *Controller) leadershipOwner(ref PartitionRef) PartitionRef {
	if topic := c.cluster.Topic(ref.Topic); topic != nil && topic.IsScheduleTopic() {
		ref.Topic = targetOf(ref.Topic)
	}
	return ref
}

// leadershipOwnerID is leadershipOwner for a whole topic.
func leadershipOwnerID(topic *meta.Topic) uuid.UUID { return cmp.Or(topic.TargetID, topic.ID) }

// countWithScheduleTopic returns how many partitions the cluster gains when topic gains this many.
func countWithScheduleTopic(topic *meta.Topic, added int) int {
	if topic.ScheduleTopicID != uuid.Nil {
		return 2 * added
	}
	return added
}

// creationOrder returns the indexes of wanted with the schedule topics last, since their targets may be in the
// same request.
func creationOrder(wanted []NewTopic) []int {
	var order, last []int
	for i, want := range wanted {
		if isScheduleName(want.Name) {
			last = append(last, i)
		} else {
			order = append(order, i)
		}
	}
	return append(order, last...)
}

// checkNewName is CheckTopicName for a topic that is to be created.
func checkNewName(name string) error {
	if !isScheduleName(name) {
		return CheckTopicName(name)
	}
	target := targetOf(name)
	const maxTargetBytes = meta.MaxTopicNameBytes - len(meta.ScheduleTopicPrefix)
	switch {
	case len(target) > maxTargetBytes:
		return errcode.Errorf(kerr.InvalidTopicException, "records can be scheduled only for a topic whose "+
			"name has at most %d bytes, and this one has %d", maxTargetBytes, len(target))
	case isScheduleName(target) || meta.Internal(target) || target == kraftTopic:
		return errcode.Errorf(kerr.InvalidTopicException, "records cannot be scheduled for %q, which is an internal topic", target)
	}
	return CheckTopicName(target)
}

// createScheduleTopic adds a schedule topic to its target. made holds the topics that this commit creates.
func (c *Controller) createScheduleTopic(edit *meta.Edit, layout *layout, made map[string]*meta.Topic, want NewTopic) (*meta.Topic, error) {
	name := targetOf(want.Name)
	target := cmp.Or(made[name], c.cluster.Topic(name))
	if target == nil {
		return nil, errcode.Errorf(kerr.UnknownTopicOrPartition,
			"there is no topic %s to schedule records for: create it first, or in the same request", name)
	}
	if err := checkScheduleTopic(target, want); err != nil {
		return nil, err
	}
	changed := *target
	changed.ScheduleTopicID = newID()
	if err := layout.putTopic(edit, &changed, len(target.Partitions)); err != nil {
		return nil, err
	}
	return changed.ScheduleTopic(), nil
}

func checkScheduleTopic(target *meta.Topic, want NewTopic) error {
	partitions, replicas := len(target.Partitions), len(target.Partitions[0].TargetReplicas())
	switch {
	case len(want.Settings) > 0:
		return errScheduleTopicSettings
	case want.Partitions != useDefault && int(want.Partitions) != partitions:
		return errcode.Errorf(kerr.InvalidPartitions, "a schedule topic has as many partitions as its target: give %d, or -1", partitions)
	case want.Replicas != useDefault && int(want.Replicas) != replicas:
		return errcode.Errorf(kerr.InvalidReplicationFactor,
			"a schedule topic has as many replicas as its target: give %d, or -1", replicas)
	case len(want.Assignments) == 0:
		return nil
	}
	chosen, err := inOrder(want.Assignments)
	if err == nil && !slices.EqualFunc(chosen, target.Partitions, func(ids []int32, p meta.Partition) bool {
		return slices.Equal(ids, p.TargetReplicas())
	}) {
		return badAssignment("a schedule topic has the replicas of its target: assign those, or none")
	}
	return err
}

// deleteScheduleTopic deletes a schedule topic alone, unless the same request deletes its target.
func (c *Controller) deleteScheduleTopic(edit *meta.Edit, topic *meta.Topic, deletable map[uuid.UUID]int) {
	_, withTarget := deletable[topic.TargetID]
	if target := c.cluster.TopicByID(topic.TargetID); target != nil && !withTarget {
		alone := *target
		alone.ScheduleTopicID = uuid.Nil
		edit.PutTopic(&alone)
	}
}

// shareDeletionResults gives a schedule topic that was to go with its target, but still exists, the target's error.
func (c *Controller) shareDeletionResults(deletable map[uuid.UUID]int, results []error) {
	for id, i := range deletable {
		if topic := c.cluster.TopicByID(id); topic != nil && topic.IsScheduleTopic() {
			if target, withTarget := deletable[topic.TargetID]; withTarget {
				results[i] = results[target]
			}
		}
	}
}

// shareGrowthResults gives a schedule topic the result of its target, if the request asks the same of both.
func shareGrowthResults(wanted []Growth, results []error) {
	positions := map[string]int{}
	for i, want := range wanted {
		positions[want.Name] = i
	}
	for i, want := range wanted {
		at, named := positions[targetOf(want.Name)]
		if named && errors.Is(results[i], errFollowsTarget) && want.Total == wanted[at].Total &&
			(want.Replicas == nil || slices.EqualFunc(want.Replicas, wanted[at].Replicas, slices.Equal)) {
			results[i] = results[at]
		}
	}
}
