package api_test

import (
	"fmt"
	"slices"
	"strconv"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/pawlmq/pawl/internal/cluster/meta"
	"github.com/pawlmq/pawl/internal/node"
	"github.com/pawlmq/pawl/internal/storage/vfs"
	"github.com/pawlmq/pawl/internal/testkit/nodetest"
	"github.com/pawlmq/pawl/internal/testkit/testbed"
)

func amongNodes(t *testing.T, nodes int, test func(*testing.T, *nodetest.Cluster), settings ...string) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) { test(t, nodetest.StartCluster(t, nodes, settings...)) })
}

func askMetadata(c *nodetest.Client, version int16, create bool, names ...string) *kmsg.MetadataResponse {
	req := &kmsg.MetadataRequest{Version: version, AllowAutoTopicCreation: create}
	for _, name := range names {
		req.Topics = append(req.Topics, kmsg.MetadataRequestTopic{Topic: &name})
	}
	return c.Do(req).(*kmsg.MetadataResponse)
}

func askToCreate(c *nodetest.Client, topics ...kmsg.CreateTopicsRequestTopic) []kmsg.CreateTopicsResponseTopic {
	return c.Do(&kmsg.CreateTopicsRequest{Version: 7, TimeoutMillis: 20_000, Topics: topics}).(*kmsg.CreateTopicsResponse).Topics
}

func askToGrow(c *nodetest.Client, total int32, names ...string) []kmsg.CreatePartitionsResponseTopic {
	req := &kmsg.CreatePartitionsRequest{Version: 3, TimeoutMillis: 20_000}
	for _, name := range names {
		req.Topics = append(req.Topics, kmsg.CreatePartitionsRequestTopic{Topic: name, Count: total})
	}
	return c.Do(req).(*kmsg.CreatePartitionsResponse).Topics
}

func askToDelete(c *nodetest.Client, names ...string) []kmsg.DeleteTopicsResponseTopic {
	return c.Do(&kmsg.DeleteTopicsRequest{Version: 5, TopicNames: names}).(*kmsg.DeleteTopicsResponse).Topics
}

func askToSet(c *nodetest.Client, kind kmsg.ConfigResourceType, name, key, value string) int16 {
	return c.Do(&kmsg.IncrementalAlterConfigsRequest{Resources: []kmsg.IncrementalAlterConfigsRequestResource{{
		ResourceType: kind, ResourceName: name, Configs: []kmsg.IncrementalAlterConfigsRequestResourceConfig{{Name: key, Value: &value}},
	}}}).(*kmsg.IncrementalAlterConfigsResponse).Resources[0].ErrorCode
}

// askSetting returns a setting's value, or the name of the error.
func askSetting(c *nodetest.Client, kind kmsg.ConfigResourceType, name, key string) string {
	req := &kmsg.DescribeConfigsRequest{Version: 4, Resources: []kmsg.DescribeConfigsRequestResource{configsOf(kind, name, key)}}
	result := c.Do(req).(*kmsg.DescribeConfigsResponse).Resources[0]
	if result.ErrorCode != 0 {
		return kerr.TypedErrorForCode(result.ErrorCode).Message
	}
	return *result.Configs[0].Value
}

func askCoordinator(c *nodetest.Client, keyType int8) *kmsg.FindCoordinatorResponse {
	return c.Do(&kmsg.FindCoordinatorRequest{Version: 3, CoordinatorKey: "key", CoordinatorType: keyType}).(*kmsg.FindCoordinatorResponse)
}

func wantPrinted(t *testing.T, what, want string, got ...any) {
	t.Helper()
	if text := strings.TrimSpace(fmt.Sprintln(got...)); text != want {
		t.Errorf("%s: got %s, want %s", what, text, want)
	}
}

func TestNewPartitionsAreAnsweredForOnceEveryLeaderTakesAProduce(t *testing.T) {
	amongNodes(t, 3, func(t *testing.T, c *nodetest.Cluster) {
		c.SetDiskHook(3, func(vfs.Op) error { time.Sleep(20 * time.Millisecond); return nil })
		admin := c.Client(1)
		for _, create := range []func() (topic string){
			func() string { admin.CreateTopic("asked", 3); return "asked" },
			func() string { askToGrow(admin, 6, "asked"); return "asked" },
			func() string { askMetadata(admin, 12, true, "unasked"); return "unasked" },
		} {
			topic := create()
			for _, p := range slices.Backward(askMetadata(admin, 12, false, topic).Topics[0].Partitions) {
				if _, err := c.Node(3).Replicas.Topic(topic).Partition(p.Partition); err != nil {
					t.Errorf("node 3 does not know %s-%d yet", topic, p.Partition)
				}
				c.Client(p.Leader).Produce(topic, p.Partition, "v")
			}
		}
	}, "num.partitions=3")
}

func TestACreationThatANodeDoesNotHearOfTimesOutOrOutlastsIt(t *testing.T) {
	amongNodes(t, 3, func(t *testing.T, c *nodetest.Cluster) {
		c.Cut(1, 2, testbed.Reset)
		began := time.Now()
		wantCode(t, "with a live node out of reach", askToCreate(c.Client(1), counted("a", 1, 3))[0].ErrorCode, kerr.RequestTimedOut)
		wantPrinted(t, "the wait", "20s", time.Since(began).Round(time.Second))
		c.Heal()

		dead := c.View().Nodes()[0].ID
		c.Kill(dead)
		admin := c.Client(dead%3 + 1)
		admin.CreateTopic("b", 3)
		for i := range int32(3) {
			c.AtLeader("b", i).Produce("b", i, "v")
		}
	})
}

func TestPlacementCountsANodeThatIsDownAndGivesItNothingToLead(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := nodetest.StartBed(t, testbed.Config{Nodes: 2, Adjust: func(_ int32, cfg *node.Config) { cfg.Voters = []int32{1, 2, 3} }})
		admin := c.Client(2)
		askToCreate(admin, counted("default", 4, -1), counted("pair", 4, 2))
		askCoordinator(admin, 0)
		askCoordinator(admin, 1)
		for name, replicas := range map[string]int{"default": 3, "pair": 2, meta.OffsetsTopic: 3, meta.TransactionsTopic: 3} {
			led := map[int32]int{}
			for _, p := range c.Node(2).Cluster.Topic(name).Partitions {
				led[p.Leader]++
				if len(p.Replicas) != replicas || p.Leader != p.Replicas[0] || meta.Except(p.ISR, 1, 2) != nil || len(p.ISR) != 2 {
					t.Errorf("%s has %+v", name, p)
				}
			}
			if max(led[1]-led[2], led[2]-led[1]) > 1 {
				t.Errorf("%s is led by %v", name, led)
			}
		}
		absent := counted("absent", -1, -1)
		absent.ReplicaAssignment = []kmsg.CreateTopicsRequestTopicReplicaAssignment{{Replicas: []int32{3}}}
		wantCode(t, "only on the absent node", askToCreate(admin, absent)[0].ErrorCode, kerr.InvalidReplicaAssignment)
	})
}

func TestInternalTopicsGrowAsNodesJoin(t *testing.T) {
	amongNodes(t, 1, func(t *testing.T, c *nodetest.Cluster) {
		askCoordinator(c.Client(1), 0)
		askCoordinator(c.Client(1), 1)
		for range 3 {
			c.Add()
		}
		for name, replicas := range map[string]int{meta.OffsetsTopic: 3, meta.TransactionsTopic: 4} {
			c.Await(name+" to grow and spread", func() bool {
				leaders := map[int32]bool{}
				for _, p := range c.View().Topic(name).Partitions {
					if len(p.ISR) == replicas && len(p.Replicas) == replicas && p.Adding == nil {
						leaders[p.Leader] = true
					}
				}
				return len(leaders) == 3
			})
		}
		wantPrinted(t, "the minimum", "3", askSetting(c.Client(4), topicConfigs, meta.TransactionsTopic, "min.insync.replicas"))
	}, "transaction.state.log.replication.factor=4", "transaction.state.log.min.isr=3")
}

func TestMetadataNamesOnlyLiveBrokersAndSaysWhatIsOffline(t *testing.T) {
	amongNodes(t, 3, func(t *testing.T, c *nodetest.Cluster) {
		c.CreateTopicOn("pair", []int32{1, 2})
		c.CreateTopicOn("sole", []int32{1})
		client := c.Client(3)
		coordinator := askCoordinator(client, 0).NodeID
		c.Stop(1)
		c.Await("the election", func() bool { return c.State("sole", 0).Leader == meta.NoLeader })
		synctest.Wait()

		resp := askMetadata(client, 12, false, "pair", "sole")
		if len(resp.Brokers) != 2 || resp.Brokers[0].NodeID != 2 || !c.Node(resp.ControllerID).Controller.Active() {
			t.Errorf("got %+v, and the controller %d", resp.Brokers, resp.ControllerID)
		}
		pair, sole := resp.Topics[0].Partitions[0], resp.Topics[1].Partitions[0]
		wantPrinted(t, "pair", "0 2 [1 2] [2] [1]", pair.ErrorCode, pair.Leader, pair.Replicas, pair.ISR, pair.OfflineReplicas)
		wantPrinted(t, "sole", "5 -1 [1] [] [1]", sole.ErrorCode, sole.Leader, sole.Replicas, sole.ISR, sole.OfflineReplicas)
		pair = askMetadata(client, 0, false, "pair").Topics[0].Partitions[0]
		wantPrinted(t, "pair in v0", "9 2 [2]", pair.ErrorCode, pair.Leader, pair.Replicas)

		described := client.Do(&kmsg.DescribeTopicPartitionsRequest{
			ResponsePartitionLimit: 9, Topics: []kmsg.DescribeTopicPartitionsRequestTopic{{Topic: "pair"}},
		}).(*kmsg.DescribeTopicPartitionsResponse).Topics[0].Partitions[0]
		wantPrinted(t, "described", "2 [1] [1]", described.LeaderID, described.EligibleLeaderReplicas, described.OfflineReplicas)

		for fenced, want := range map[bool]string{false: "2 2 false", true: "3 1 true"} {
			brokers := client.Do(&kmsg.DescribeClusterRequest{
				Version: 2, EndpointType: 1, IncludeFencedBrokers: fenced,
			}).(*kmsg.DescribeClusterResponse).Brokers
			wantPrinted(t, "the cluster", want, len(brokers), brokers[0].NodeID, brokers[0].IsFenced)
		}
		if found := askCoordinator(client, 0); found.NodeID < 2 || fmt.Sprint(found.Host, ":", found.Port) != c.Addr(found.NodeID) {
			t.Errorf("the coordinator was %d, and is %+v", coordinator, found)
		}
	})
}

func TestWithoutAQuorumChangesFailSoonAndReadsGoOn(t *testing.T) {
	amongNodes(t, 3, func(t *testing.T, c *nodetest.Cluster) {
		client := c.Client(2)
		client.CreateTopic("t", 1, "retention.ms=7")
		c.SetQuorum(false)
		for _, ask := range []struct {
			what   string
			within time.Duration
			want   *kerr.Error
			code   func() int16
		}{
			{"metadata", 0, nil, func() int16 { return askMetadata(client, 12, true, "t").Topics[0].Partitions[0].ErrorCode }},
			{
				"an unknown topic", 0, kerr.UnknownTopicOrPartition,
				func() int16 { return askMetadata(client, 12, false, "u").Topics[0].ErrorCode },
			},
			{"a producer id", 0, nil, func() int16 {
				return client.Do(&kmsg.InitProducerIDRequest{ProducerID: -1, ProducerEpoch: -1}).(*kmsg.InitProducerIDResponse).ErrorCode
			}},
			{
				"auto-creation", time.Second, kerr.LeaderNotAvailable,
				func() int16 { return askMetadata(client, 12, true, "u").Topics[0].ErrorCode },
			},
			{"a coordinator", time.Second, kerr.CoordinatorNotAvailable, func() int16 { return askCoordinator(client, 0).ErrorCode }},
			{
				"creation", 3 * time.Second, kerr.RequestTimedOut,
				func() int16 { return askToCreate(client, counted("u", 1, 1))[0].ErrorCode },
			},
			{"deletion", 3 * time.Second, kerr.RequestTimedOut, func() int16 { return askToDelete(client, "t")[0].ErrorCode }},
			{
				"a setting", 3 * time.Second, kerr.RequestTimedOut,
				func() int16 { return askToSet(client, topicConfigs, "t", "retention.ms", "8") },
			},
		} {
			began := time.Now()
			wantCode(t, ask.what, ask.code(), ask.want)
			if time.Since(began) > ask.within+time.Millisecond {
				t.Errorf("%s took %v", ask.what, time.Since(began))
			}
		}
		wantPrinted(t, "the setting", "7", askSetting(client, topicConfigs, "t", "retention.ms"))
	})
}

func TestSettingsAndProducerIDsWorkAcrossNodes(t *testing.T) {
	amongNodes(t, 3, func(t *testing.T, c *nodetest.Cluster) {
		first, second := c.Client(1), c.Client(2)
		wantCode(t, "another node's setting", askToSet(first, brokerConfigs, "3", "message.max.bytes", "3000"), nil)
		wantCode(t, "that of all", askToSet(first, brokerConfigs, "", "message.max.bytes", "5000"), nil)
		wantCode(t, "that of no node", askToSet(first, brokerConfigs, "4", "message.max.bytes", "1"), kerr.InvalidRequest)
		wantPrinted(t, "in effect", "5000 3000", c.Node(2).Settings.Topic(nil).MaxMessageBytes,
			c.Node(3).Settings.Topic(nil).MaxMessageBytes)
		wantPrinted(t, "described", "3000 3", askSetting(second, brokerConfigs, "3", "message.max.bytes"),
			askSetting(second, brokerConfigs, "3", "node.id"))
		c.Stop(3)
		wantPrinted(t, "of a stopped node", "BROKER_NOT_AVAILABLE", askSetting(second, brokerConfigs, "3", "node.id"))

		seen := map[int64]bool{}
		for i := range 2200 {
			resp := []*nodetest.Client{first, second}[i%2].Do(
				&kmsg.InitProducerIDRequest{ProducerID: -1, ProducerEpoch: -1}).(*kmsg.InitProducerIDResponse)
			if resp.ErrorCode != 0 || seen[resp.ProducerID] {
				t.Fatalf("got %+v", resp)
			}
			seen[resp.ProducerID] = true
		}
	})
}

func TestARequestIsCheckedAgainstWhatOtherNodesHaveCommitted(t *testing.T) {
	amongNodes(t, 2, func(t *testing.T, c *nodetest.Cluster) {
		c.CreateTopicOn("t", []int32{1})
		c.SetStoreCut(2, true)
		wantCode(t, "the change", askToSet(c.Client(1), topicConfigs, "t", "retention.ms", "7"), nil)
		time.AfterFunc(500*time.Millisecond, func() { c.SetStoreCut(2, false) })
		wantPrinted(t, "on the node that was behind", "7", askSetting(c.Client(2), topicConfigs, "t", "retention.ms"))
	})
}

func TestLargeRequestsAreCommittedInBatchesThatFitTheStore(t *testing.T) {
	amongNodes(t, 2, func(t *testing.T, c *nodetest.Cluster) {
		const count = 260
		var (
			topics []kmsg.CreateTopicsRequestTopic
			names  []string
		)
		for i := range count / 2 {
			name := strconv.Itoa(i)
			topics, names = append(topics, counted(meta.ScheduleTopicPrefix+name, -1, -1), counted(name, 1, 1)), append(names, name)
		}
		admin, other := c.Client(1), c.Node(2).Cluster
		for _, created := range askToCreate(admin, topics...) {
			wantCode(t, created.Topic, created.ErrorCode, nil)
		}
		for _, grown := range askToGrow(admin, 2, names...) {
			wantCode(t, grown.Topic, grown.ErrorCode, nil)
		}
		wantPrinted(t, "partitions", fmt.Sprint(2*count), other.PartitionCount())
		for _, deleted := range askToDelete(admin, names...) {
			wantCode(t, *deleted.Topic, deleted.ErrorCode, nil)
		}
		wantPrinted(t, "topics left", "0", len(other.Topics()))

		// Each of these keys is 6 KiB once it is escaped, so bytes bound a batch before keys do.
		for _, remove := range []bool{false, true} {
			req := &kmsg.AlterClientQuotasRequest{}
			for i := range 120 {
				name := strings.Repeat("<", 1020) + strconv.Itoa(i)
				req.Entries = append(req.Entries, kmsg.AlterClientQuotasRequestEntry{
					Entity: []kmsg.AlterClientQuotasRequestEntryEntity{{Type: "user", Name: &name}, {Type: "client-id", Name: &name}},
					Ops:    []kmsg.AlterClientQuotasRequestEntryOp{{Key: "producer_byte_rate", Value: 5, Remove: remove}},
				})
			}
			for _, entry := range admin.Do(req).(*kmsg.AlterClientQuotasResponse).Entries {
				wantCode(t, "a quota", entry.ErrorCode, nil)
			}
			wantPrinted(t, "quotas", map[bool]string{false: "120", true: "0"}[remove], len(other.Quotas()))
		}
	})
}
