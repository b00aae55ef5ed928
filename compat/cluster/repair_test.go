package cluster

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/pawlmq/pawl/compat/internal/pawl"
)

func TestAWipedNodeIsRefilledAtItsOldAddressOrANewOne(t *testing.T) {
	t.Parallel()
	c := newCluster(t).start()
	c.createTopic("t", []int32{1, 3, 2})
	c.produce("t", 0, "a")

	// Node 1 formed the cluster. It must not form a new one, although the only node that answers is another
	// empty one.
	c[1].stop()
	c[2].stop()
	c[0].wipe()
	impostor := newNode(t, 3, c[2].flags...).launch()
	c[0].launch().await("waiting for every node")
	impostor.await("waiting for every node")
	impostor.stop()
	c[1:].start()
	c.awaitReady()
	c.awaitHealthy()
	c.produce("t", 0, "b")

	former := c[2]
	former.stop()
	c[2] = newNode(t, 3)
	c.introduce(c[2])
	c[2].start()
	c.awaitHealthy()
	former.launch().wantExit("node id 3 is in use by the live node")

	// The two nodes that were refilled now hold the only running copies of etcd and of the records.
	c[1].stop()
	refilled := cluster{c[0], c[2]}
	refilled.createTopic("u", []int32{3})
	refilled.produce("t", 0, "c")
	refilled.wantValues("t", 0, "a", "b", "c")

	// A node may also lose only etcd's files, or move with its disk.
	c[0].stop()
	c[1].start()
	must(t, os.RemoveAll(filepath.Join(c[0].data, "etcd")))
	c[0].launch().wantExit("whose members are 1=" + c[0].peer) // it still has node 3's former address
	c.introduce(c[0])
	c[0].start()
	c.awaitHealthy()
	c[2].stop()
	c[2].peer = pawl.FreeAddr(t)
	c.introduce(c[2])
	c[2].start()
	c.awaitHealthy()
}

func TestAClusterIsRecoveredFromOneDirectory(t *testing.T) {
	t.Parallel()
	c := newCluster(t).start()
	c.createTopic("t", []int32{1, 2}, []int32{3, 1}, []int32{1, 3})
	c.produce("t", 1, "lost")
	c.produce("t", 0, "a")
	old, id := c.wantValues("t", 0, "a")[0], *c.awaitHealthy().ClusterID
	survivor := c[1:2]
	recoverArgs := []string{"cluster", "recover", "--data", survivor[0].data}
	if out, code := run(t, recoverArgs...); code != 1 || !strings.Contains(out, "is another Pawl running") {
		t.Fatalf("on a running node: got %d and %q", code, out)
	}
	for _, n := range c {
		n.process.Kill()
	}
	for _, dryRun := range []string{"--dry-run", "--dry-run=false"} {
		if out, code := run(t, append(recoverArgs, dryRun)...); code != 0 ||
			!strings.Contains(out, "start again empty:\n  t: 1-2\nIn sync here: 1 ") {
			t.Fatalf("%s: got %d and %q", dryRun, code, out)
		}
	}

	survivor.start()
	survivor.produce("t", 1, "new")
	survivor.produce("t", 0, "b")
	if record := survivor.wantValues("t", 0, "a", "b")[1]; record.ProducerID <= old.ProducerID+3000 ||
		record.LeaderEpoch <= old.LeaderEpoch+1000 {
		t.Errorf("%+v came after %+v", record, old)
	}
	for _, n := range []*node{c[0], c[2]} {
		n.launch().wantExit("the cluster has been recovered without it")
		n.wipe()
		n.start()
	}
	c.awaitHealthy()
	c.awaitMetadata("the former placement", func(resp *kmsg.MetadataResponse) bool {
		return *resp.ClusterID == id && !slices.ContainsFunc(resp.Topics[0].Partitions, func(p kmsg.MetadataResponseTopicPartition) bool {
			return len(p.Replicas) != 2
		})
	})
	survivor.stop()
	others := cluster{c[0], c[2]}
	others.createTopic("u", []int32{1, 3})
	others.wantValues("t", 0, "a", "b")
	others.wantValues("t", 1, "new")
}

func TestARemovedNodeNoLongerCountsAgainstTheQuorum(t *testing.T) {
	t.Parallel()
	c := append(newCluster(t), newNode(t, 4))
	c.introduce(c...)
	c.start()
	c[3].stop()
	c[:3].awaitHealthy()
	if out, code := run(t, "node", "remove", "4", "--brokers", c[0].addr); code != 0 {
		t.Fatalf("removing node 4: %s", out)
	}
	eventually(t, "etcd's leader to notice", func() error {
		if !slices.ContainsFunc(c, func(n *node) bool { return strings.Contains(n.process.Tail(), "no longer votes") }) {
			return errors.New("no node says so")
		}
		return nil
	})
	c[2].stop()
	c[:2].createTopic("t", []int32{1, 2})

	c[2:].start()
	c.awaitHealthy()
}

func TestARollingRestartFailsNoProduce(t *testing.T) {
	t.Parallel()
	c := newCluster(t).start()
	c.createTopic("t", []int32{1, 2, 3}, []int32{2, 3, 1}, []int32{3, 1, 2})
	k, done := c.connect(), make(chan struct{})
	var sent [3][]string
	var producing sync.WaitGroup
	stop := sync.OnceFunc(func() { close(done); producing.Wait() })
	defer stop()
	for partition := range sent {
		producing.Go(func() {
			for slowest := time.Duration(0); ; {
				value, began := fmt.Sprint(len(sent[partition])), time.Now()
				if err := k.ProduceSync(k.ctx, &kgo.Record{
					Topic: "t", Partition: int32(partition), Value: []byte(value),
				}).FirstErr(); err != nil {
					t.Errorf("record %s of partition %d: %v", value, partition, err)
					return
				}
				sent[partition], slowest = append(sent[partition], value), max(slowest, time.Since(began))
				select {
				case <-time.After(10 * time.Millisecond):
				case <-done:
					t.Logf("partition %d took %d records, the slowest in %v", partition, len(sent[partition]), slowest)
					return
				}
			}
		})
	}
	for _, n := range c {
		n.stop()
		n.start()
		c.awaitHealthy()
	}
	stop()
	for partition, values := range sent {
		c.wantValues("t", int32(partition), values...)
	}
}

var etcdLeader = regexp.MustCompile(`leader=node-(\d)`)

// With -v this shows how long each failover took, up to a fresh client's first write.
func TestWritesGoOnWhenANodeFreezesOrDies(t *testing.T) {
	t.Parallel()
	c := newCluster(t).start()
	for round, fault := range []struct {
		signal    syscall.Signal
		leadsEtcd bool
	}{{syscall.SIGSTOP, true}, {syscall.SIGSTOP, false}, {syscall.SIGKILL, false}, {syscall.SIGKILL, true}} {
		var victim int
		eventually(t, "etcd's leader", func() error {
			said := etcdLeader.FindAllStringSubmatch(c[0].process.Tail(), -1)
			if len(said) == 0 {
				return errors.New("node 1 has named none")
			}
			victim = int(said[len(said)-1][1][0] - '1')
			return nil
		})
		if !fault.leadsEtcd {
			victim = (victim + 1) % len(c)
		}
		topic, others := fmt.Sprint("t", round), slices.Delete(slices.Clone(c), victim, victim+1)
		c.createTopic(topic, []int32{int32(victim + 1), int32(others[0].id), int32(others[1].id)})
		c.produce(topic, 0, "a")

		must(t, c[victim].process.Signal(fault.signal))
		began := time.Now()
		others.awaitMetadata("another leader", func(resp *kmsg.MetadataResponse) bool {
			leader := resp.Topics[round].Partitions[0].Leader
			return leader > 0 && int(leader) != victim+1
		})
		others.produce(topic, 0, "b")
		t.Logf("%v (it led etcd: %t): %v", fault.signal, fault.leadsEtcd, time.Since(began).Round(10*time.Millisecond))

		if fault.signal == syscall.SIGSTOP {
			must(t, c[victim].process.Signal(syscall.SIGCONT))
		} else {
			c[victim].process.Kill()
			c[victim].start()
		}
		c.awaitHealthy()
		c.wantValues(topic, 0, "a", "b")
	}
}
