package controller

import (
	"context"
	"errors"
	"log/slog"
	"runtime"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/google/uuid"

	"github.com/pawlmq/pawl/internal/cluster/meta"
	"github.com/pawlmq/pawl/internal/settings"
	"github.com/pawlmq/pawl/internal/storage/vfs"
	"github.com/pawlmq/pawl/wheel"
)

const lease = 3 * time.Second

// A process is a controller on a shared store, with no node around it.
type process struct {
	*Controller
	*meta.MemoryStore
	joiner  Joiner
	log     strings.Builder // its handler has a lock
	commits atomic.Int64
	// beforeCommit, if not nil, gets the count of commits so far.
	beforeCommit func(int64)
}

func (p *process) Commit(ctx context.Context, txn meta.Txn) (int64, error) {
	count := p.commits.Add(1)
	if p.beforeCommit != nil {
		p.beforeCommit(count - 1)
	}
	return p.MemoryStore.Commit(ctx, txn)
}

// Close is kill -9.
func (p *process) Close() error {
	defer p.Controller.Close()
	return p.MemoryStore.Close()
}

func launch(t *testing.T, memory *meta.Memory, id int32, directory byte) *process {
	t.Helper()
	p := &process{
		MemoryStore: memory.Connect(lease),
		joiner:      Joiner{Node: meta.Node{ID: id, Host: "host", Directory: uuid.UUID{directory}}, Incarnation: uuid.New()},
	}
	cluster, err := meta.Follow(p)
	must(t, err)
	set, err := settings.New(nil)
	must(t, err)
	timers := wheel.New()
	p.Controller = New(Config{Cluster: cluster, Settings: set, Wheel: timers, Logger: slog.New(slog.NewTextHandler(&p.log, nil))})
	t.Cleanup(func() { must(t, p.Close()); timers.Close() })
	return p
}

func (p *process) join(t *testing.T) *process {
	t.Helper()
	must(t, p.Join(t.Context(), p.joiner))
	synctest.Wait()
	return p
}

func (p *process) present() bool {
	return p.cluster.Registration(p.joiner.ID).Incarnation == p.joiner.Incarnation
}

// count returns how many partitions of t pass the test.
func (p *process) count(test func(meta.Partition) bool) int { return len(p.partitionsWhere(test)) }

func trusts(node int32) func(meta.Partition) bool {
	return func(p meta.Partition) bool { return slices.Contains(slices.Concat(p.ISR, p.ELR), node) }
}

// onThree runs test with nodes 1 to 3, each in the directory of its number, and a
// topic of three replicas that has a schedule topic.
func onThree(t *testing.T, partitions int, test func(*testing.T, *meta.Memory, map[int32]*process)) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) {
		memory, nodes := &meta.Memory{}, map[int32]*process{}
		for id := int32(1); id <= 3; id++ {
			nodes[id] = launch(t, memory, id, byte(id)).join(t)
		}
		must(t, nodes[1].cluster.Update(t.Context(), func(edit *meta.Edit) error {
			assigned := newPartitions(nodes[1].layout().Assign(0, partitions, 3))
			edit.PutTopic(&meta.Topic{Name: "t", ID: uuid.New(), ScheduleTopicID: uuid.New(), Partitions: assigned})
			return nil
		}))
		synctest.Wait()
		test(t, memory, nodes)
	})
}

func TestASingleNodeJoinsInOneCommitAndStartsNothing(t *testing.T) {
	files := vfs.NewMemory()
	must(t, create(t, start(t, files, nil, 1), "t", 500))
	c, commits := start(t, files.Kill(), nil), -1
	c.cluster.Listen(func(meta.Delta) { commits++ })
	must(t, c.Join(t.Context(), Joiner{Node: meta.Node{ID: 1}, Condition: CrashedUnsynced}))
	c.Leave()
	if led := c.partitionsWhere(func(p meta.Partition) bool {
		return p.Leader == 1 && p.LeaderEpoch == 1
	}); commits != 1 || len(led) != 500 || !c.Active() {
		t.Errorf("it leads %d partitions after %d commits", len(led), commits)
	}
}

func TestAFailoverOfThousandsOfPartitionsTakesFewCommitsAndThenRests(t *testing.T) {
	onThree(t, 3000, func(t *testing.T, _ *meta.Memory, nodes map[int32]*process) {
		before := nodes[2].commits.Load()
		must(t, nodes[1].Close())
		time.Sleep(lease)
		synctest.Wait()
		for _, successor := range []int32{2, 3} {
			if led := nodes[2].count(func(p meta.Partition) bool { return p.Leader == successor && len(p.ISR) == 2 }); led != 1500 {
				t.Errorf("node %d leads %d partitions", successor, led)
			}
		}
		if commits := nodes[2].commits.Load() - before; commits > 26 || !nodes[2].Active() || nodes[3].Active() {
			t.Errorf("it took %d commits, and node %d is the controller", commits, nodes[3].ID())
		}
		stacks := make([]byte, 1<<20)
		stacks = stacks[:runtime.Stack(stacks, true)]
		if strings.Contains(string(stacks), "(*duties).") || nodes[2].wheel.Len() > 0 {
			t.Error("a goroutine or a timer is left")
		}
	})
}

func TestARestartOnTheSameDirectoryTakesOverAtOnce(t *testing.T) {
	onThree(t, 300, func(t *testing.T, memory *meta.Memory, nodes map[int32]*process) {
		must(t, nodes[2].Close())
		old, began := nodes[1].cluster.Registration(2), time.Now()
		again := launch(t, memory, 2, 2).join(t)
		if time.Since(began) > 0 || !again.present() || again.cluster.Registration(2).Epoch <= old.Epoch {
			t.Errorf("after %v its registration is %+v", time.Since(began), again.cluster.Registration(2))
		}
		if stale := again.count(func(p meta.Partition) bool { return p.Leader == 2 && p.LeaderEpoch == 0 }); stale > 0 {
			t.Errorf("it leads %d partitions under the old epoch", stale)
		}
		time.Sleep(2 * lease)
		if !again.present() {
			t.Error("its registration ended with its predecessor's lease")
		}
	})
}

func TestASecondProcessWithALiveIDIsRefused(t *testing.T) {
	onThree(t, 3, func(t *testing.T, memory *meta.Memory, nodes map[int32]*process) {
		second, began := launch(t, memory, 2, 9), time.Now()
		err := second.Join(t.Context(), second.joiner)
		if waited := time.Since(began); !errors.Is(err, errNodeIDTaken) || waited < lease || waited > 2*lease {
			t.Errorf("after %v: %v", waited, err)
		}
		if second.commits.Load() > 0 || !nodes[2].present() {
			t.Error("it disturbed the first")
		}
	})
}

func TestANodeWhosePlaceWasTakenStaysFenced(t *testing.T) {
	for name, directory := range map[string]byte{"by a new disk": 9, "by a copy of its own": 2} {
		onThree(t, 3, func(t *testing.T, memory *meta.Memory, nodes map[int32]*process) {
			nodes[2].SetCut(true)
			second, commits := launch(t, memory, 2, directory).join(t), nodes[2].commits.Load()
			nodes[2].SetCut(false)
			time.Sleep(time.Minute)
			if !second.present() {
				t.Errorf("%s: the second lost its place", name)
			}
			must(t, second.Close())
			time.Sleep(time.Minute)
			nodes[2].Leave()
			if nodes[2].commits.Load() != commits || !strings.Contains(nodes[2].log.String(), "taken this node's id") {
				t.Errorf("%s: it fought, or kept quiet: %s", name, &nodes[2].log)
			}
		})
	}
}

func TestANodeJoinsAgainWhenItsLeaseIsRevoked(t *testing.T) {
	onThree(t, 3, func(t *testing.T, _ *meta.Memory, nodes map[int32]*process) {
		nodes[1].LoseAnswers(3)
		nodes[1].Revoke()
		time.Sleep(time.Second)
		if !nodes[1].present() || nodes[1].Active() || nodes[1].ID() != 2 {
			t.Errorf("the registrations are %+v", nodes[1].cluster.Registrations())
		}
		if p := nodes[1].cluster.Topic("t").Partitions[0]; p.LeaderEpoch == 0 || p.Leader == meta.NoLeader {
			t.Errorf("what it led is now %+v", p)
		}
	})
}

func TestJoinOutlastsLostAnswersAndAStoreWithoutQuorum(t *testing.T) {
	onThree(t, 300, func(t *testing.T, memory *meta.Memory, nodes map[int32]*process) {
		must(t, nodes[3].Close())
		again := launch(t, memory, 3, 3)
		memory.SetDown(true)
		ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
		defer cancel()
		if err := again.Join(ctx, again.joiner); !errors.Is(err, context.DeadlineExceeded) {
			t.Errorf("without a quorum: %v", err)
		}
		time.AfterFunc(time.Minute, func() { memory.SetDown(false) })
		again.joiner.Condition = CrashedUnsynced
		again.LoseAnswers(100)
		if !again.join(t).present() || again.count(trusts(3)) > 0 {
			t.Errorf("it is trusted with %d partitions", again.count(trusts(3)))
		}
	})
}

func TestACrashWhileJoiningOnANewDiskDoesNotLoseTheDistrust(t *testing.T) {
	for crashAt := range int64(3) {
		onThree(t, 300, func(t *testing.T, memory *meta.Memory, nodes map[int32]*process) {
			// With no controller, only Join takes the node out of sync.
			must(t, nodes[1].Close(), nodes[2].Close(), nodes[3].Close())
			first := launch(t, memory, 3, 9)
			first.beforeCommit = func(count int64) {
				if count == crashAt {
					must(t, first.MemoryStore.Close())
				}
			}
			if first.Join(t.Context(), first.joiner) == nil {
				t.Fatalf("it joined in under %d commits", crashAt+1)
			}
			if second := launch(t, memory, 3, 9).join(t); second.count(trusts(3)) > 0 {
				t.Errorf("after a crash at commit %d, it is trusted with %d partitions", crashAt, second.count(trusts(3)))
			}
		})
	}
}

func TestAControllerThatWakesFromAPauseChangesNothing(t *testing.T) {
	onThree(t, 2, func(t *testing.T, memory *meta.Memory, nodes map[int32]*process) {
		// It is about to take node 3 out of sync, which then restarts. That node leads
		// nothing, so no record changes: only its Registration shows that the plan is stale.
		wake := make(chan struct{})
		nodes[1].beforeCommit = func(int64) { <-wake }
		must(t, nodes[3].Close())
		time.Sleep(lease)
		synctest.Wait()
		again := launch(t, memory, 3, 3).join(t)
		close(wake)
		synctest.Wait()
		if again.count(trusts(3)) != 2 {
			t.Errorf("got %+v", again.cluster.Topic("t").Partitions)
		}
	})
}

func TestAHandOverOutlastsLostAnswersAndEndsSoonWithoutQuorum(t *testing.T) {
	onThree(t, 300, func(t *testing.T, memory *meta.Memory, nodes map[int32]*process) {
		leaderless := 0
		nodes[2].cluster.Listen(func(meta.Delta) {
			leaderless += nodes[2].count(func(p meta.Partition) bool { return nodes[2].cluster.Registration(p.Leader).Epoch == 0 })
		})
		nodes[1].LoseAnswers(3)
		nodes[1].Leave()
		synctest.Wait()
		if nodes[1].present() || nodes[2].count(trusts(1)) > 0 || leaderless > 0 {
			t.Errorf("it is in sync in %d partitions, and %d lacked a leader", nodes[2].count(trusts(1)), leaderless)
		}
		memory.SetDown(true)
		began := time.Now()
		nodes[2].Leave()
		if time.Since(began) > shutdownCommitTimeout+time.Millisecond {
			t.Errorf("it took %v", time.Since(began))
		}
	})
}
