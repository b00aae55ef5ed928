package workload_test

import (
	"context"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/pawlmq/pawl/internal/storage/vfs"
	"github.com/pawlmq/pawl/internal/testkit/history"
	"github.com/pawlmq/pawl/internal/testkit/nodetest"
	"github.com/pawlmq/pawl/internal/testkit/testbed"
	"github.com/pawlmq/pawl/internal/testkit/workload"
)

// judge runs the load on one node, applies a fault halfway, and checks the history.
func judge(t *testing.T, fault func(*nodetest.Cluster)) ([]history.Finding, history.Totals) {
	c := nodetest.StartBed(t, testbed.Config{Nodes: 1, OwnStore: true})
	load, err := workload.Start(t.Context(), workload.Config{Brokers: c.Addrs(), Dial: c.Dial, Pace: 200 * time.Millisecond})
	if err != nil {
		t.Fatal(err)
	}
	defer load.Close()
	time.Sleep(5 * time.Second)
	fault(c)
	c.Restart(1)
	time.Sleep(5 * time.Second)
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	recorded := load.Finish(ctx, 0, 0)
	c.Stop(1)
	replicas, err := workload.ReadReplicas(1, c.Disk(1), testbed.DataDir)
	if err != nil {
		t.Fatal(err)
	}
	return history.Check(recorded, replicas)
}

func TestEveryKindOfClientWorksThroughAPowerCut(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		findings, totals := judge(t, func(c *nodetest.Cluster) { c.PowerCut(1, 1) })
		if len(findings) > 0 ||
			min(totals.Acknowledged, totals.Read, totals.Committed, totals.Aborted, totals.Commits, totals.Lookups) == 0 {
			t.Errorf("got %v from %+v", findings, totals)
		}
	})
}

func TestLogsThatVanishAreFoundOut(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		findings, _ := judge(t, func(c *nodetest.Cluster) {
			c.Stop(1)
			if err := c.Disk(1).RemoveAll(testbed.DataDir + "/logs"); err != nil {
				t.Fatal(err)
			}
			if err := vfs.ReplaceFile(c.Disk(1), testbed.DataDir+"/accept-loss", nil); err != nil {
				t.Fatal(err)
			}
		})
		if !slices.ContainsFunc(findings, func(f history.Finding) bool { return f.Kind == history.Lost }) {
			t.Errorf("got %v", findings)
		}
	})
}
