package cluster

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kgo"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/pawlmq/pawl/compat/internal/process"
	"github.com/pawlmq/pawl/internal/storage/vfs"
)

// diskBytes is a little more than the smallest XFS, which keeps 64 MiB for its log.
const diskBytes = 320 << 20

// onSmallDisks runs a test once for each kind of file system. Its cluster has not started yet, and each node
// has a small file system of that kind. The test runs in its own mount namespace, so that no mount outlives
// it.
func onSmallDisks(t *testing.T, kinds []string, test func(*testing.T, cluster)) {
	t.Parallel()
	if os.Getenv(binaryVariable) == "" {
		args := []string{"--mount", os.Args[0], "-test.v", "-test.run", "^" + t.Name() + "$"}
		if os.Geteuid() != 0 {
			args = append([]string{"--map-root-user"}, args...)
		}
		cmd := exec.CommandContext(t.Context(), "unshare", args...)
		cmd.Env, cmd.Stdout, cmd.Stderr = append(os.Environ(), binaryVariable+"="+binary), t.Output(), t.Output()
		must(t, cmd.Run())
		return
	}
	for _, kind := range kinds {
		t.Run(kind, func(t *testing.T) {
			disks := []string{mount(t, kind), mount(t, kind), mount(t, kind)}
			c := newCluster(t)
			for i, n := range c {
				n.data = filepath.Join(disks[i], "data")
			}
			test(t, c)
		})
	}
}

func mount(t *testing.T, kind string) (dir string) {
	dir = t.TempDir()
	args := []string{"-t", "tmpfs", "-o", fmt.Sprint("size=", diskBytes-64<<20), "tmpfs", dir}
	if kind == "xfs" {
		mkfs, err := process.Find("mkfs.xfs", "xfsprogs")
		must(t, err)
		image := filepath.Join(t.TempDir(), "image")
		must(t, errors.Join(os.WriteFile(image, nil, 0o600), os.Truncate(image, diskBytes), exec.Command(mkfs, "-q", image).Run()))
		args = []string{"-o", "loop", image, dir}
	}
	if out, err := exec.Command("mount", args...).CombinedOutput(); err != nil && kind == "xfs" {
		t.Skipf("XFS needs root and a loop device: %s", out)
	} else if err != nil {
		t.Fatalf("mounting %s: %s", kind, out)
	}
	t.Cleanup(func() { must(t, syscall.Unmount(dir, syscall.MNT_DETACH)) })
	return dir
}

func (n *node) fillerPath() string { return filepath.Join(filepath.Dir(n.data), "filler") }

// fillDisks takes every free block of each node's disk, as another program might.
func (c cluster) fillDisks() {
	for _, n := range c {
		file, err := os.OpenFile(n.fillerPath(), os.O_WRONLY|os.O_CREATE, 0o600)
		must(n.t, err)
		info, err := file.Stat()
		must(n.t, err)
		for size, step := info.Size(), int64(16<<20); step >= 4096; {
			switch err := syscall.Fallocate(int(file.Fd()), 0, size, step); {
			case err == nil:
				size += step
			case errors.Is(err, syscall.ENOSPC):
				step /= 2
			case !errors.Is(err, syscall.EINTR):
				n.t.Fatal(err)
			}
		}
		must(n.t, file.Close())
	}
}

func (c cluster) removeFillers() {
	for _, n := range c {
		must(n.t, os.Remove(n.fillerPath()))
	}
}

func (c cluster) awaitBallast(present bool) {
	c[0].t.Helper()
	for _, n := range c {
		eventually(n.t, fmt.Sprint("the ballast's presence to be ", present), func() error {
			if _, err := os.Stat(filepath.Join(n.data, "etcd", "ballast")); (err == nil) != present {
				return fmt.Errorf("node %d: %w", n.id, err)
			}
			return nil
		})
	}
}

func (c cluster) setTopic(topic, key, value string) {
	k := c.connect()
	k.t.Helper()
	defer k.Close()
	must(k.t, k.setTopic(topic, key, value))
}

func (k client) setTopic(topic, key, value string) error {
	resp, err := (&kmsg.IncrementalAlterConfigsRequest{Resources: []kmsg.IncrementalAlterConfigsRequestResource{{
		ResourceType: kmsg.ConfigResourceTypeTopic, ResourceName: topic,
		Configs: []kmsg.IncrementalAlterConfigsRequestResourceConfig{{Name: key, Value: &value}},
	}}}).RequestWith(k.ctx, k)
	if err != nil {
		return err
	}
	return kerr.ErrorForCode(resp.Resources[0].ErrorCode)
}

// churn changes a setting of 30 KB, and returns at the first error.
func (c cluster) churn(topic string, times int) error {
	k := c.connect()
	defer k.Close()
	var pairs []string
	for i := range 4000 {
		pairs = append(pairs, fmt.Sprint(i, ":1"))
	}
	for i := range times {
		if err := k.setTopic(topic, "leader.replication.throttled.replicas", strings.Join(pairs[i%2:], ",")); err != nil {
			return err
		}
	}
	return nil
}

func TestEtcdOutlivesAnotherProgramThatFillsEveryDisk(t *testing.T) {
	onSmallDisks(t, []string{"tmpfs", "xfs"}, func(t *testing.T, c cluster) {
		c.start().createTopic("t", []int32{1, 2, 3})
		c.produce("t", 0, "a")
		c.awaitBallast(true)

		c.fillDisks()
		must(t, c.churn("t", 20))
		c.awaitBallast(false)
		c.kill()
		c.start().createTopic("later", []int32{3, 2, 1})
		c.stop()

		// A node also deletes its ballast file when it starts on a full disk.
		c.removeFillers()
		c.start().awaitBallast(true)
		c.stop()
		c.fillDisks()
		c.start().wantValues("t", 0, "a")

		// No block is left now, so etcd keeps running only until it needs a new file.
		c.fillDisks()
		must(t, c.churn("t", 20))
		go c.churn("t", 2000) //nolint:errcheck // it fails when the nodes end
		eventually(t, "a node to give up", func() error {
			for _, n := range c {
				if n.process.EndsWithin(0) {
					n.wantExit("is full: free 64 MiB")
					return nil
				}
			}
			c.fillDisks()
			return errors.New("all run")
		})
		for _, n := range c {
			n.process.Kill()
		}

		c.removeFillers()
		c.start().produce("t", 0, "b")
		c.wantValues("t", 0, "a", "b")
		if topics := c.awaitHealthy().Topics; len(topics) != 2 {
			t.Errorf("the topics are %v", topics)
		}
	})
}

// produceOnce returns the leader's answer to one large record, with no retry.
func (c cluster) produceOnce(topic string, partition int32) error {
	k := c.connect(kgo.DisableIdempotentWrite(), kgo.RecordRetries(1), kgo.ProducerBatchCompression(kgo.NoCompression()))
	defer k.Close()
	return k.ProduceSync(k.ctx, &kgo.Record{Topic: topic, Partition: partition, Value: make([]byte, 900_000)}).FirstErr()
}

// produceUntilRefused fills a topic of three partitions, and returns how many records it took.
func (c cluster) produceUntilRefused(topic string) (records int) {
	t := c[0].t
	t.Helper()
	eventually(t, "every partition to refuse records", func() (err error) {
		for partition := range int32(3) {
			answer := c.produceOnce(topic, partition)
			for ; answer == nil; answer = c.produceOnce(topic, partition) {
				records++
			}
			if !errors.Is(answer, kerr.KafkaStorageError) {
				err = answer
			}
		}
		return err
	})
	return records
}

func (n *node) freeBytes() int64 {
	_, free, err := vfs.Disk.Space(n.data)
	must(n.t, err)
	return free
}

func (c cluster) awaitFree(least int64) {
	c[0].t.Helper()
	for _, n := range c {
		eventually(n.t, "space to be freed", func() error {
			if free := n.freeBytes(); free < least {
				return fmt.Errorf("node %d has %d bytes", n.id, free)
			}
			return nil
		})
	}
}

func TestProducesThatFillEveryDiskAreRefusedAndSpaceCanBeFreed(t *testing.T) {
	onSmallDisks(t, []string{"tmpfs", "xfs"}, func(t *testing.T, c cluster) {
		for _, n := range c {
			n.flags = append(n.flags, "--set", "log.segment.bytes=8388608", "--set", "log.retention.check.interval.ms=200")
		}
		c.start()
		for _, topic := range []string{"kept", "expired", "deleted"} {
			c.createTopic(topic, []int32{1, 2, 3}, []int32{2, 3, 1}, []int32{3, 1, 2})
		}
		c.produce("kept", 0, "a")
		c.awaitBallast(true)

		t.Logf("the disks took %d records, and %d bytes are left", c.produceUntilRefused("expired"), c[0].freeBytes())
		c.awaitFree(16 << 20)
		c.kill()
		c.start().wantValues("kept", 0, "a")
		c.produceUntilRefused("expired")
		c.setTopic("expired", "retention.ms", "1")
		c.awaitFree(128 << 20)
		c.produce("kept", 0, "b")

		// This time another program takes the reserve too.
		c.produceUntilRefused("deleted")
		c.fillDisks()
		c.awaitBallast(false)
		c.stop()
		c.start()
		if out, code := run(t, "topic", "delete", "deleted", "--brokers", c[0].addr); code != 0 {
			t.Fatal(out)
		}
		for _, n := range c {
			eventually(t, "the topic's files to go", func() error {
				if left, _ := filepath.Glob(filepath.Join(n.data, "logs", "deleted-*")); len(left) > 0 {
					return fmt.Errorf("%v are left", left)
				}
				return nil
			})
		}
		c.removeFillers()
		c.awaitFree(128 << 20)
		c.produce("kept", 0, "c")
		c.wantValues("kept", 0, "a", "b", "c")
		c.awaitHealthy()
		c.kill()
	})
}
