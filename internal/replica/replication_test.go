package replica_test

import (
	"bytes"
	"fmt"
	"math"
	"reflect"
	"strings"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/pawlmq/pawl/internal/replica"
	"github.com/pawlmq/pawl/internal/storage/batch"
	"github.com/pawlmq/pawl/internal/storage/vfs"
	"github.com/pawlmq/pawl/internal/testkit/nodetest"
	"github.com/pawlmq/pawl/internal/testkit/testbed"
)

// inCluster runs test on three nodes, of which 1 leads the topic t.
func inCluster(t *testing.T, test func(*testing.T, *nodetest.Cluster), settings ...string) {
	synctest.Test(t, func(t *testing.T) {
		c := nodetest.StartCluster(t, 3, append(settings, "auto.leader.rebalance.enable=false")...)
		synctest.Wait()
		c.CreateTopicOn("t", []int32{1, 2, 3})
		time.Sleep(time.Second) // so that every follower's fetch is parked
		test(t, c)
	})
}

func want[T any](t *testing.T, what string, got, want T) {
	t.Helper()
	if !reflect.DeepEqual(got, want) {
		t.Fatalf("%s: got %v, want %v", what, got, want)
	}
}

func produce(acks int16, timeout time.Duration, value string) *kmsg.ProduceRequest {
	req := nodetest.ProduceRequest("t", 0, nodetest.Batch(value))
	req.Acks, req.TimeoutMillis = acks, int32(timeout.Milliseconds())
	return req
}

func code(resp kmsg.Response) error { return kerr.ErrorForCode(nodetest.Produced(resp).ErrorCode) }

func partitionOn(c *nodetest.Cluster, id int32) *replica.Partition {
	p, _ := c.Node(id).Replicas.Topic("t").Partition(0) // the tests have made it
	return p
}

func stored(t *testing.T, c *nodetest.Cluster, id int32) (batches []byte) {
	t.Helper()
	log := partitionOn(c, id).Log()
	for offset := log.StartOffset(); offset < log.End().Offset; {
		span, err := log.Read(offset, log.End(), math.MaxInt32, true)
		if err == nil {
			batches, err = span.AppendTo(batches)
		}
		want(t, "reading a log", err, nil)
		offset = span.NextOffset
		span.Release()
	}
	return batches
}

func wantIdentical(t *testing.T, c *nodetest.Cluster, values ...string) {
	t.Helper()
	c.AwaitInSync("t", 0, 1, 2, 3)
	time.Sleep(time.Second)
	want(t, "the records", c.AtLeader("t", 0).ReadAll("t", 0), values)
	for _, id := range []int32{2, 3} {
		want(t, fmt.Sprintf("whether node %d has node 1's bytes", id), bytes.Equal(stored(t, c, id), stored(t, c, 1)), true)
		want(t, "its high watermark", partitionOn(c, id).HighWatermark().Offset, partitionOn(c, 1).HighWatermark().Offset)
	}
}

func TestAcksAllWaitsForTheSlowestFsyncAndAcksOneForTheLeaders(t *testing.T) {
	inCluster(t, func(t *testing.T, c *nodetest.Cluster) {
		leader := c.Client(1)
		leader.Produce("t", 0, "a")
		c.SetSyncDelay(1, 100*time.Millisecond)
		c.SetSyncDelay(3, 300*time.Millisecond)

		began := time.Now()
		want(t, "acks=all", code(leader.Do(produce(-1, time.Minute, "b"))), nil)
		want(t, "its time, in which the fsyncs overlap", time.Since(began), 300*time.Millisecond)

		began = time.Now()
		want(t, "acks=1", code(leader.Do(produce(1, time.Minute, "c"))), nil)
		want(t, "its time", time.Since(began), 100*time.Millisecond)
		want(t, "what a consumer sees meanwhile", leader.ReadAll("t", 0), []string{"a", "b"})
		wantIdentical(t, c, "a", "b", "c")
	})
}

func TestAProduceThatTimesOutSaysSoAndItsRecordsStay(t *testing.T) {
	inCluster(t, func(t *testing.T, c *nodetest.Cluster) {
		c.Client(1).Produce("t", 0, "a")
		c.Partition(1, 3, testbed.Stalled)
		leader, began := c.Client(1), time.Now()
		leader.Send(produce(-1, 2*time.Second, "b"))
		synctest.Wait()
		parked := c.Node(1).Replicas.Waiting()[0].List()[0].Describe()
		want(t, "who waits, and for what", parked.ClientID+": "+parked.Missing, "test: replica 3 is 1 record behind")
		want[error](t, "the answer", code(leader.Receive()), kerr.RequestTimedOut)
		want(t, "its time", time.Since(began).Round(time.Second), 2*time.Second)
		c.Heal()
		wantIdentical(t, c, "a", "b")
	})
}

func TestTheISRShrinksAndGrowsAndTheMinimumIsEnforced(t *testing.T) {
	inCluster(t, func(t *testing.T, c *nodetest.Cluster) {
		leader := c.Client(1)
		leader.Produce("t", 0, "a")
		c.Partition(1, 3, testbed.Stalled)
		time.Sleep(time.Minute)
		want(t, "in sync while nothing is written", len(c.State("t", 0).ISR), 3)

		began := time.Now()
		leader.Produce("t", 0, "b")
		want(t, "the wait for a silent follower", time.Since(began).Round(time.Second), 10*time.Second)
		want(t, "in sync", c.State("t", 0).ISR, []int32{1, 2})

		c.HangDisk(2, vfs.OpSync)
		want[error](t, "the write that loses the minimum",
			code(leader.Do(produce(-1, time.Minute, "c"))), kerr.NotEnoughReplicasAfterAppend)
		want[error](t, "the next", code(leader.Do(produce(-1, time.Minute, "refused"))), kerr.NotEnoughReplicas)
		want(t, "one with acks=1", code(leader.Do(produce(1, time.Minute, "d"))), nil)
		want(t, "what a consumer sees", leader.ReadAll("t", 0), []string{"a", "b"})
		c.Heal()
		wantIdentical(t, c, "a", "b", "c", "d")
	})
}

func TestADeposedLeaderFailsWhatWaitsAndDropsWhatOnlyItHad(t *testing.T) {
	inCluster(t, func(t *testing.T, c *nodetest.Cluster) {
		old := c.Client(1)
		old.Produce("t", 0, "a")
		c.Partition(1, 2, testbed.Reset)
		c.Partition(1, 3, testbed.Reset)
		c.SetStoreCut(1, true)
		old.Send(produce(-1, time.Minute, "lost"))
		next := c.Leader("t", 0, 1)
		c.Client(next).Produce("t", 0, "b")
		c.Heal()
		answer := nodetest.Produced(old.Receive())
		want(t, "the old leader's answer", answer.ErrorCode, kerr.NotLeaderForPartition.Code)
		wantIdentical(t, c, "a", "b")
		want(t, "where it sends a producer", nodetest.Produced(old.Do(produce(-1, time.Minute, "x"))).CurrentLeader.LeaderID, next)
	})
}

func TestANewLeaderKeepsWhatIsAboveItsHighWatermarkAndDoesNotGuessTheEnd(t *testing.T) {
	inCluster(t, func(t *testing.T, c *nodetest.Cluster) {
		c.Client(1).Produce("t", 0, "a")
		want(t, "the high watermark that a follower has heard", partitionOn(c, 2).HighWatermark().Offset, 0)
		c.Partition(2, 3, testbed.Stalled)
		c.Kill(1)
		leader := c.Client(c.Leader("t", 0, 1))
		for version, refusal := range map[int16]*kerr.Error{4: kerr.LeaderNotAvailable, 5: kerr.OffsetNotAvailable} {
			answer := leader.Do(&kmsg.ListOffsetsRequest{Version: version, ReplicaID: -1, Topics: []kmsg.ListOffsetsRequestTopic{{
				Topic: "t", Partitions: []kmsg.ListOffsetsRequestTopicPartition{{CurrentLeaderEpoch: -1, Timestamp: replica.Latest}},
			}}}).(*kmsg.ListOffsetsResponse).Topics[0].Partitions[0]
			want(t, "the answer about the end", answer.ErrorCode, refusal.Code)
		}
		c.Heal()
		c.Restart(1)
		wantIdentical(t, c, "a")
	})
}

func deleteRecords(client *nodetest.Client, offset int64) kmsg.DeleteRecordsResponseTopicPartition {
	return client.Do(&kmsg.DeleteRecordsRequest{TimeoutMillis: 2000, Topics: []kmsg.DeleteRecordsRequestTopic{{
		Topic: "t", Partitions: []kmsg.DeleteRecordsRequestTopicPartition{{Offset: offset}},
	}}}).(*kmsg.DeleteRecordsResponse).Topics[0].Partitions[0]
}

func TestDeleteRecordsWaitsForTheLiveFollowers(t *testing.T) {
	inCluster(t, func(t *testing.T, c *nodetest.Cluster) {
		leader := c.Client(1)
		leader.Produce("t", 0, "a", "b", "c", "d")
		began := time.Now()
		want(t, "the low watermark", deleteRecords(leader, 1).LowWatermark, 1)
		want(t, "the wait", time.Since(began), 0)
		want(t, "a follower's start", partitionOn(c, 3).Log().StartOffset(), 1)

		c.Partition(1, 3, testbed.Stalled)
		want(t, "the answer without a follower", deleteRecords(leader, 2).ErrorCode, kerr.RequestTimedOut.Code)
		c.Wipe(3)
		c.AwaitInSync("t", 0, 1, 2)
		want(t, "the low watermark once it is dead", deleteRecords(leader, 3).LowWatermark, 3)

		c.Heal()
		c.Restart(3)
		c.AwaitInSync("t", 0, 1, 2, 3)
		want(t, "the start of the refilled follower", partitionOn(c, 3).Log().StartOffset(), 3)
		want(t, "its bytes", stored(t, c, 3), stored(t, c, 1))
	})
}

func TestAReplicaWhoseFsyncFailsLeavesTheISRAtOnce(t *testing.T) {
	for _, victim := range []int32{1, 3} {
		inCluster(t, func(t *testing.T, c *nodetest.Cluster) {
			c.Client(1).Produce("t", 0, "a")
			c.SetDiskHook(victim, func(op vfs.Op) error {
				if op.Kind == vfs.OpSync && nodetest.HoldsBatches(op) {
					return syscall.EIO
				}
				return nil
			})
			began := time.Now()
			want(t, "whether the write failed", code(c.Client(1).Do(produce(-1, time.Minute, "b"))) != nil, victim == 1)
			c.Client(c.Leader("t", 0, victim)).Produce("t", 0, "c")
			want(t, "whether that took under a second", time.Since(began) < time.Second, true)
			settled := c.State("t", 0)
			time.Sleep(time.Minute)
			want(t, "the record a minute later", c.State("t", 0), settled)
			want(t, "how many are in sync", len(settled.ISR), 2)
		})
	}
}

func TestPartitionsKeepServingWhileTheStoreHasNoQuorum(t *testing.T) {
	inCluster(t, func(t *testing.T, c *nodetest.Cluster) {
		c.SetQuorum(false)
		time.Sleep(time.Minute)
		leader := c.Client(1)
		leader.Produce("t", 0, "a")
		want(t, "the records", leader.ReadAll("t", 0), []string{"a"})
	})
}

func TestALeaderAloneStillServesWhatWasCommitted(t *testing.T) {
	inCluster(t, func(t *testing.T, c *nodetest.Cluster) {
		c.Client(1).Produce("t", 0, "a")
		c.Stop(2, 3)
		c.Restart(1)
		want(t, "the records", c.AtLeader("t", 0).ReadAll("t", 0), []string{"a"})
	})
}

func TestFollowersKeepTheirSessionsAndAreNotThrottled(t *testing.T) {
	inCluster(t, func(t *testing.T, c *nodetest.Cluster) {
		leader := c.Client(1)
		leader.Do(&kmsg.AlterClientQuotasRequest{Entries: []kmsg.AlterClientQuotasRequestEntry{{
			Entity: []kmsg.AlterClientQuotasRequestEntryEntity{{Type: "client-id"}},
			Ops:    []kmsg.AlterClientQuotasRequestEntryOp{{Key: "consumer_byte_rate", Value: 1000}},
		}}})
		began := time.Now()
		for range 10 {
			leader.Produce("t", 0, strings.Repeat("x", 100_000))
		}
		want(t, "the time", time.Since(began), 0)
		synctest.Wait()
		_, fetches, _ := c.Node(1).Replicas.Parked()
		want(t, "parked fetches", fetches, 2)
	}, "max.incremental.fetch.session.cache.slots=0")
}

func TestAProducersSecondBatchCannotOvertakeARefusedFirst(t *testing.T) {
	inCluster(t, func(t *testing.T, c *nodetest.Cluster) {
		send := func(sequence int32) error {
			builder := batch.Builder{ProducerID: 5, BaseSequence: sequence}
			builder.Add(time.Now().UnixMilli(), nil, fmt.Append(nil, sequence))
			return code(c.Client(2).Do(nodetest.ProduceRequest("t", 0, builder.Build())))
		}
		want[error](t, "the first, at a follower", send(0), kerr.NotLeaderForPartition)
		c.Stop(1)
		want(t, "the leader", c.Leader("t", 0, 1), 2)
		want[error](t, "the second", send(1), kerr.OutOfOrderSequenceNumber)
		want(t, "the first again", send(0), nil)
		want(t, "the second again", send(1), nil)
	})
}
