package replica_test

import (
	"fmt"
	"testing"
	"time"

	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/pawlmq/pawl/internal/testkit/nodetest"
)

// BenchmarkLosingAFollower times the change to every ISR of one leader, while
// its other follower's fetch is parked on them all.
func BenchmarkLosingAFollower(b *testing.B) {
	for _, partitions := range []int32{2500, 10_000} {
		b.Run(fmt.Sprint("partitions=", partitions), func(b *testing.B) {
			c := nodetest.StartCluster(b, 3, "replica.fetch.wait.max.ms=20000")
			topic := kmsg.CreateTopicsRequestTopic{Topic: "t", NumPartitions: -1, ReplicationFactor: -1}
			for i := range partitions {
				topic.ReplicaAssignment = append(topic.ReplicaAssignment,
					kmsg.CreateTopicsRequestTopicReplicaAssignment{Partition: i, Replicas: []int32{1, 2, 3}})
			}
			c.Client(1).Do(&kmsg.CreateTopicsRequest{Version: 7, TimeoutMillis: 60_000, Topics: []kmsg.CreateTopicsRequestTopic{topic}})
			awaitInSync := func(count int) {
				for i := range partitions {
					c.Await("the in-sync sets", func() bool { return len(c.State("t", i).ISR) == count })
				}
				c.Leader("t", 0)
			}
			for b.Loop() {
				b.StopTimer()
				c.Restart(2)
				awaitInSync(3)
				c.Client(1).Produce("t", 0, "a")
				time.Sleep(time.Second)
				b.StartTimer()
				c.Stop(2)
				awaitInSync(2)
			}
		})
	}
}
