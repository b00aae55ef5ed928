package cluster

import (
	"context"
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kgo"
	"github.com/twmb/franz-go/pkg/kmsg"
)

type client struct {
	*kgo.Client
	t   *testing.T
	ctx context.Context
}

func (c cluster) connect(options ...kgo.Opt) client {
	t := c[0].t
	t.Helper()
	var seeds []string
	for _, n := range c {
		seeds = append(seeds, n.addr)
	}
	k, err := kgo.NewClient(append(options, kgo.SeedBrokers(seeds...), kgo.RecordPartitioner(kgo.ManualPartitioner()),
		kgo.MetadataMinAge(50*time.Millisecond), kgo.ProducerLinger(0))...)
	must(t, err)
	ctx, cancel := context.WithTimeout(t.Context(), timeout)
	t.Cleanup(func() { cancel(); k.Close() })
	return client{k, t, ctx}
}

// createTopic makes one partition for each list of replicas.
func (c cluster) createTopic(name string, replicas ...[]int32) {
	k := c.connect()
	k.t.Helper()
	topic := kmsg.CreateTopicsRequestTopic{Topic: name, NumPartitions: -1, ReplicationFactor: -1}
	for i, nodes := range replicas {
		topic.ReplicaAssignment = append(topic.ReplicaAssignment,
			kmsg.CreateTopicsRequestTopicReplicaAssignment{Partition: int32(i), Replicas: nodes})
	}
	resp, err := (&kmsg.CreateTopicsRequest{TimeoutMillis: 60_000, Topics: []kmsg.CreateTopicsRequestTopic{topic}}).RequestWith(k.ctx, k)
	must(k.t, err)
	must(k.t, kerr.ErrorForCode(resp.Topics[0].ErrorCode))
}

// produce returns the record as it was written, by a fresh client.
func (c cluster) produce(topic string, partition int32, value string) *kgo.Record {
	k := c.connect()
	k.t.Helper()
	defer k.Close()
	record, err := k.ProduceSync(k.ctx, &kgo.Record{Topic: topic, Partition: partition, Value: []byte(value)}).First()
	must(k.t, err)
	return record
}

// wantValues checks a partition's first records, and returns them.
func (c cluster) wantValues(topic string, partition int32, want ...string) (records []*kgo.Record) {
	k := c.connect(kgo.ConsumePartitions(map[string]map[int32]kgo.Offset{topic: {partition: kgo.NewOffset().AtStart()}}))
	k.t.Helper()
	defer k.Close()
	var got []string
	for len(got) < len(want) && k.ctx.Err() == nil {
		for _, record := range k.PollFetches(k.ctx).Records() {
			records, got = append(records, record), append(got, string(record.Value))
		}
	}
	if !slices.Equal(got, want) {
		k.t.Fatalf("%s-%d has %d records, not %d: %.200s", topic, partition, len(got), len(want), fmt.Sprint(got))
	}
	return records
}

// awaitMetadata waits until a fresh answer, about every topic, passes the check.
func (c cluster) awaitMetadata(what string, check func(*kmsg.MetadataResponse) bool) (resp *kmsg.MetadataResponse) {
	k := c.connect()
	k.t.Helper()
	defer k.Close()
	eventually(k.t, what, func() (err error) {
		if resp, err = kmsg.NewPtrMetadataRequest().RequestWith(k.ctx, k.SeedBrokers()[0]); err == nil && !check(resp) {
			err = fmt.Errorf("the metadata is %+v", resp)
		}
		return err
	})
	return resp
}

// awaitHealthy waits until exactly these nodes are live, and every replica is in its ISR.
func (c cluster) awaitHealthy() *kmsg.MetadataResponse {
	c[0].t.Helper()
	return c.awaitMetadata("every node and replica", func(resp *kmsg.MetadataResponse) bool {
		for _, topic := range resp.Topics {
			if slices.ContainsFunc(topic.Partitions, func(p kmsg.MetadataResponseTopicPartition) bool {
				return len(p.ISR) < len(p.Replicas)
			}) {
				return false
			}
		}
		return slices.EqualFunc(resp.Brokers, c, func(b kmsg.MetadataResponseBroker, n *node) bool {
			return fmt.Sprint(b.NodeID, b.Host, ":", b.Port) == fmt.Sprint(n.id, n.addr)
		})
	})
}
