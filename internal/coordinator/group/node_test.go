package group_test

import (
	"context"
	"errors"
	"fmt"
	"net"
	"runtime"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kgo"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/pawlmq/pawl/internal/cluster/meta"
	"github.com/pawlmq/pawl/internal/coordinator/group"
	"github.com/pawlmq/pawl/internal/replica"
	"github.com/pawlmq/pawl/internal/storage/vfs"
	"github.com/pawlmq/pawl/internal/testkit/nodetest"
)

const onePartition = "offsets.topic.num.partitions=1"

// start returns a node with the offsets topic, and topic "t" of two partitions.
func start(t testing.TB, settings ...string) *nodetest.Node {
	n := nodetest.Start(t, settings...)
	n.CreateTopic("t", 2)
	n.Do(&kmsg.FindCoordinatorRequest{CoordinatorKey: "g"})
	return n
}

func want(t testing.TB, what string, got, want error) {
	t.Helper()
	if !errors.Is(got, want) {
		t.Fatalf("%s: got %v, want %v", what, got, want)
	}
}

var outsider = group.Caller{Group: "g", Generation: -1}

// startCommit commits one offset for both partitions of t.
func startCommit(n *nodetest.Node, caller group.Caller, offset int64, txn *group.Txn) <-chan error {
	c := &group.Commit{
		Caller: caller, Txn: txn, Offsets: []group.Offset{{Topic: "t", Offset: offset}, {Topic: "t", Partition: 1, Offset: offset}},
	}
	result := make(chan error, 1)
	n.Groups.Commit(c, func() { result <- c.Offsets[0].Err })
	return result
}

func fetch(n *nodetest.Node) (int64, error) {
	f := &group.Fetch{Group: "g", RequireStable: true, Offsets: []group.Offset{{Topic: "t"}, {Topic: "t", Partition: 1}}}
	result := make(chan error, 1)
	n.Groups.Fetch(f, func(err error) { result <- err })
	if err := <-result; err != nil || f.Offsets[0].Offset == f.Offsets[1].Offset {
		return f.Offsets[0].Offset, errors.Join(err, f.Offsets[0].Err)
	}
	return 0, fmt.Errorf("a commit is torn: %+v", f.Offsets)
}

func wantOffset(t *testing.T, n *nodetest.Node, want int64) {
	t.Helper()
	if got, err := fetch(n); got != want || err != nil {
		t.Fatalf("got offset %d and %v, want %d", got, err, want)
	}
}

func startJoin(n *nodetest.Node, caller group.Caller) <-chan group.Joined {
	result := make(chan group.Joined, 1)
	n.Groups.Join(&group.Join{
		Caller: caller, SessionTimeout: 10 * time.Second, RebalanceTimeout: time.Minute,
		ProtocolType: "consumer", Protocols: []group.Protocol{{Name: "range"}},
	}, func(joined group.Joined) { result <- joined })
	return result
}

func syncWith(n *nodetest.Node, caller group.Caller, assignment string) group.Synced {
	result := make(chan group.Synced, 1)
	n.Groups.Sync(&group.Sync{
		Caller: caller, Assignments: map[string][]byte{caller.MemberID: []byte(assignment)},
	}, func(s group.Synced) { result <- s })
	return <-result
}

// form makes a stable group, and returns its members.
func form(t testing.TB, n *nodetest.Node, id string, size int) (members []group.Caller) {
	first := <-startJoin(n, group.Caller{Group: id})
	joins := make([]<-chan group.Joined, size)
	for i := 1; i < size; i++ {
		joins[i] = startJoin(n, group.Caller{Group: id})
	}
	joins[0] = startJoin(n, group.Caller{Group: id, MemberID: first.MemberID})
	for _, join := range joins {
		joined := <-join
		members = append(members, group.Caller{Group: id, MemberID: joined.MemberID, Generation: joined.Generation})
		want(t, "joining", errors.Join(joined.Err, syncWith(n, members[len(members)-1], "all").Err), nil)
	}
	return members
}

func endTxn(n *nodetest.Node, commit bool) error {
	result := make(chan error, 1)
	n.Groups.EndTxn(0, replica.Marker{ProducerID: 7, Commit: commit}, func(err error) { result <- err })
	return <-result
}

func commitInTxn(t *testing.T, n *nodetest.Node, offset int64) {
	p, err := n.Groups.PartitionFor("g")
	want(t, "finding the partition", err, nil)
	guard := p.GuardTxn(7, 0, false)
	defer guard.Release()
	want(t, "committing in a transaction", <-startCommit(n, outsider, offset, &group.Txn{ProducerID: 7, Guard: guard}), nil)
}

// onSegments runs f before each operation of a kind on the offsets topic's records.
func onSegments(files *vfs.Memory, kind vfs.Kind, f func() error) {
	files.SetHook(nodetest.WithoutRedo(func(op vfs.Op) error {
		if op.Kind == kind && strings.Contains(op.Path, meta.OffsetsTopic) && strings.HasSuffix(op.Path, ".log") {
			return f()
		}
		return nil
	}))
}

// The power is cut before every change to the disk, and after every answer.
func TestAPowerCutAtAnyMomentKeepsWhatWasAnswered(t *testing.T) {
	type promise struct {
		disk       *vfs.Memory
		offset     int64
		generation int32 // odd while the member is in the group, even once it has left
		member     group.Caller
	}
	synctest.Test(t, func(t *testing.T) {
		n := start(t, onePartition)
		var mu sync.Mutex
		var cuts []promise
		told := promise{offset: -1, member: outsider}
		cut := func(learn func()) {
			mu.Lock()
			defer mu.Unlock()
			learn()
			for range 3 {
				told.disk = n.FS.PowerCut(uint64(len(cuts)))
				cuts = append(cuts, told)
			}
		}
		n.FS.SetHook(func(op vfs.Op) error {
			if op.Mutates() {
				cut(func() {})
			}
			return nil
		})
		for round := range int64(4) {
			joined := <-startJoin(n, group.Caller{Group: "g"})
			member := group.Caller{Group: "g", MemberID: joined.MemberID, Generation: joined.Generation}
			want(t, "syncing", syncWith(n, member, "all").Err, nil)
			cut(func() { told.member, told.generation = member, member.Generation })
			want(t, "committing", <-startCommit(n, member, 2*round, nil), nil)
			cut(func() { told.offset = 2 * round })
			startCommit(n, member, 2*round+1, nil)
			wantOffset(t, n, 2*round+1) // reading it is a promise too
			cut(func() { told.offset = 2*round + 1 })
			left := make(chan error, 1)
			n.Groups.Leave("g", []group.Leaver{{MemberID: member.MemberID}}, func(err error) { left <- err })
			want(t, "leaving", <-left, nil)
			cut(func() { told.generation++ })
		}
		n.FS.SetHook(nil)

		for i, told := range cuts {
			after := nodetest.StartOn(t, told.disk)
			if got, err := fetch(after); err != nil || got < told.offset || got > told.offset+1 {
				t.Fatalf("cut %d: offset %d was answered, and now there is %d, %v", i, told.offset, got, err)
			}
			// One more step than was answered may have been stored.
			synced := syncWith(after, told.member, "")
			gone := errors.Is(synced.Err, kerr.UnknownMemberID)
			described := make(chan group.Description, 1)
			after.Groups.Describe("g", func(d group.Description, _ error) { described <- d })
			d := <-described
			mayHaveLeft := told.offset == int64(told.generation) && d.State == group.Empty
			if in := told.generation%2 == 1; in && string(synced.Assignment) != "all" && !mayHaveLeft || !in && !gone {
				t.Fatalf("cut %d: generation %d was answered, and now the group is %s and the member gets %+v",
					i, told.generation, d.State, synced)
			}
			want(t, "stopping", after.Close(), nil)
		}
	})
}

func TestAFullDiskRefusesCommitsAndKeepsTheGroup(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		n := start(t)
		member := form(t, n, "g", 1)[0]
		want(t, "committing", <-startCommit(n, member, 1, nil), nil)
		onSegments(n.FS, vfs.OpAllocate, func() error { return errors.New("no space") })
		committed := int64(1)
		var err error
		for ; committed < 1000; committed++ { // the segment has the rest of a block
			if err = <-startCommit(n, member, committed+1, nil); err != nil {
				break
			}
		}
		want(t, "committing to a full disk", err, kerr.NotCoordinator)
		want(t, "a heartbeat", n.Groups.Heartbeat(member), nil)
		wantOffset(t, n, committed)
		n.FS.SetHook(nil)
		want(t, "committing again", <-startCommit(n, member, 3, nil), nil)
		wantOffset(t, n.PowerCut(1), 3)
	})
}

func TestAFailedFsyncUnloadsTheGroupsOfItsPartition(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		n := start(t)
		member := form(t, n, "g", 1)[0]
		waiting := startJoin(n, group.Caller{Group: "g"})
		onSegments(n.FS, vfs.OpSync, func() error { return errors.New("the disk is failing") })
		want(t, "committing", <-startCommit(n, member, 2, nil), kerr.NotCoordinator)
		want(t, "the join that waited", (<-waiting).Err, kerr.NotCoordinator)
		_, err := fetch(n)
		want(t, "fetching", err, kerr.NotCoordinator)
		n.FS.SetHook(nil)
		form(t, n, "elsewhere", 1)
	})
}

func TestRequestsWaitForAShortLoadButNotALongOne(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		n := start(t, onePartition)
		member := form(t, n, "g", 1)[0]
		want(t, "committing", <-startCommit(n, member, 1, nil), nil)
		loadIn := func(d time.Duration) {
			onSegments(n.FS, vfs.OpRead, func() error { n.FS.SetHook(nil); time.Sleep(d); return nil })
			lead(t, n, 1)
		}
		loadIn(time.Second)
		wantOffset(t, n, 1)

		loadIn(time.Minute)
		_, err := fetch(n)
		want(t, "fetching", err, kerr.CoordinatorLoadInProgress)
		want(t, "a heartbeat while loading", n.Groups.Heartbeat(member), nil)
		time.Sleep(time.Minute)
		want(t, "a heartbeat afterwards", n.Groups.Heartbeat(member), nil)
	})
}

// lead gives partition 0 of the offsets topic a new leader epoch.
func lead(t *testing.T, n *nodetest.Node, leader int32) {
	want(t, "moving the leader", n.Cluster.Update(context.Background(), func(edit *meta.Edit) error {
		topic := n.Cluster.Topic(meta.OffsetsTopic)
		edit.SetPartition(topic, 0, meta.Partition{
			Leadership: meta.Leadership{Leader: leader, LeaderEpoch: topic.Partitions[0].LeaderEpoch + 1, ISR: []int32{1}},
		})
		return nil
	}), nil)
}

func TestLeadershipCanGoAndComeBack(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		n := start(t, onePartition)
		member := form(t, n, "g", 1)[0]
		waiting := startJoin(n, group.Caller{Group: "g"})
		lead(t, n, -1)
		want(t, "the join that waited", (<-waiting).Err, kerr.NotCoordinator)
		want(t, "a heartbeat", n.Groups.Heartbeat(member), kerr.NotCoordinator)
		found := n.Do(&kmsg.FindCoordinatorRequest{CoordinatorKey: "g"}).(*kmsg.FindCoordinatorResponse)
		want(t, "finding the coordinator", kerr.ErrorForCode(found.ErrorCode), kerr.CoordinatorNotAvailable)
		time.Sleep(time.Hour)
		lead(t, n, 1)
		want(t, "a heartbeat", n.Groups.Heartbeat(member), nil)
		time.Sleep(10*time.Second + time.Millisecond)
		synctest.Wait()
		want(t, "a late heartbeat", n.Groups.Heartbeat(member), kerr.UnknownMemberID)
	})
}

func TestPendingOffsetsSurviveCompactionAndPowerCuts(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		n := start(t, onePartition, "log.roll.ms=1000")
		churn := func() {
			for range 20 {
				want(t, "committing", <-startCommit(n, group.Caller{Group: "other", Generation: -1}, 1, nil), nil)
				time.Sleep(2 * time.Second)
			}
			n = n.PowerCut(1)
		}
		commitInTxn(t, n, 1)
		want(t, "committing", endTxn(n, true), nil)
		commitInTxn(t, n, 2)
		want(t, "aborting", endTxn(n, false), nil)
		churn()
		if left := len(n.ReadAll(meta.OffsetsTopic, 0)); left >= 40 {
			t.Fatalf("%d records are left, so nothing was compacted", left)
		}
		wantOffset(t, n, 1)
		commitInTxn(t, n, 3)
		churn()
		_, err := fetch(n)
		want(t, "fetching", err, kerr.UnstableOffsetCommit)
		want(t, "committing", endTxn(n, true), nil)
		churn()
		wantOffset(t, n, 3)
	})
}

func TestAClientConsumesWithoutWaitingAndResumesAfterARestart(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		n := nodetest.Start(t)
		n.CreateTopic("t", 1)
		for _, value := range []string{"first", "second"} {
			n.Produce("t", 0, value)
			began, current := time.Now(), n
			client, err := kgo.NewClient(kgo.ConsumerGroup("g"), kgo.ConsumeTopics("t"),
				kgo.Dialer(func(context.Context, string, string) (net.Conn, error) { return current.Dial() }))
			want(t, "making a client", err, nil)
			ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
			records := client.PollFetches(ctx).Records()
			// The bubble's clock moves only for delays and back-offs.
			if waited := time.Since(began); len(records) != 1 || string(records[0].Value) != value || waited > 50*time.Millisecond {
				t.Errorf("got %d records after %v, want only %q at once", len(records), waited, value)
			}
			err = client.CommitUncommittedOffsets(ctx)
			cancel()
			client.Close()
			want(t, "committing", err, nil)
			n = n.Restart()
		}
		time.Sleep(time.Minute) // a closed client's goroutines take a moment
	})
}

func TestTenThousandMembersHeartbeatWithNoFalseExpiry(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		n := start(t)
		members := crowd(t, n)
		for range 3 {
			time.Sleep(10*time.Second - time.Millisecond)
			for _, member := range members {
				want(t, "a heartbeat", n.Groups.Heartbeat(member), nil)
			}
		}
		time.Sleep(11 * time.Second)
		groups, err := n.Groups.List()
		if err != nil || len(groups) != 1000 {
			t.Fatalf("listed %d groups: %v", len(groups), err)
		}
		for _, g := range groups {
			if g.State != group.Empty {
				t.Fatalf("%s is %s after its members fell silent", g.ID, g.State)
			}
		}
	})
}

func crowd(t testing.TB, n *nodetest.Node) (members []group.Caller) {
	for i := range 1000 {
		members = append(members, form(t, n, fmt.Sprint("group-", i), 10)...)
	}
	return members
}

// BenchmarkHeartbeat has 10,000 members in 1,000 groups, and fails if any expires.
func BenchmarkHeartbeat(b *testing.B) {
	heapBytes := func() float64 {
		var stats runtime.MemStats
		runtime.GC()
		runtime.ReadMemStats(&stats)
		return float64(stats.HeapAlloc)
	}
	n := start(b)
	before := heapBytes()
	members := crowd(b, n)
	perMember := (heapBytes() - before) / float64(len(members))
	for name, beat := range map[string]func(group.Caller) error{
		"coordinator": n.Groups.Heartbeat,
		"connection": func(c group.Caller) error {
			req := &kmsg.HeartbeatRequest{Version: 4, Group: c.Group, MemberID: c.MemberID, Generation: c.Generation}
			return kerr.ErrorForCode(n.Do(req).(*kmsg.HeartbeatResponse).ErrorCode)
		},
	} {
		b.Run(name, func(b *testing.B) {
			b.ReportAllocs()
			for i := 0; b.Loop(); i++ {
				if err := beat(members[i%len(members)]); err != nil {
					b.Fatal(err)
				}
			}
			b.ReportMetric(perMember, "B/member")
		})
	}
}
