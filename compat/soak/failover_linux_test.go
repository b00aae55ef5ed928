package soak

import (
	"context"
	"fmt"
	"regexp"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kgo"
	"github.com/twmb/franz-go/pkg/kmsg"
)

func (c *cluster) createTopic(partitions int32) {
	req := kmsg.NewPtrCreateTopicsRequest()
	req.Topics = []kmsg.CreateTopicsRequestTopic{{Topic: "t", NumPartitions: partitions, ReplicationFactor: 3}}
	resp, err := ask(1, req, patience)
	c.must(err)
	c.must(kerr.ErrorForCode(resp.(*kmsg.CreateTopicsResponse).Topics[0].ErrorCode))
}

var etcdLeaderLine = regexp.MustCompile(`etcd has a leader.* leader=\D*(\d+)`)

func (c *cluster) etcdLeader() (id int) {
	c.await("the nodes to agree on etcd's leader", func() bool {
		var named []int
		for _, node := range nodeIDs {
			if lines := etcdLeaderLine.FindAllStringSubmatch(c.log(node), -1); lines != nil {
				id, _ = strconv.Atoi(lines[len(lines)-1][1]) // it is digits
				named = append(named, id)
			}
		}
		return len(named) == len(nodeIDs) && slices.Min(named) == slices.Max(named)
	})
	return id
}

// ledBy returns the partitions of t that a node leads.
func ledBy(id int) (partitions []int32) {
	for _, topic := range metadata(id) {
		for _, p := range topic.Partitions {
			if *topic.Topic == "t" && int(p.Leader) == id {
				partitions = append(partitions, p.Partition)
			}
		}
	}
	return partitions
}

// write has a new idempotent client put a record in each partition, with acks=all.
func write(seeds []int, partitions []int32, timeout time.Duration) error {
	client, err := kgo.NewClient(kgo.SeedBrokers(addrs(seeds...)...),
		kgo.RecordPartitioner(kgo.ManualPartitioner()), kgo.MetadataMinAge(50*time.Millisecond))
	if err != nil {
		return err
	}
	closeClient := sync.OnceFunc(client.Close)
	defer closeClient()
	defer time.AfterFunc(timeout, closeClient).Stop() // a context does not end an idempotent produce that was sent
	records := make([]*kgo.Record, len(partitions))
	for i, p := range partitions {
		records[i] = &kgo.Record{Topic: "t", Partition: p, Value: []byte("x")}
	}
	return client.ProduceSync(context.Background(), records...).FirstErr()
}

// timeFailover returns the time from a fault until each partition that its victim
// led has taken a write from a new client.
func (c *cluster) timeFailover(victim int, signal syscall.Signal) time.Duration {
	c.awaitFullISRs()
	_, err := ask(victim, kmsg.NewPtrElectLeadersRequest(), patience)
	c.must(err)
	var partitions []int32
	c.await("the victim to lead", func() bool { partitions = ledBy(victim); return len(partitions) > 0 })
	c.must(write(nodeIDs, partitions, patience))

	began := time.Now()
	if signal == syscall.SIGKILL {
		c.kill(victim)
	} else {
		c.signal(victim, signal)
	}
	survivors := others(victim)
	c.await("new leaders", func() bool {
		topics := metadata(survivors[0])
		return topics != nil && !slices.ContainsFunc(topics[0].Partitions, func(p kmsg.MetadataResponseTopicPartition) bool {
			return p.Leader < 0 || int(p.Leader) == victim
		})
	})
	c.must(write(survivors, partitions, patience))
	took := time.Since(began)
	c.heal()
	c.awaitReady()
	return took
}

// BenchmarkFailover uses the default settings. Run it with -benchtime 5x or so.
func BenchmarkFailover(b *testing.B) {
	for _, row := range []struct {
		partitions int32
		signal     syscall.Signal
		ledEtcd    bool
	}{
		{3, syscall.SIGKILL, false}, {3, syscall.SIGSTOP, false}, {3, syscall.SIGKILL, true}, {3, syscall.SIGSTOP, true},
		{9000, syscall.SIGKILL, true}, // the victim leads 3,000
	} {
		b.Run(fmt.Sprintf("partitions=%d/signal=%d/led-etcd=%v", row.partitions/3, row.signal, row.ledEtcd), func(b *testing.B) {
			c := startCluster(b)
			c.createTopic(row.partitions)
			var seconds []float64
			for b.Loop() {
				c.awaitFullISRs()
				victim := c.etcdLeader()
				if !row.ledEtcd {
					victim = others(victim)[0]
				}
				seconds = append(seconds, c.timeFailover(victim, row.signal).Seconds())
			}
			slices.Sort(seconds)
			b.ReportMetric(0, "ns/op")
			b.ReportMetric(seconds[len(seconds)/2], "median-s")
			b.ReportMetric(slices.Max(seconds), "worst-s")
		})
	}
}

// BenchmarkFalseFailovers counts the changes of leader and the lost leases while
// the processors are oversubscribed eight times and a producer writes flat out.
// Run it with -benchtime 60s or so.
func BenchmarkFalseFailovers(b *testing.B) {
	c := startCluster(b)
	c.createTopic(30)
	ctx, stop := context.WithCancel(b.Context())
	var spinners sync.WaitGroup
	defer spinners.Wait()
	defer stop()
	processors := runtime.GOMAXPROCS(0)
	defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(9 * processors))
	for range 8 * processors {
		spinners.Go(func() {
			for ctx.Err() == nil {
				runtime.KeepAlive(time.Now())
			}
		})
	}
	client, err := kgo.NewClient(kgo.SeedBrokers(addrs(nodeIDs...)...),
		kgo.DefaultProduceTopic("t"), kgo.ProducerBatchCompression(kgo.NoCompression()))
	c.must(err)
	defer client.Close()
	for value := make([]byte, 200); b.Loop(); {
		client.Produce(ctx, &kgo.Record{Value: value}, nil)
	}
	var changes, lostLeases int
	for _, p := range metadata(1)[0].Partitions {
		changes += int(p.LeaderEpoch)
	}
	for _, id := range nodeIDs {
		lostLeases += strings.Count(c.log(id), "lease had run out")
	}
	b.ReportMetric(float64(changes), "leader-changes")
	b.ReportMetric(float64(lostLeases), "lost-leases")
}
