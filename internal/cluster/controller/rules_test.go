package controller

import (
	"fmt"
	"strings"
	"testing"

	"github.com/twmb/franz-go/pkg/kerr"

	"github.com/pawlmq/pawl/internal/cluster/meta"
	"github.com/pawlmq/pawl/internal/protocol/errcode"
)

// In these tests each digit is a node, and a partition reads like
// "on:412 add:4 remove:2 leader:1 epoch:3 sync:14 eligible:2 end:1/3/70".

func nodesIn(digits string) (nodes []int32) {
	for _, digit := range digits {
		nodes = append(nodes, digit-'0')
	}
	return nodes
}

func parsePartition(t *testing.T, text string) meta.Partition {
	t.Helper()
	p := meta.Partition{Leadership: meta.Leadership{Leader: meta.NoLeader}}
	lists := map[string]*[]int32{"on": &p.Replicas, "add": &p.Adding, "remove": &p.Removing, "sync": &p.ISR, "eligible": &p.ELR,
		"unverified": &p.Unverified, "ahead": &p.Ahead, "removed": &p.Removed,
	}
	for field := range strings.FieldsSeq(text) {
		var err error
		switch name, value, _ := strings.Cut(field, ":"); name {
		case "leader":
			_, err = fmt.Sscan(value, &p.Leader)
		case "epoch":
			_, err = fmt.Sscan(value, &p.LeaderEpoch)
		case "loss":
			_, err = fmt.Sscan(value, &p.LossEpoch)
		case "longest":
			p.LongestMayLead = true
		case "end":
			var end meta.LogEnd
			_, err = fmt.Sscanf(value, "%d/%d/%d", &end.Node, &end.Epoch, &end.Offset)
			p.Ends = append(p.Ends, end)
		default:
			*lists[name] = nodesIn(value)
		}
		must(t, err)
	}
	return p
}

// liveIn reads nodes from the oldest on. Those after a "~" are leaving.
func liveIn(text string) liveNodes {
	live := liveNodes{}
	up, leaving, _ := strings.Cut(text, "~")
	for i, node := range nodesIn(up + leaving) {
		live[node] = meta.Registration{Epoch: int64(i + 1), ShuttingDown: i >= len(up)}
	}
	return live
}

type rule func(rules, meta.Partition) (meta.Partition, error)

func sure(f func(rules, meta.Partition) meta.Partition) rule {
	return func(r rules, p meta.Partition) (meta.Partition, error) { return f(r, p), nil }
}

func unclean(f rule) rule {
	return func(r rules, p meta.Partition) (meta.Partition, error) { r.unclean = true; return f(r, p) }
}

func withMinInSync(count int, f rule) rule {
	return func(r rules, p meta.Partition) (meta.Partition, error) { r.minISR = count; return f(r, p) }
}

// A step applies a rule with min.insync.replicas at 2. An empty after is no change.
type step struct {
	name, live    string
	rule          rule
	before, after string
}

func runSteps(t *testing.T, steps []step) {
	t.Helper()
	for _, s := range steps {
		before := parsePartition(t, s.before)
		got, err := s.rule(rules{live: liveIn(s.live), minISR: 2, verify: true}, before)
		if !before.Same(parsePartition(t, s.before)) {
			t.Errorf("%s: the shared record was changed to %+v", s.name, before)
		}
		if code, refused := strings.CutPrefix(s.after, "refused: "); refused || err != nil {
			if err == nil || kerr.TypedErrorForCode(errcode.Of(err)).Message != code {
				t.Errorf("%s: got %v, want %s", s.name, err, s.after)
			}
			continue
		}
		want := before
		if s.after != "" {
			want = parsePartition(t, s.after)
		}
		if !got.Same(want) {
			t.Errorf("%s:\n got %+v\nwant %+v", s.name, got, want)
		}
	}
}

var reconcile = sure(rules.reconcile)

func TestOnlyAReplicaThatHoldsEverythingIsElected(t *testing.T) {
	runSteps(t, []step{
		{"all is well", "123", reconcile, "on:123 leader:2 sync:123", ""},
		{"a follower is gone", "12", reconcile, "on:123 leader:1 sync:123", "on:123 leader:1 sync:12"},
		{"the leader is gone", "23", reconcile, "on:132 leader:1 sync:123", "on:132 leader:3 epoch:1 sync:23"},
		{"one out of sync is passed over", "23", reconcile, "on:123 leader:1 sync:13", "on:123 leader:3 epoch:1 sync:3 eligible:1"},
		{"so is one that is leaving", "3~2", reconcile, "on:123 leader:1 sync:123", "on:123 leader:3 epoch:1 sync:23"},
		{"unless it is the last", "3~2", reconcile, "on:123 leader:1 sync:12", "on:123 leader:2 epoch:1 sync:2 eligible:1"},
		{"the last in sync is gone", "23", reconcile, "on:123 leader:1 sync:1", "on:123 epoch:1 eligible:1"},
		{"an eligible one is back", "23", reconcile, "on:123 epoch:1 eligible:13", "on:123 leader:3 epoch:2 sync:3 eligible:1"},
		{"an eligible one takes over", "2", reconcile, "on:123 leader:1 sync:1 eligible:2", "on:123 leader:2 epoch:1 sync:2 eligible:1"},
		{
			"alone it may write, so no other stays eligible", "2",
			withMinInSync(1, reconcile), "on:123 eligible:12", "on:123 leader:2 epoch:1 sync:2",
		},
		{"the minimum was lowered", "1", withMinInSync(1, reconcile), "on:123 leader:1 sync:1 eligible:2", "on:123 leader:1 sync:1"},
		{"the leader stepped out", "123", reconcile, "on:123 epoch:1 sync:23", "on:123 leader:2 epoch:2 sync:23"},
	})
}

func TestWhenAllAreSuspectTheLongestLogIsElectedOnlyIfThatIsAccepted(t *testing.T) {
	noFsync := func(r rules, p meta.Partition) (meta.Partition, error) { r.noFsync = true; return reconcile(r, p) }
	runSteps(t, []step{
		{"disks were lost", "123", reconcile, "on:123 end:1/0/5 end:2/0/9 end:3/-1/0", ""},
		{"with fsync off", "123", noFsync, "on:123 end:1/0/5 end:2/0/9 end:3/-1/0", "on:123 leader:2 epoch:1 loss:1 sync:2"},
		{"one has not reported", "123", reconcile, "on:123 longest end:1/0/5 end:2/0/9", ""},
		{"one has gone since", "12", reconcile, "on:123 longest end:1/0/5 end:2/0/9 end:3/0/1", ""},
		{"by offset", "123", reconcile, "on:123 longest end:1/0/5 end:2/0/9 end:3/-1/0", "on:123 leader:2 epoch:1 loss:1 sync:2"},
		{"by epoch first", "123", reconcile, "on:123 longest end:1/0/5 end:2/0/9 end:3/1/2", "on:123 leader:3 epoch:1 loss:1 sync:3"},
		{
			"the preferred of equals", "123", reconcile,
			"on:321 longest end:1/0/5 end:2/0/5 end:3/0/4", "on:321 leader:2 epoch:1 loss:1 sync:2",
		},
	})
}

func TestAReplicaThatCrashedLeadsOnlyAfterAComparison(t *testing.T) {
	runSteps(t, []step{
		{
			"one that never stopped comes first", "123", reconcile,
			"on:123 sync:123 unverified:12", "on:123 leader:3 epoch:1 sync:123 unverified:12",
		},
		{
			"even if it is only eligible", "13", reconcile, "on:123 sync:1 eligible:3 unverified:1",
			"on:123 leader:3 epoch:1 sync:3 eligible:1 unverified:1",
		},
		{"one alone may be an older copy", "1", reconcile, "on:123 sync:1 eligible:23 unverified:1 end:1/0/5", ""},
		{
			"the longer of two is whole", "12", reconcile, "on:123 sync:12 eligible:3 unverified:12 end:1/0/5 end:2/0/9",
			"on:123 leader:2 epoch:1 sync:12 unverified:1",
		},
		{"a third that is live is heard too", "123", reconcile, "on:123 sync:123 unverified:123 end:1/0/5 end:2/0/9", ""},
		{"one that was out of sync does not count", "13", reconcile, "on:123 sync:1 eligible:2 unverified:1 end:1/0/5 end:3/0/1", ""},
		{"the others have lost their disks", "1", reconcile, "on:123 eligible:1 unverified:1 end:1/0/5", "on:123 leader:1 epoch:1 sync:1"},
		{
			"it is not preferred yet", "123", rules.electPreferred,
			"on:123 leader:2 sync:12 unverified:1", "refused: PREFERRED_LEADER_NOT_AVAILABLE",
		},
		{"nor does it end a reassignment", "12", reconcile, "on:21 remove:1 leader:1 sync:12 unverified:2", ""},
	})
}

func TestAnUncleanElectionMustBeAskedFor(t *testing.T) {
	runSteps(t, []step{
		{"by the topic", "23", unclean(reconcile), "on:123 leader:1 sync:1", "on:123 leader:2 epoch:1 loss:1 sync:2"},
		{"a clean one comes first", "23", unclean(reconcile), "on:123 eligible:3", "on:123 leader:3 epoch:1 sync:3"},
		{"the topic waits for the live to report", "23", unclean(reconcile), "on:123 end:2/0/1", ""},
		{"and for no other", "23", unclean(reconcile), "on:123 end:1/0/9 end:2/0/1 end:3/0/2", "on:123 leader:3 epoch:1 loss:1 sync:3"},
		{"an operator waits for nobody", "23", rules.electAny, "on:123", "on:123 leader:2 epoch:1 loss:1 sync:2"},
		{"and passes over the eligible", "3", rules.electAny, "on:123 eligible:12", "on:123 leader:3 epoch:1 loss:1 sync:3"},
		{
			"and gives up what only a follower has", "12", rules.electAny,
			"on:12 leader:1 sync:1 ahead:2", "on:12 leader:1 epoch:1 loss:1 sync:1",
		},
		{"there is a leader", "1", rules.electAny, "on:12 leader:1 sync:1", "refused: ELECTION_NOT_NEEDED"},
		{"there is nobody", "3", rules.electAny, "on:12 eligible:1", "refused: ELIGIBLE_LEADERS_NOT_AVAILABLE"},
	})
}

func TestAnUnhealthyLeaderIsReplacedIfAFitReplicaHoldsEverything(t *testing.T) {
	unfit, cutFromFirst := meta.Health{Unfit: []string{"disk"}}, meta.Health{Unreachable: map[int32]int64{1: 1}}
	given := func(health map[int32]meta.Health) rule {
		return func(r rules, p meta.Partition) (meta.Partition, error) {
			r.health = health
			return r.movePreferred(r.reconcile(p)), nil
		}
	}
	runSteps(t, []step{
		{"it is unfit", "123", given(map[int32]meta.Health{1: unfit}), "on:123 leader:1 sync:123", "on:123 leader:2 epoch:1 sync:123"},
		{
			"so is the next", "123", given(map[int32]meta.Health{1: unfit, 2: unfit}),
			"on:123 leader:1 sync:123", "on:123 leader:3 epoch:1 sync:123",
		},
		{"so are all", "12", given(map[int32]meta.Health{1: unfit, 2: unfit}), "on:12 leader:1 sync:12", ""},
		{"the fit one is behind", "12", given(map[int32]meta.Health{1: unfit}), "on:12 leader:1 sync:1", ""},
		{"or unverified", "12", given(map[int32]meta.Health{1: unfit}), "on:12 leader:1 sync:12 unverified:2", ""},
		{"one follower cannot reach it", "123", given(map[int32]meta.Health{2: cutFromFirst}), "on:123 leader:1 sync:123", ""},
		{
			"neither can", "123", given(map[int32]meta.Health{2: cutFromFirst, 3: cutFromFirst}),
			"on:123 leader:1 sync:1 eligible:23", "on:123 leader:2 epoch:1 sync:2 eligible:31",
		},
	})
}

func TestThePreferredReplicaLeadsOnceItIsInSync(t *testing.T) {
	runSteps(t, []step{
		{"it is", "123", rules.electPreferred, "on:123 leader:2 sync:21", "on:123 leader:1 epoch:1 sync:21"},
		{"it leads", "123", rules.electPreferred, "on:123 leader:1 sync:1", "refused: ELECTION_NOT_NEEDED"},
		{"it is behind", "123", rules.electPreferred, "on:123 leader:2 sync:23", "refused: PREFERRED_LEADER_NOT_AVAILABLE"},
		{"it is leaving", "23~1", rules.electPreferred, "on:123 leader:2 sync:123", "refused: PREFERRED_LEADER_NOT_AVAILABLE"},
	})
}

func TestANodeThatStopsGivesAwayWhatOthersCanTake(t *testing.T) {
	shutDown := sure(func(r rules, p meta.Partition) meta.Partition { return r.shutDown(p, 1) })
	runSteps(t, []step{
		{"it leads", "23~1", shutDown, "on:123 leader:1 sync:123", "on:123 leader:2 epoch:1 sync:23"},
		{"it follows", "2~1", shutDown, "on:123 leader:2 sync:12", "on:123 leader:2 sync:2 eligible:1"},
		{"it is alone in sync", "23~1", shutDown, "on:123 leader:1 sync:1", ""},
		{"the others stop too", "~123", shutDown, "on:123 leader:1 sync:123", ""},
	})
}

func TestANodeThatJoinsLeadsUnderANewEpochOrIsDistrusted(t *testing.T) {
	readmit := func(condition Condition) rule {
		return sure(func(r rules, p meta.Partition) meta.Partition { return r.readmit(p, 1, condition) })
	}
	runSteps(t, []step{
		{"it led", "23", readmit(Intact), "on:123 leader:1 sync:123", "on:123 leader:1 epoch:1 sync:123"},
		{"it followed", "23", readmit(Intact), "on:123 leader:2 sync:123", ""},
		{"it led, and crashed", "23", readmit(Crashed), "on:123 leader:1 sync:123", "on:123 epoch:1 sync:123 unverified:1"},
		{"with no log to compare", "23", readmit(Crashed), "on:123 leader:1 sync:1", "on:123 leader:1 epoch:1 sync:1"},
		{"it crashed again", "23", readmit(Crashed), "on:123 eligible:12 unverified:1 end:1/0/9", "on:123 eligible:12 unverified:1"},
		{"it led, and lost records", "23", readmit(LostDisk), "on:123 leader:1 sync:123", "on:123 epoch:1 sync:23"},
		{"it was eligible", "23", readmit(LostDisk), "on:123 eligible:12", "on:123 eligible:2"},
		{"it had reported its end", "23", readmit(LostDisk), "on:123 end:1/0/9 end:2/0/5", "on:123 end:2/0/5"},
		{"it was the last, with fsync off", "23", readmit(CrashedUnsynced), "on:123 eligible:1", "on:123 longest"},
		{"it is the sole replica, with fsync off", "", readmit(CrashedUnsynced), "on:1 leader:1 sync:1", "on:1 leader:1 epoch:1 sync:1"},
		{"and was missed", "2", readmit(CrashedUnsynced), "on:1 eligible:1", ""},
		{"it is the sole replica, on a new disk", "2", readmit(LostDisk), "on:1 eligible:1", "on:1"},
		{"the metadata is older", "23", readmit(AheadOfMetadata), "on:123 eligible:1", "on:123 epoch:1000000"},
		{"so no in-sync set counts", "3", readmit(AheadOfMetadata), "on:123 leader:3 sync:23", "on:123 epoch:1000001"},
		{"nor does a removal", "23", readmit(AheadOfMetadata), "on:2 leader:2 sync:2 removed:13", "on:2 leader:2 sync:2 removed:3"},
	})
}

func TestAReassignmentCompletesWhenEnoughAreInSync(t *testing.T) {
	to := func(target string) rule {
		return sure(func(r rules, p meta.Partition) meta.Partition { return r.reassign(p, nodesIn(target)) })
	}
	runSteps(t, []step{
		{"it starts", "1234", to("423"), "on:123 leader:1 sync:123", "on:4231 add:4 remove:1 leader:1 sync:123"},
		{"the leader moves", "1234", reconcile, "on:4231 add:4 remove:1 leader:1 sync:1234", "on:423 leader:4 epoch:1 sync:234 removed:1"},
		{"too few would stay in sync", "1234", reconcile, "on:4231 add:4 remove:1 leader:1 sync:14", ""},
		{"more replicas", "123", reconcile, "on:123 add:23 leader:1 sync:123", "on:123 leader:1 sync:123"},
		{"one is still filling", "123", reconcile, "on:123 add:23 leader:1 sync:12", ""},
		{"fewer replicas, at once", "123", to("2"), "on:123 leader:1 sync:123", "on:2 leader:2 epoch:1 sync:2 removed:13"},
		{"but not onto one that is behind", "123", to("2"), "on:123 leader:1 sync:13", "on:213 remove:13 leader:1 sync:13"},
		{"off a dead node", "12", to("12"), "on:123 leader:1 sync:12", "on:12 leader:1 epoch:1 sync:12 removed:3"},
		{"another order", "123", to("321"), "on:123 leader:1 sync:123", "on:321 leader:1 sync:123"},
		{
			"a change of mind", "1234", to("24"), "on:231 add:3 remove:1 leader:1 sync:12",
			"on:241 add:4 remove:1 leader:1 epoch:1 sync:12 removed:3",
		},
		{
			"keeps a new replica that is needed", "34", to("4"), "on:321 add:32 remove:1 leader:3 sync:3",
			"on:431 add:43 remove:31 leader:3 epoch:1 sync:3 removed:2",
		},
		{"canceled", "1234", rules.cancel, "on:3412 add:34 remove:12 leader:3 sync:123", "on:12 leader:1 epoch:1 sync:12 removed:34"},
		{
			"canceled, onto an eligible one", "13", rules.cancel,
			"on:3412 add:34 remove:12 leader:3 sync:3 eligible:1", "on:12 leader:1 epoch:1 sync:1 removed:34",
		},
		{"not if that loses records", "13", rules.cancel, "on:341 add:34 remove:1 leader:3 sync:3", "refused: INVALID_REPLICA_ASSIGNMENT"},
		{"nothing to cancel", "1", rules.cancel, "on:1 leader:1 sync:1", "refused: NO_REASSIGNMENT_IN_PROGRESS"},
	})
}

func TestAnInternalPartitionWidensOntoLiveNodes(t *testing.T) {
	widen := func(index int) rule {
		return sure(func(r rules, p meta.Partition) meta.Partition { return r.widen(p, index, 3) })
	}
	runSteps(t, []step{
		{"there is no other", "1~2", widen(0), "on:1 leader:1 sync:1", ""},
		{"as far as it can", "12", widen(0), "on:1 leader:1 sync:1", "on:12 add:2 leader:1 sync:1"},
		{"in turns", "1234", widen(1), "on:1 leader:1 sync:1", "on:341 add:34 leader:1 sync:1"},
		{"it is wide enough", "1234", widen(0), "on:123 leader:1 sync:123", ""},
	})
}

func TestTheOldestNodeThatStaysIsTheController(t *testing.T) {
	live := liveIn("32~1")
	live[1] = meta.Registration{Epoch: 1, ShuttingDown: true}
	if got := [3]int32{live.oldest(), liveIn("~21").oldest(), liveIn("").oldest()}; got != [3]int32{3, 2, -1} {
		t.Errorf("got %v", got)
	}
}
