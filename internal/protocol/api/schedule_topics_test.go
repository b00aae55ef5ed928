package api_test

import (
	"strings"
	"testing"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/pawlmq/pawl/internal/cluster/meta"
	"github.com/pawlmq/pawl/internal/testkit/nodetest"
)

const scheduleTopicOfT = meta.ScheduleTopicPrefix + "t"

func TestAScheduleTopicIsCreatedOnlyInItsTargetsShape(t *testing.T) {
	onNode(t, func(t *testing.T, n *nodetest.Node) {
		withSetting := counted(scheduleTopicOfT, -1, -1)
		withSetting.Configs = []kmsg.CreateTopicsRequestTopicConfig{{Name: "retention.ms", Value: new("1")}}
		assigned := counted(scheduleTopicOfT, -1, -1)
		assigned.ReplicaAssignment = []kmsg.CreateTopicsRequestTopicReplicaAssignment{{Replicas: []int32{1}}}
		for _, c := range []struct {
			topic kmsg.CreateTopicsRequestTopic
			want  *kerr.Error
		}{
			{counted(scheduleTopicOfT, 2, -1), kerr.InvalidPartitions},
			{counted(scheduleTopicOfT, -1, 2), kerr.InvalidReplicationFactor},
			{withSetting, kerr.InvalidConfig},
			{assigned, kerr.InvalidReplicaAssignment},
			{counted(meta.ScheduleTopicPrefix+"absent", -1, -1), kerr.UnknownTopicOrPartition},
			{counted(scheduleTopicOfT, 3, 1), nil},
			{counted(scheduleTopicOfT, -1, -1), kerr.TopicAlreadyExists},
		} {
			wantCode(t, c.topic.Topic, askToCreate(n.Client, c.topic)[0].ErrorCode, c.want)
		}
		for _, target := range []string{"", meta.OffsetsTopic, scheduleTopicOfT, strings.Repeat("n", 238)} {
			name := meta.ScheduleTopicPrefix + target
			wantCode(t, name, askToCreate(n.Client, counted(name, -1, -1))[0].ErrorCode, kerr.InvalidTopicException)
			wantCode(t, name, askMetadata(n.Client, 12, true, name).Topics[0].ErrorCode, kerr.InvalidTopicException)
		}
		both := askToCreate(n.Client, counted(meta.ScheduleTopicPrefix+"u", -1, -1), counted("u", 5, 1))
		wantPrinted(t, "in one request", "__scheduled.u 0 5 u 0", both[0].Topic,
			both[0].ErrorCode, both[0].NumPartitions, both[1].Topic, both[1].ErrorCode)
		if topics := n.Restart().Cluster.Topics(); len(topics) != 4 || topics[1].ID != both[0].TopicID {
			t.Errorf("after a restart there are %+v", topics)
		}
	})
}

func TestAutoCreatingAScheduleTopicCreatesItsTarget(t *testing.T) {
	onNode(t, func(t *testing.T, n *nodetest.Node) {
		longest := strings.Repeat("n", 237)
		topics := askMetadata(n.Client, 12, true, scheduleTopicOfT, meta.ScheduleTopicPrefix+longest).Topics
		target := askMetadata(n.Client, 12, false, longest).Topics[0]
		wantPrinted(t, "of an old topic", "0 true 3", topics[0].ErrorCode, topics[0].IsInternal, len(topics[0].Partitions))
		wantPrinted(t, "of a new one", "0 2 false 2", topics[1].ErrorCode,
			len(topics[1].Partitions), target.IsInternal, len(target.Partitions))
		described := n.Do(&kmsg.DescribeTopicPartitionsRequest{ResponsePartitionLimit: 1}).(*kmsg.DescribeTopicPartitionsResponse).Topics[0]
		wantPrinted(t, "described", "true true", strings.HasPrefix(*described.Topic, meta.ScheduleTopicPrefix), described.IsInternal)
	}, "num.partitions=2")
}

func TestAScheduleTopicIsOrdinaryToProducersThatIgnoreInternalTopics(t *testing.T) {
	onNode(t, func(t *testing.T, n *nodetest.Node) {
		for id, internal := range map[string]string{
			"": "false", "app@host (github.com/segmentio/kafka-go)": "false",
			"kafka-python-producer-1": "false", "kafka-python-3.0": "true", "rdkafka": "true",
		} {
			n.ClientID = id
			wantPrinted(t, "whether it is internal to "+id, internal,
				askMetadata(n.Client, 12, true, scheduleTopicOfT).Topics[0].IsInternal)
		}
	})
}

func TestAScheduleTopicGoesWithItsTargetOrAlone(t *testing.T) {
	for _, names := range [][]string{{"t"}, {scheduleTopicOfT}, {"t", scheduleTopicOfT}, {scheduleTopicOfT, "t"}} {
		onNode(t, func(t *testing.T, n *nodetest.Node) {
			askMetadata(n.Client, 12, true, scheduleTopicOfT)
			n.Produce("t", 0, "v")
			for _, deleted := range askToDelete(n.Client, names...) {
				wantCode(t, *deleted.Topic, deleted.ErrorCode, nil)
			}
			left := 0
			n = n.Restart()
			if len(names) == 1 && names[0] == scheduleTopicOfT {
				left = 3
				wantValues(t, n.ReadAll("t", 0), "v")
			}
			if n.Cluster.PartitionCount() != left || n.Cluster.AssignmentCount() != left {
				t.Errorf("deleting %v left %+v", names, n.Cluster.Topics())
			}
		})
	}
}

func TestAScheduleTopicChangesOnlyInStepWithItsTarget(t *testing.T) {
	amongNodes(t, 2, func(t *testing.T, c *nodetest.Cluster) {
		c.CreateTopicOn("t", []int32{1})
		admin := c.Client(2)
		askToCreate(admin, counted(scheduleTopicOfT, -1, -1))

		wantCode(t, "its own setting", askToSet(admin, topicConfigs, scheduleTopicOfT, "max.message.bytes", "5"), kerr.InvalidConfig)
		wantCode(t, "its target's", askToSet(admin, topicConfigs, "t", "max.message.bytes", "5000"), nil)
		wantPrinted(t, "described", "5000", askSetting(admin, topicConfigs, scheduleTopicOfT, "max.message.bytes"))

		wantCode(t, "grown alone", askToGrow(admin, 2, scheduleTopicOfT)[0].ErrorCode, kerr.InvalidRequest)
		wantCode(t, "with its target", askToGrow(admin, 2, scheduleTopicOfT, "t")[0].ErrorCode, nil)
		askToGrow(admin, 3, "t")
		wantPrinted(t, "partitions", "3", len(askMetadata(admin, 12, false, scheduleTopicOfT).Topics[0].Partitions))

		wantPrinted(t, "moved alone", "[42]", askToMove(admin, 1, moveOf(scheduleTopicOfT, 2)))
		wantPrinted(t, "or elsewhere", "[42 0]", askToMove(admin, 1, moveOf(scheduleTopicOfT, 2), moveOf("t", 1)))
		wantPrinted(t, "with its target", "[0 0]", askToMove(admin, 1, moveOf(scheduleTopicOfT, 2), moveOf("t", 2)))
		c.AwaitInSync(scheduleTopicOfT, 0, 2)
	})
}
