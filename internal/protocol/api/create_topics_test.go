package api_test

import (
	"math"
	"slices"
	"strings"
	"testing"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/pawlmq/pawl/internal/testkit/nodetest"
)

type creatable = kmsg.CreateTopicsRequestTopic

func sendCreateTopics(n *nodetest.Node, version int16, validateOnly bool, topics ...creatable) []kmsg.CreateTopicsResponseTopic {
	req := &kmsg.CreateTopicsRequest{Version: version, TimeoutMillis: 30_000, ValidateOnly: validateOnly, Topics: topics}
	return n.Do(req).(*kmsg.CreateTopicsResponse).Topics
}

func counted(name string, partitions int32, replicas int16, configs ...kmsg.CreateTopicsRequestTopicConfig) creatable {
	return creatable{Topic: name, NumPartitions: partitions, ReplicationFactor: replicas, Configs: configs}
}

func assigned(name string, replicas map[int32][]int32) creatable {
	topic := counted(name, -1, -1)
	for partition, ids := range replicas {
		topic.ReplicaAssignment = append(topic.ReplicaAssignment,
			kmsg.CreateTopicsRequestTopicReplicaAssignment{Partition: partition, Replicas: ids})
	}
	return topic
}

func TestACreatedTopicTakesRecordsAtOnceAndSurvivesAPowerCut(t *testing.T) {
	atAdminVersions(t, kmsg.CreateTopics, func(t *testing.T, n *nodetest.Node, version int16) {
		retention := kmsg.CreateTopicsRequestTopicConfig{Name: "retention.ms", Value: new("86400000")}
		results := sendCreateTopics(n, version, false, counted("t", 3, -1, retention), assigned("u", map[int32][]int32{1: {1}, 0: {1}}))
		for _, result := range results {
			wantItemError(t, result.Topic, result.ErrorCode, result.ErrorMessage, nil)
		}
		if first, second := n.Produce("t", 2, "a"), n.Produce("u", 1, "b"); first != 0 || second != 0 {
			t.Errorf("the first offsets are %d and %d", first, second)
		}
		created, described := results[0], describedTopic(n, "t")
		if version >= 5 {
			at := slices.IndexFunc(created.Configs, func(c kmsg.CreateTopicsResponseTopicConfig) bool { return c.Source == 1 })
			if created.NumPartitions != 3 || created.ReplicationFactor != 1 || len(created.Configs) != 37 ||
				*created.Configs[at].Value != "86400000" {
				t.Errorf("got %+v", created)
			}
		}
		if version >= 7 && created.TopicID != described.TopicID {
			t.Errorf("created %x, described %x", created.TopicID, described.TopicID)
		}
		if after := describedTopic(n.PowerCut(1), "t"); after.TopicID != described.TopicID || len(after.Partitions) != 3 {
			t.Errorf("after a power cut: %+v", after)
		}
	})
}

func TestCreateTopicsChecksEachTopicInKafkasOrder(t *testing.T) {
	n := nodetest.Start(t)
	n.CreateTopic("old.one", 1)
	unknown, null := kmsg.CreateTopicsRequestTopicConfig{Name: "novel", Value: new(
		"1")}, kmsg.CreateTopicsRequestTopicConfig{Name: "retention.ms"}
	both := assigned("both", map[int32][]int32{0: {7}})
	both.NumPartitions = 1
	cases := []struct {
		topic creatable
		want  *kerr.Error
	}{
		{counted(strings.Repeat("x", 249), -1, -1), nil},
		{counted(strings.Repeat("x", 250), 1, 1), kerr.InvalidTopicException},
		{counted("", 1, 1), kerr.InvalidTopicException},
		{counted("..", 1, 1), kerr.InvalidTopicException},
		{counted("a/b", 0, 0, unknown), kerr.InvalidTopicException},
		{counted("old_one", 1, 1), kerr.InvalidTopicException},
		{counted("old.one", 0, 0, unknown), kerr.TopicAlreadyExists},
		{counted("__cluster_metadata", 1, 1), kerr.InvalidRequest},
		{counted("twice", 1, 1), kerr.InvalidRequest},
		{counted("unknown", 0, 0, unknown), kerr.InvalidConfig},
		{counted("null", 1, 1, null), kerr.InvalidConfig},
		{counted("no-replicas", 0, 0), kerr.InvalidReplicationFactor},
		{counted("no-partitions", 0, 2), kerr.InvalidPartitions},
		{counted("negative", -2, 1), kerr.InvalidPartitions},
		{counted("two-nodes", 1, 2), kerr.InvalidReplicationFactor},
		{both, kerr.InvalidRequest},
		{assigned("gap", map[int32][]int32{0: {1}, 2: {1}}), kerr.InvalidReplicaAssignment},
		{assigned("empty", map[int32][]int32{0: {}}), kerr.InvalidReplicaAssignment},
		{assigned("stranger", map[int32][]int32{0: {7}}), kerr.InvalidReplicaAssignment},
		{assigned("same-node", map[int32][]int32{0: {1, 1}}), kerr.InvalidReplicaAssignment},
	}
	topics, want := []creatable{counted("twice", 1, 1)}, map[string]*kerr.Error{}
	for _, c := range cases {
		topics, want[c.topic.Topic] = append(topics, c.topic), c.want
	}
	for made, validateOnly := range []bool{true, false} {
		results := sendCreateTopics(n, 7, validateOnly, topics...)
		for _, result := range results {
			wantItemError(t, result.Topic, result.ErrorCode, result.ErrorMessage, want[result.Topic])
		}
		if all := describePage(n, 100, nil).Topics; len(results) != len(cases) || len(all) != 1+made {
			t.Errorf("validate only %t: %d results, and %d topics exist", validateOnly, len(results), len(all))
		}
	}
}

func TestOneRequestCreatesAtMostTenThousandPartitions(t *testing.T) {
	n := nodetest.Start(t)
	for last, want := range map[int32]*kerr.Error{1: nil, 2: kerr.PolicyViolation, math.MaxInt32: kerr.PolicyViolation} {
		for _, result := range sendCreateTopics(n, 7, true, counted("a", 99, 1), counted("b", 9900, 1), counted("c", last, 1)) {
			wantItemError(t, last, result.ErrorCode, result.ErrorMessage, want)
		}
	}
}
