package soak

import (
	"context"
	"flag"
	"math/rand/v2"
	"os"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/pawlmq/pawl/internal/storage/vfs"
	"github.com/pawlmq/pawl/internal/testkit/history"
	"github.com/pawlmq/pawl/internal/testkit/workload"
)

var (
	faultCount = flag.Int("faults", len(faults), "how many faults to cause")
	seed       = flag.Uint64("seed", 1, "decides the faults, their victims and their lengths")
	logLines   = flag.Int("log-lines", 80, "how much of each node's log to show after a failure")
)

// A fault is applied to one node, and may involve another.
type fault struct {
	name  string
	apply func(c *cluster, victim, other int)
}

var faults = []fault{
	{"kill -9", func(c *cluster, victim, _ int) { c.kill(victim) }},
	{"SIGSTOP", func(c *cluster, victim, _ int) { c.signal(victim, syscall.SIGSTOP) }},
	{"SIGTERM", func(c *cluster, victim, _ int) { c.terminate(victim) }},
	{"kill -9 of all", func(c *cluster, _, _ int) {
		for _, id := range nodeIDs {
			c.kill(id)
		}
	}},
	{"partition from both nodes", func(c *cluster, victim, _ int) {
		for _, other := range others(victim) {
			c.drop(victim, other, 0)
			c.drop(other, victim, 0)
		}
	}},
	{"one-way partition from one node", func(c *cluster, victim, other int) { c.drop(victim, other, 0) }},
	{"one-way partition from everybody", func(c *cluster, victim, _ int) {
		for _, other := range append(others(victim), clients) {
			c.drop(other, victim, 0)
		}
	}},
	{"partition of etcd only", func(c *cluster, victim, _ int) {
		for _, other := range others(victim) {
			c.drop(victim, other, 9093)
			c.drop(other, victim, 9093)
		}
	}},
	{"partition of replication only", func(c *cluster, victim, other int) { c.drop(other, victim, 9092) }},
	{wipe, func(c *cluster, victim, _ int) {
		c.kill(victim)
		c.must(os.RemoveAll(c.dataDir(victim)))
	}},
}

const wipe = "kill -9 and a wiped disk"

func TestNothingAcknowledgedIsLostThroughRealFaults(t *testing.T) {
	c := startCluster(t, "--set", "offsets.topic.num.partitions=3", "--set", "transaction.state.log.num.partitions=3",
		"--set", "replica.lag.time.max.ms=3000", "--set", "leader.imbalance.check.interval.seconds=2")
	load, err := workload.Start(t.Context(), workload.Config{
		Brokers: addrs(nodeIDs...), Seed: *seed, Pace: 30 * time.Millisecond, Partitions: 3, Scheduled: true,
	})
	c.must(err)
	defer load.Close()

	random, began := rand.New(rand.NewPCG(*seed, 0)), time.Now()
	var deck []int // so that every kind comes up equally often
	caused := map[string]int{}
	for left := *faultCount; left > 0; {
		// Each round begins with a healthy cluster, so that only one disk at a time is ever lost.
		c.awaitReady()
		c.awaitFullISRs()
		before := load.Acknowledged()
		c.await("the load to make progress", func() bool { return load.Acknowledged() > before+20 })

		wiped := false
		for range min(1+random.IntN(3), left) {
			if len(deck) == 0 {
				deck = random.Perm(len(faults))
			}
			f, victim := faults[deck[0]], nodeIDs[random.IntN(len(nodeIDs))]
			if f.name == wipe && wiped {
				break
			}
			deck, left, wiped = deck[1:], left-1, wiped || f.name == wipe
			caused[f.name]++
			t.Logf("%s at %v: %s, node %d", time.Now().Format("15:04:05.000"), time.Since(began).Round(time.Second), f.name, victim)
			load.Burst()
			time.Sleep(time.Duration(random.IntN(3000)) * time.Microsecond)
			f.apply(c, victim, others(victim)[random.IntN(2)])
			time.Sleep(time.Duration(random.IntN(700)) * time.Millisecond)
		}
		// Some faults end before the lease does, and most after.
		time.Sleep(time.Duration(500+random.IntN(5500)) * time.Millisecond)
		c.heal()
	}

	c.awaitReady()
	ctx, cancel := context.WithTimeout(t.Context(), patience)
	defer cancel()
	recorded := load.Finish(ctx, 0, 0)
	findings, totals := history.Check(recorded, c.finalReplicas())
	t.Logf("%d faults in %v: %v\n%+v", *faultCount, time.Since(began).Round(time.Second), caused, totals)
	for _, finding := range findings[:min(len(findings), 20)] {
		t.Error(finding)
	}
	if min(totals.Acknowledged, totals.Read, totals.Committed, totals.Aborted, totals.Commits, totals.Delivered, totals.Canceled) == 0 {
		t.Error("some kind of work was never done, so it was not judged")
	}
}

// finalReplicas ends the nodes, and returns what their disks hold.
func (c *cluster) finalReplicas() (replicas []history.Replica) {
	c.awaitFullISRs()
	time.Sleep(3 * time.Second) // for the coordinators' and the schedule's last writes
	assigned := map[history.Partition][]int32{}
	for _, topic := range metadata(1) {
		for _, p := range topic.Partitions {
			assigned[history.Partition{Topic: *topic.Topic, Index: p.Partition}] = p.Replicas
		}
	}
	for _, id := range nodeIDs {
		c.signal(id, syscall.SIGSTOP)
	}
	for _, id := range nodeIDs {
		c.kill(id)
		if log := c.log(id); strings.Contains(log, "internal error") || strings.Contains(log, "panic") {
			c.t.Errorf("node %d panicked", id)
		}
		held, err := workload.ReadReplicas(int32(id), vfs.Disk, c.dataDir(id))
		c.must(err)
		replicas = append(replicas, held...)
	}
	return workload.AddMissing(replicas, assigned)
}
