package controller

import (
	"slices"
	"strings"

	"github.com/google/uuid"
	"github.com/twmb/franz-go/pkg/kerr"

	"github.com/pawlmq/pawl/internal/cluster/meta"
	"github.com/pawlmq/pawl/internal/protocol/errcode"
)

var (
	errInStep = invalidRequest("a schedule topic's partitions and replicas are those of its target: change the target, and the schedule topic follows")

	errScheduleTopicSettings = errcode.Errorf(kerr.InvalidConfig, "a schedule topic has no settings of its own: it follows those of its target")
)

// targetOf returns the target of the schedule topic that has this name, or else the name.
func targetOf(name string) (target string, scheduleTopic bool) {
	return strings.CutPrefix(name, meta.ScheduleTopicPrefix)
}

// checkNewName is CheckTopicName for a topic that is to be created.
func checkNewName(name string) error {
	target, scheduleTopic := targetOf(name)
	if !scheduleTopic {
		return CheckTopicName(name)
	}
	const maxTargetBytes = meta.MaxTopicNameBytes - len(meta.ScheduleTopicPrefix)
	switch _, nested := targetOf(target); {
	case len(target) > maxTargetBytes:
		return errcode.Errorf(kerr.InvalidTopicException, "records can be scheduled only for a topic whose name has at most %d bytes, and this one has %d", maxTargetBytes, len(target))
	case nested || meta.Internal(target) || target == kraftTopic:
		return errcode.Errorf(kerr.InvalidTopicException, "records cannot be scheduled for %q, which is an internal topic", target)
	}
	return CheckTopicName(target)
}

// createScheduleTopic gives target, which may be nil, the schedule topic that want asks for.
func createScheduleTopic(edit *meta.Edit, layout *layout, target *meta.Topic, want NewTopic) (*meta.Topic, error) {
	if target == nil {
		name, _ := targetOf(want.Name)
		return nil, errcode.Errorf(kerr.UnknownTopicOrPartition, "there is no topic %s to schedule records for: create it first, or in the same request", name)
	}
	if err := checkScheduleTopic(target, want); err != nil {
		return nil, err
	}
	paired := *target
	paired.ScheduleTopicID = newID()
	if err := layout.putTopic(edit, &paired, len(target.Partitions)); err != nil {
		return nil, err
	}
	return paired.ScheduleTopic(), nil
}

func checkScheduleTopic(target *meta.Topic, want NewTopic) error {
	partitions, replicas := len(target.Partitions), len(destination(target.Partitions[0]))
	switch {
	case len(want.Settings) > 0:
		return errScheduleTopicSettings
	case want.Partitions != useDefault && int(want.Partitions) != partitions:
		return errcode.Errorf(kerr.InvalidPartitions, "a schedule topic has as many partitions as its target: give %d, or -1", partitions)
	case want.Replicas != useDefault && int(want.Replicas) != replicas:
		return errcode.Errorf(kerr.InvalidReplicationFactor, "a schedule topic has as many replicas as its target: give %d, or -1", replicas)
	case len(want.Assignments) == 0:
		return nil
	}
	chosen, err := inOrder(want.Assignments)
	if err == nil && !slices.EqualFunc(chosen, target.Partitions, func(ids []int32, p meta.Partition) bool { return slices.Equal(ids, destination(p)) }) {
		return badAssignment("a schedule topic has the replicas of its target: assign those, or none")
	}
	return err
}

// deleteScheduleTopic deletes a schedule topic, and leaves its target.
func (c *Controller) deleteScheduleTopic(edit *meta.Edit, scheduleTopic *meta.Topic) {
	if target := c.cluster.TopicByID(scheduleTopic.TargetID); target != nil {
		alone := *target
		alone.ScheduleTopicID = uuid.Nil
		edit.PutTopic(&alone)
	}
}
