package cluster

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"syscall"
	"testing"
	"time"

	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/pawlmq/pawl/internal/storage/vfs"
	"github.com/pawlmq/pawl/internal/testkit/history"
	"github.com/pawlmq/pawl/internal/testkit/workload"
)

// lastRelease is the commit from which a cluster must be able to upgrade.
const lastRelease = "9a17a9c2a5b4b13f92bb1f0d9e0d0c7716f06bd0"

func buildLastRelease(t *testing.T) (program string) {
	dir := t.TempDir()
	var complaints bytes.Buffer
	archive := exec.Command("git", "archive", lastRelease)
	archive.Dir, archive.Stderr = filepath.Join("..", ".."), &complaints
	source, err := archive.Output()
	if err != nil {
		t.Fatalf("this test needs a clone with its history: %v: %s", err, &complaints)
	}
	// With -trimpath, a later run finds the packages in Go's cache, wherever they are unpacked.
	extract, build := exec.Command("tar", "-x"), exec.Command("go", "build", "-trimpath", "-buildvcs=false", "-o", "pawl", "./cmd/pawl")
	extract.Stdin = bytes.NewReader(source)
	for _, cmd := range []*exec.Cmd{extract, build} {
		cmd.Dir = dir
		if out, err := cmd.CombinedOutput(); err != nil {
			t.Fatalf("%v: %v\n%s", cmd.Args, err, out)
		}
	}
	return filepath.Join(dir, "pawl")
}

func TestAClusterUpgradesOneNodeAtATimeUnderLoad(t *testing.T) {
	const levelRaised = "raised the feature level"
	released := buildLastRelease(t)
	t.Parallel()
	c := newCluster(t)
	var brokers []string
	for _, n := range c {
		n.program, brokers = released, append(brokers, n.addr)
		n.flags = append(n.flags, "--set", "transaction.state.log.num.partitions=3", "--set", "leader.imbalance.check.interval.seconds=1")
	}
	c.start().awaitHealthy()
	load, err := workload.Start(t.Context(), workload.Config{
		Brokers: brokers, Seed: 1, Pace: 30 * time.Millisecond, Partitions: 3, Scheduled: true,
	})
	must(t, err)
	defer load.Close()
	work := func() {
		c.awaitHealthy()
		before := load.Acknowledged()
		eventually(t, "the load to make progress", func() error {
			if done := load.Acknowledged() - before; done < 500 {
				return fmt.Errorf("%d records were acknowledged", done)
			}
			return nil
		})
	}
	restart := func(n *node, program string) {
		load.Burst()
		n.stop()
		n.program = program
		n.start()
		work()
	}

	work()
	restart(c[0], binary)
	restart(c[1], binary)
	// Each release must be able to fail over to the other.
	for _, n := range c[1:] {
		load.Burst()
		cluster{n}.kill()
		c[:1].awaitMetadata("its lease to end", func(resp *kmsg.MetadataResponse) bool { return len(resp.Brokers) == 2 })
		n.start()
		work()
	}
	if c.hasLogged(levelRaised) {
		t.Fatal("the feature level has risen while a node runs the release")
	}
	// Until the feature level rises, a node can be downgraded, but only with an empty directory.
	c[1].stop()
	c[1].program = released
	c[1].launch().wantExit("@checkpoint")
	c[1].wipe()
	c[1].start()
	work()
	restart(c[1], binary)

	restart(c[2], binary)
	eventually(t, "the feature level to rise", func() error {
		if !c.hasLogged(levelRaised) {
			return errors.New("no node says that it has")
		}
		return nil
	})
	// The release is refused with the node's own directory, and with an empty one.
	c[0].stop()
	own := c[0].data
	for _, data := range []string{own, filepath.Join(t.TempDir(), "empty")} {
		c[0].program, c[0].data = released, data
		c[0].launch().wantExit("needs a newer Pawl")
	}
	c[0].program, c[0].data = binary, own
	c[0].start()
	work()

	ctx, cancel := context.WithTimeout(t.Context(), timeout)
	defer cancel()
	findings, totals := history.Check(load.Finish(ctx, 0, 0), c.finalReplicas())
	t.Logf("%+v", totals)
	for _, finding := range findings[:min(len(findings), 20)] {
		t.Error(finding)
	}
	if min(totals.Acknowledged, totals.Read, totals.Committed, totals.Aborted, totals.Commits, totals.Delivered, totals.Canceled) == 0 {
		t.Error("some kind of work was never done, so it was not judged")
	}
}

func (c cluster) hasLogged(text string) bool {
	return slices.ContainsFunc(c, func(n *node) bool {
		log, err := os.ReadFile(n.log)
		must(n.t, err)
		return bytes.Contains(log, []byte(text))
	})
}

// finalReplicas ends the nodes, and returns what their disks hold.
func (c cluster) finalReplicas() (replicas []history.Replica) {
	assigned := map[history.Partition][]int32{}
	for _, topic := range c.awaitHealthy().Topics {
		for _, p := range topic.Partitions {
			assigned[history.Partition{Topic: *topic.Topic, Index: p.Partition}] = p.Replicas
		}
	}
	time.Sleep(3 * time.Second) // for the coordinators' and the schedule's last writes
	for _, n := range c {
		must(n.t, n.process.Signal(syscall.SIGSTOP))
	}
	c.kill()
	for _, n := range c {
		held, err := workload.ReadReplicas(int32(n.id), vfs.Disk, n.data)
		must(n.t, err)
		replicas = append(replicas, held...)
	}
	return workload.AddMissing(replicas, assigned)
}
