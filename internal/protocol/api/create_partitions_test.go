package api_test

import (
	"math"
	"testing"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/pawlmq/pawl/internal/testkit/nodetest"
)

func sendCreatePartitions(
	n *nodetest.Node, version int16, validateOnly bool, topics ...kmsg.CreatePartitionsRequestTopic,
) []kmsg.CreatePartitionsResponseTopic {
	req := &kmsg.CreatePartitionsRequest{Version: version, TimeoutMillis: 30_000, ValidateOnly: validateOnly, Topics: topics}
	return n.Do(req).(*kmsg.CreatePartitionsResponse).Topics
}

func TestAGrownTopicKeepsItsRecordsSettingsAndEpochs(t *testing.T) {
	atAdminVersions(t, kmsg.CreatePartitions, func(t *testing.T, n *nodetest.Node, version int16) {
		n.CreateTopic("t", 1, "retention.ms=86400000")
		n.Produce("t", 0, "a")
		n = n.Restart()
		for _, validateOnly := range []bool{true, false} {
			result := sendCreatePartitions(n, version, validateOnly, kmsg.CreatePartitionsRequestTopic{Topic: "t", Count: 3})[0]
			wantItemError(t, validateOnly, result.ErrorCode, result.ErrorMessage, nil)
		}
		if old, added := n.Produce("t", 0, "b"), n.Produce("t", 2, "c"); old != 1 || added != 0 {
			t.Errorf("the next offsets are %d and %d", old, added)
		}
		partitions := describedTopic(n, "t").Partitions
		if len(partitions) != 3 || partitions[0].LeaderEpoch != 1 || settingOf(t, n, topicConfigs, "t", "retention.ms") != "86400000" {
			t.Errorf("got %+v", partitions)
		}
	})
}

func TestBadGrowthIsRefused(t *testing.T) {
	n := nodetest.Start(t)
	n.CreateTopic("t", 2)
	type growth = kmsg.CreatePartitionsRequestTopic
	on := func(nodes ...int32) []kmsg.CreatePartitionsRequestTopicAssignment {
		return []kmsg.CreatePartitionsRequestTopicAssignment{{Replicas: nodes}}
	}
	for i, c := range []struct {
		topics []growth
		want   *kerr.Error
	}{
		{[]growth{{Topic: "no such", Count: 3}}, kerr.UnknownTopicOrPartition},
		{[]growth{{Topic: "t", Count: 2}}, kerr.InvalidPartitions},
		{[]growth{{Topic: "t", Count: math.MinInt32}}, kerr.InvalidPartitions},
		{[]growth{{Topic: "t", Count: math.MaxInt32}}, kerr.PolicyViolation},
		{[]growth{{Topic: "t", Count: 3}, {Topic: "t", Count: 4}}, kerr.InvalidRequest},
		{[]growth{{Topic: "t", Count: 4, Assignment: on(1)}}, kerr.InvalidReplicaAssignment},
		{[]growth{{Topic: "t", Count: 3, Assignment: on(1)[:0]}}, kerr.InvalidReplicaAssignment},
		{[]growth{{Topic: "t", Count: 3, Assignment: on(7)}}, kerr.InvalidReplicaAssignment},
		{[]growth{{Topic: "t", Count: 3, Assignment: on(1)}}, nil},
	} {
		results := sendCreatePartitions(n, 3, false, c.topics...)
		wantItemError(t, i, results[0].ErrorCode, results[0].ErrorMessage, c.want)
		if len(results) != 1 {
			t.Errorf("case %d has %d results", i, len(results))
		}
	}
}
