package testbed_test

import (
	"context"
	"errors"
	"io"
	"net"
	"os"
	"slices"
	"sync"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/pawlmq/pawl/internal/cluster/meta"
	"github.com/pawlmq/pawl/internal/cluster/peer"
	"github.com/pawlmq/pawl/internal/node"
	"github.com/pawlmq/pawl/internal/storage/vfs"
	"github.com/pawlmq/pawl/internal/testkit/nodetest"
	"github.com/pawlmq/pawl/internal/testkit/testbed"
)

var ping = &kmsg.ApiVersionsRequest{}

// answer waits a second for the next response.
func answer(client *nodetest.Client) error {
	_ = client.Conn.SetReadDeadline(time.Now().Add(time.Second))
	_, err := client.TryReceive()
	return err
}

func wantError(t *testing.T, what string, got, want error) {
	t.Helper()
	if !errors.Is(got, want) {
		t.Fatalf("%s: got %v, want %v", what, got, want)
	}
}

func single(t *testing.T) *nodetest.Cluster {
	c := nodetest.StartBed(t, testbed.Config{Nodes: 1, OwnStore: true})
	c.Client(1).CreateTopic("t", 1)
	return c
}

func TestAStallDeliversLateAndInOneDirection(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := single(t)
		client := c.Client(1)
		c.Cut(1, testbed.Clients, testbed.Stalled)
		client.Send(&kmsg.MetadataRequest{Version: 1, Topics: []kmsg.MetadataRequestTopic{{Topic: kmsg.StringPtr("new")}}})
		wantError(t, "during the stall", answer(client), os.ErrDeadlineExceeded)
		if c.View().Topic("new") == nil {
			t.Error("the request did not arrive")
		}
		c.Heal()
		wantError(t, "after it", answer(client), nil)
	})
}

func TestCutsBetweenNodesSpareOtherRoutes(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var dials [4]peer.DialFunc
		c := nodetest.StartBed(t, testbed.Config{Nodes: 3, Adjust: func(id int32, cfg *node.Config) { dials[id] = cfg.DialNode }})
		dial := func(from, to int32) (net.Conn, error) {
			ctx, cancel := context.WithTimeout(t.Context(), time.Second)
			defer cancel()
			return dials[from](ctx, c.Addr(to))
		}
		conn, err := dial(1, 2)
		wantError(t, "before any cut", err, nil)
		c.Cut(1, 2, testbed.Reset)
		c.Cut(3, 1, testbed.Stalled)
		wantError(t, "an old connection", answer(nodetest.NewClient(t, conn)), syscall.ECONNRESET)
		for route, want := range map[[2]int32]error{
			{1, 2}: syscall.ECONNREFUSED, {2, 1}: nil, {3, 1}: context.DeadlineExceeded, {1, 3}: context.DeadlineExceeded, {2, 3}: nil,
		} {
			_, err := dial(route[0], route[1])
			wantError(t, "a new connection", err, want)
		}
		c.Kill(2)
		_, err = dial(2, 3)
		wantError(t, "from a killed node", err, syscall.ECONNREFUSED)
	})
}

func TestLatencyAndFsyncsTakeTheirTime(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := single(t)
		client := c.Client(1)
		client.Produce("t", 0, "first")
		c.SetLatency(testbed.Clients, 1, 5*time.Millisecond)
		c.SetSyncDelay(1, 100*time.Millisecond)
		start := time.Now()
		client.Produce("t", 0, "second")
		if took := time.Since(start); took < 105*time.Millisecond {
			t.Errorf("a produce took %v", took)
		}
	})
}

func TestAKillKeepsWhatAPowerCutMayLose(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		kept := func(crash func(*nodetest.Cluster), want error) bool {
			c := single(t)
			client := c.Client(1)
			client.Produce("t", 0, "synced")
			c.SetSyncDelay(1, time.Minute)
			client.Send(nodetest.ProduceRequest("t", 0, nodetest.Batch("unsynced")))
			synctest.Wait()
			crash(c)
			wantError(t, "the produce", answer(client), want)
			c.SetSyncDelay(1, 0)
			c.Restart(1)
			wantError(t, "after the restart", answer(client), io.EOF)
			values := c.Client(1).ReadAll("t", 0)
			if len(values) == 0 || values[0] != "synced" {
				t.Errorf("the log holds %q", values)
			}
			return slices.Contains(values, "unsynced")
		}
		if !kept(func(c *nodetest.Cluster) { c.Kill(1) }, io.EOF) {
			t.Error("a kill lost a write")
		}
		for seed := range uint64(20) {
			if !kept(func(c *nodetest.Cluster) { c.PowerCut(seed, 1) }, os.ErrDeadlineExceeded) {
				return
			}
		}
		t.Error("no power cut lost anything: the killed node's fsync reached the new disk")
	})
}

func TestAWipedNodeHasNothing(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := single(t)
		c.Wipe(1)
		c.Restart(1)
		if c.View().Topic("t") != nil {
			t.Error("the topic is still there")
		}
	})
}

func TestAPausedNodeStandsStill(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := nodetest.StartCluster(t, 1)
		client := c.Client(1)
		c.Pause(1)
		client.Send(ping)
		written := make(chan error, 1)
		go func() { written <- vfs.ReplaceFile(c.Disk(1), "/file", nil) }()
		wantError(t, "while paused", answer(client), os.ErrDeadlineExceeded)
		if len(written) > 0 {
			t.Error("its disk took a write")
		}
		c.Resume(1)
		wantError(t, "afterwards", errors.Join(answer(client), <-written), nil)
	})
}

func TestTheFaultsOfTheStoreEndALease(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := nodetest.StartCluster(t, 2)
		for name, fault := range map[string]func(){
			"a pause": func() { c.Pause(2) }, "a cut": func() { c.SetStoreCut(2, true) }, "a revocation": func() { c.RevokeLease(2) },
		} {
			before := c.Node(1).Cluster.Registration(2).Epoch
			fault()
			c.Await(name+" to end the lease", func() bool { return c.Node(1).Cluster.Registration(2).Epoch != before })
			c.Heal()
			c.Await("the node to join again", func() bool { return c.Node(1).Cluster.Registration(2).Epoch > before })
		}
	})
}

func TestADelayedCommitOutlivesItsNode(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := nodetest.StartCluster(t, 2)
		synctest.Wait()
		c.DelayCommits(2, time.Second)
		err := c.Node(2).Cluster.Update(t.Context(), func(edit *meta.Edit) error {
			edit.PutNode(meta.Node{ID: 7})
			return nil
		})
		wantError(t, "the commit", err, meta.ErrUnavailable)
		c.Kill(2)
		if took := c.Await("the commit", func() bool { _, ok := c.View().Node(7); return ok }); took < time.Second {
			t.Errorf("it took effect after %v", took)
		}
	})
}

func TestANodeCanBeKilledWhileItStops(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := single(t)
		c.Client(1).Produce("t", 0, "kept")
		c.SetSyncDelay(1, time.Second)
		var stops sync.WaitGroup
		stops.Go(func() { c.Stop(1) })
		stops.Go(func() { c.Stop(1) })
		time.Sleep(time.Millisecond)
		c.Kill(1)
		stops.Wait()
		c.Restart(1)
		if values := c.Client(1).ReadAll("t", 0); !slices.Equal(values, []string{"kept"}) {
			t.Errorf("the log holds %q", values)
		}
	})
}

func TestAClockMovesForOneNode(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var clocks [3]func() time.Time
		c := nodetest.StartBed(t, testbed.Config{Nodes: 2, Adjust: func(id int32, cfg *node.Config) { clocks[id] = cfg.WallClock }})
		c.MoveClock(-time.Hour, 2)
		c.Restart(2)
		if !clocks[1]().Equal(time.Now()) || time.Since(clocks[2]()) != time.Hour {
			t.Errorf("at %v the clocks show %v and %v", time.Now(), clocks[1](), clocks[2]())
		}
	})
}

func TestANodeKeepsItsPort(t *testing.T) {
	c := nodetest.StartBed(t, testbed.Config{Nodes: 2, Sockets: true})
	address := c.Addr(2)
	for _, end := range []func(...int32){c.Stop, c.Kill} {
		end(2)
		c.Restart(2)
		conn, err := net.Dial("tcp", address)
		wantError(t, "connecting", err, nil)
		client := nodetest.NewClient(t, conn)
		client.Do(ping)
		c.Cut(testbed.Clients, 2, testbed.Reset)
		if _, err := client.TryReceive(); err == nil {
			t.Error("the connection outlived a reset")
		}
		c.Heal()
	}
}
