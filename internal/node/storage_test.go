package node_test

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/pawlmq/pawl/internal/cluster/meta"
	"github.com/pawlmq/pawl/internal/node"
	"github.com/pawlmq/pawl/internal/storage/vfs"
	"github.com/pawlmq/pawl/internal/testkit/nodetest"
)

// A site is a shared store, on which a test starts nodes from disks of its choosing.
type site struct {
	t      *testing.T
	memory meta.Memory
	// onCommit, if not nil, comes before each commit of the nodes, and may fail it.
	onCommit func() error
}

type hookedStore struct {
	*meta.MemoryStore
	site *site
}

func (s hookedStore) Commit(ctx context.Context, txn meta.Txn) (int64, error) {
	if s.site.onCommit != nil {
		if err := s.site.onCommit(); err != nil {
			return 0, err
		}
	}
	return s.MemoryStore.Commit(ctx, txn)
}

func inBubble(t *testing.T, test func(*site)) {
	synctest.Test(t, func(t *testing.T) {
		t.Cleanup(func() { time.Sleep(time.Minute) }) // for the last leases
		test(&site{t: t})
	})
}

type siteNode struct {
	*node.Node
	*nodetest.Client
}

// try starts a node; with a nil site, alone. It gives up after a minute.
func try(t *testing.T, s *site, id int, files *vfs.Memory, settings ...string) (siteNode, error) {
	cfg := node.Config{
		FS: files, DataDir: nodetest.DataDir, Logger: slog.New(slog.DiscardHandler),
		Advertise: fmt.Sprintf("node-%d:9092", id), Settings: map[string]string{"node.id": fmt.Sprint(id)},
	}
	cfg.DialNode = func(context.Context, string) (net.Conn, error) { return nil, errors.New("a site has no network") }
	for _, setting := range settings {
		key, value, _ := strings.Cut(setting, "=")
		cfg.Settings[key] = value
	}
	if s != nil {
		cfg.OpenStore = func(context.Context, *node.Node) (meta.Store, error) {
			return hookedStore{s.memory.Connect(3 * time.Second), s}, nil
		}
	}
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	n, err := node.Start(ctx, cfg)
	if err != nil {
		return siteNode{}, err
	}
	t.Cleanup(func() { _ = n.Close() })
	conn, err := n.Dial()
	must(t, err)
	return siteNode{n, nodetest.NewClient(t, conn)}, nil
}

func (s *site) start(id int, files *vfs.Memory, settings ...string) siteNode {
	s.t.Helper()
	n, err := try(s.t, s, id, files, settings...)
	must(s.t, err)
	time.Sleep(time.Second) // for any election
	return n
}

// refuses checks that a node does not start, and leaves its disk as it was.
func refuses(t *testing.T, s *site, id int, files *vfs.Memory, cause string) {
	t.Helper()
	files.SetHook(func(op vfs.Op) error {
		if op.Kind == vfs.OpWrite || op.Kind == vfs.OpRemove || op.Kind == vfs.OpTruncate || strings.HasSuffix(op.Path, ".log") {
			t.Errorf("%s: the refused directory got %v", cause, op)
		}
		return nil
	})
	defer files.SetHook(nil)
	if _, err := try(t, s, id, files); !strings.Contains(fmt.Sprint(err), cause) {
		t.Errorf("want %q, got %v", cause, err)
	}
}

// singleDisk returns the disk of a stopped single node, with a record in topic t.
func singleDisk(t *testing.T, id, partitions int) (files *vfs.Memory, clusterID string) {
	files = vfs.NewMemory()
	n, err := try(t, nil, id, files)
	must(t, err)
	n.CreateTopic("t", int32(partitions), "retention.ms=-1")
	n.Produce("t", 0, "a")
	must(t, n.Cluster.Update(t.Context(), func(edit *meta.Edit) error {
		edit.ReserveProducerIDs(5000)
		edit.SetSettings(meta.AllNodes, map[string]string{"num.partitions": "7"})
		edit.SetQuota(meta.Quota{Entity: meta.Entity{"client-id": nil}, Limits: map[string]float64{"producer_byte_rate": 1e9}})
		return nil
	}))
	must(t, n.Close())
	// A second start gives each partition a key of its own.
	n, err = try(t, nil, id, files)
	must(t, err)
	must(t, n.Close())
	return files, n.Cluster.ID()
}

func (n siteNode) wantWhole(t *testing.T, clusterID string, partitions int) {
	t.Helper()
	topic := n.Cluster.Topic("t")
	if topic == nil || len(topic.Partitions) != partitions || topic.Settings["retention.ms"] != "-1" {
		t.Fatalf("the topic is %+v", topic)
	}
	for i, p := range topic.Partitions {
		if p.Leader != 1 || p.LeaderEpoch < 2 {
			t.Fatalf("partition %d is %+v", i, p)
		}
	}
	producerID, err := n.Controller.NextProducerID(t.Context())
	if values := n.ReadAll("t", 0); fmt.Sprint(values) != "[a]" || n.Cluster.ID() != clusterID || producerID < 5000 || err != nil ||
		len(n.Cluster.Quotas()) != 1 || n.Cluster.Settings(meta.AllNodes)["num.partitions"] != "7" {
		t.Errorf("cluster %s has %v, producer id %d (%v) and quotas %v", n.Cluster.ID(), values, producerID, err, n.Cluster.Quotas())
	}
}

func TestAMembersDirectoryIsRefusedByAnyOtherMetadata(t *testing.T) {
	inBubble(t, func(s *site) {
		t, files := s.t, vfs.NewMemory()
		n := s.start(1, files)
		n.CreateTopic("t", 1)
		n.Produce("t", 0, "a")
		must(t, n.Close())

		other := &site{t: t}
		refuses(t, nil, 1, files, "start it with that cluster's --peers or --etcd")
		refuses(t, other, 1, files, "was it emptied?")
		other.start(2, vfs.NewMemory())
		refuses(t, other, 1, files, "belongs to another cluster")
		if values := s.start(1, files).ReadAll("t", 0); fmt.Sprint(values) != "[a]" {
			t.Errorf("in its own cluster it has %v", values)
		}
		must(t, files.Remove(nodetest.DataDir+"/pawl.member"))
		refuses(t, other, 1, files.Kill(), "metadata.journal is missing")
	})
}

func TestADirectoryThatNeverReachedItsClusterCanStartAlone(t *testing.T) {
	inBubble(t, func(s *site) {
		files := vfs.NewMemory()
		s.memory.SetDown(true)
		if _, err := try(s.t, s, 1, files); !errors.Is(err, context.DeadlineExceeded) {
			s.t.Errorf("with no quorum, the start got %v", err)
		}
		_, err := try(s.t, nil, 1, files)
		must(s.t, err)
	})
}

func TestASecondProcessNeverEvictsALiveNode(t *testing.T) {
	inBubble(t, func(s *site) {
		t, files := s.t, vfs.NewMemory()
		must(t, s.start(1, files).Close())
		duplicate := files.PowerCut(1)
		live := s.start(1, files)
		registration := live.Cluster.Registration(1)
		if _, err := try(t, s, 1, vfs.NewMemory()); !strings.Contains(fmt.Sprint(err),
			"node id 1 is in use by the live node at node-1:9092") {
			t.Errorf("an empty directory got %v", err)
		}
		if _, err := try(t, s, 1, duplicate); !errors.Is(err, context.DeadlineExceeded) {
			t.Errorf("a copy of the directory got %v", err)
		}
		if now := live.Cluster.Registration(1); now != registration {
			t.Errorf("the live node's registration went from %v to %v", registration, now)
		}
	})
}

func TestARestartAfterAKillDoesNotWaitForTheOldLease(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := nodetest.StartCluster(t, 3)
		c.Kill(2)
		killed := time.Now()
		c.Restart(2)
		if time.Since(killed) > time.Second {
			t.Errorf("it took %v", time.Since(killed))
		}
	})
}

func TestADirectoryWhoseLogsHaveVanishedIsANewDisk(t *testing.T) {
	inBubble(t, func(s *site) {
		files := vfs.NewMemory()
		directory := func() string {
			n := s.start(1, files)
			self, _ := n.Cluster.Node(1)
			must(s.t, n.Close())
			return self.Directory.String()
		}
		first, second := directory(), directory()
		must(s.t, files.RemoveAll(nodetest.DataDir+"/logs"))
		if third := directory(); first != second || third == first {
			s.t.Errorf("its ids were %s, %s and %s", first, second, third)
		}
	})
}

func TestACrashWithFsyncOffIsRememberedUntilTheClusterKnows(t *testing.T) {
	inBubble(t, func(s *site) {
		const off = "log.fsync.enable=false"
		t := s.t
		marked := func(when string, files *vfs.Memory, want bool) {
			text, err := vfs.ReadFile(files.PowerCut(1), nodetest.DataDir+"/pawl.member")
			must(t, err)
			if strings.Contains(string(text), "unsynced true") != want {
				t.Errorf("%s, the member file is %q", when, text)
			}
		}
		files := vfs.NewMemory()
		n := s.start(1, files, off)
		marked("while it runs", files, true)
		crashed := files.PowerCut(1)
		must(t, n.Close())
		marked("after a clean stop", files, false)

		// These starts get as far as closing their logs cleanly, but cannot join.
		s.onCommit = func() error { return errors.New("no change is taken") }
		for _, settings := range [][]string{{off}, nil} {
			if _, err := try(t, s, 1, crashed, settings...); err == nil {
				t.Fatal("it joined")
			}
			marked("after a start that failed", crashed, true)
		}
		s.onCommit = nil
		s.start(1, crashed)
		marked("once it has joined with fsync on", crashed, false)
	})
}

func TestASingleNodeBecomesAClusterWhicheverStartsFirst(t *testing.T) {
	for _, otherFirst := range []bool{false, true} {
		inBubble(t, func(s *site) {
			const partitions = 3 * meta.MaxTxnKeys
			t := s.t
			files, id := singleDisk(t, 1, partitions)
			backup, otherFiles := files.PowerCut(1), vfs.NewMemory()
			var early siteNode
			if otherFirst {
				must(t, s.start(2, otherFiles).Close())
				early = s.start(3, vfs.NewMemory())
			}
			n := s.start(1, files)
			if otherFirst {
				if producerID, err := early.Controller.NextProducerID(t.Context()); producerID < 5000 {
					t.Errorf("node 3 gave out producer id %d (%v), which the logs may know", producerID, err)
				}
			}
			n.wantWhole(t, id, partitions)
			if other := s.start(2, otherFiles); other.Cluster.ID() != id {
				t.Errorf("node 2 is in cluster %s, not %s", other.Cluster.ID(), id)
			}
			must(t, n.Close())
			refuses(t, nil, 1, files, "belongs to a cluster")
			refuses(t, s, 1, backup, "already made from the data of single node 1")
			second, _ := singleDisk(t, 4, 1)
			refuses(t, s, 4, second, "already made from the data of single node 1")
		})
	}
}

func TestASingleNodeIsNotMergedIntoAClusterInUse(t *testing.T) {
	inBubble(t, func(s *site) {
		files, _ := singleDisk(s.t, 1, 1)
		s.start(2, vfs.NewMemory()).CreateTopic("u", 1)
		refuses(s.t, s, 1, files, "topics of its own")
	})
}

func TestASingleNodeBecomesAClusterThroughAPowerCutAtAnyStep(t *testing.T) {
	const partitions = meta.MaxTxnKeys + 10
	for cutAt, finished := 0, false; !finished; cutAt++ {
		inBubble(t, func(s *site) {
			t := s.t
			files, id := singleDisk(t, 1, partitions)
			var left *vfs.Memory
			steps, copied := 0, false
			step := func() error {
				if !copied && steps == cutAt && left == nil {
					left = files.PowerCut(uint64(cutAt))
				}
				if left != nil {
					return errors.New("the power is off")
				}
				steps++
				return nil
			}
			hook := serialized(func(op vfs.Op) error {
				// From here on it is an ordinary start.
				if copied = copied || strings.Contains(op.Path, "@"); copied || op.Kind == vfs.OpRead {
					return nil
				}
				return step()
			})
			s.onCommit = func() error { return hook(vfs.Op{Kind: vfs.OpSync}) }
			files.SetHook(hook)
			_, err := try(t, s, 1, files)
			if finished = left == nil; finished {
				must(t, err)
				return
			}
			s.onCommit = nil
			s.start(1, left).wantWhole(t, id, partitions)
		})
	}
}
