package cli

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/pawlmq/pawl/internal/cluster/placement"
	"github.com/pawlmq/pawl/internal/testkit/testbed"
)

const topicHeading = "TOPIC PARTITIONS REPLICAS UNDER-REPLICATED LEADERLESS"

func TestATopicIsCreatedDescribedAlteredAndDeleted(t *testing.T) {
	t.Parallel()
	b := startBroker(t)
	b.prints("[]", "topic", "list", "--json")
	b.prints("orders: created", "topic", "create", "orders", "-p", "2",
		"--set", "retention.ms=60000", "--set", "cleanup.policy=compact,delete")
	b.prints("orders: exists already", "topic", "create", "orders", "--if-not-exists")
	b.given("a\nb\n").ok("produce", "orders", "-p", "1", "-k", "k")
	b.prints("orders: altered", "topic", "alter", "orders", "-p", "3", "--unset", "retention.ms", "--set", "segment.ms=1000")

	id := decode[[]topicDescription](b.shell, "topic", "describe", "orders")[0].ID
	b.prints("Topic: orders\nId: "+id+`
Setting: cleanup.policy=compact,delete
Setting: segment.ms=1000
PARTITION LEADER EPOCH REPLICAS IN-SYNC START END
0 1 0 1 1 0 0
1 1 0 1 1 0 2
2 1 0 1 1 0 0`, "topic", "describe", "orders")
	if all := decode[[]topicDescription](b.shell, "topic", "describe", "orders",
		"--all-settings"); all[0].Settings["retention.ms"] != "604800000" {
		t.Errorf("the defaults are %v", all[0].Settings)
	}
	b.prints(topicHeading+"\norders 3 1 0 0", "topic", "list")

	b.prints("orders: deleted\nnone: does not exist", "topic", "delete", "orders", "none", "--if-exists")
	b.prints(topicHeading, "topic", "list")
}

func TestARefusedTopicCommandNamesTheCauseAndChangesNothing(t *testing.T) {
	t.Parallel()
	b := startBroker(t)
	b.ok("topic", "create", "t", "-p", "2")
	b.fails(exitFailed, "TOPIC_ALREADY_EXISTS", "topic", "create", "t")
	b.fails(exitFailed, "INVALID_REPLICATION_FACTOR", "topic", "create", "u", "-r", "2")
	b.fails(exitFailed, `retention.ms cannot be "soon"`, "topic", "alter", "t", "-p", "5", "--set", "retention.ms=soon")
	b.fails(exitFailed, "INVALID_PARTITIONS", "topic", "alter", "t", "-p", "1", "--set", "retention.ms=1")
	b.fails(exitFailed, `no setting "retention"`, "topic", "alter", "t", "--unset", "retention")
	for _, command := range [][]string{{"describe"}, {"delete"}, {"alter", "-p", "9"}, {"elect"}, {"reassign"}} {
		b.fails(exitFailed, `there is no topic "none"`, append(append([]string{"topic"}, command...), "none")...)
	}
	if d := decode[[]topicDescription](b.shell, "topic", "describe", "t")[0]; len(d.Partitions) != 2 || len(d.Settings) != 0 {
		t.Errorf("the topic is now %+v", d)
	}
	if out := b.fails(exitFailed, "INVALID_TOPIC", "topic", "create", "a", "not valid", "b"); out != "a: created\nb: created\n" {
		t.Errorf("around a refused name, it printed %q", out)
	}
}

func TestANodeIsAddedAndAnotherRetired(t *testing.T) {
	t.Parallel()
	b := startCluster(t, testbed.Config{Nodes: 3}, "auto.leader.rebalance.enable=false", "broker.session.timeout.ms=600000")
	b.ok("topic", "create", "t", "-p", "4")
	b.ok("topic", "create", "__scheduled.t")
	b.given("kept").ok("produce", "t")
	load := func() (loads []string) {
		for _, n := range decode[[]nodeSummary](b.shell, "node", "list") {
			loads = append(loads, fmt.Sprint(n.ID, n.Running, n.Replicas, n.Leaders))
		}
		return loads
	}
	awaitLoad := func(want ...string) {
		t.Helper()
		b.cluster.Await(fmt.Sprint("the load ", want), func() bool { return slices.Equal(load(), want) })
	}

	b.fails(exitFailed, "node 4 is not running", "topic", "reassign", "--nodes", "1,2,3,4")
	b.fails(exitFailed, "only 2 of the nodes", "topic", "reassign", "--retire", "2")
	b.cluster.Add()
	b.cluster.Await("node 4", func() bool { return len(load()) == 4 })
	before := load()
	if moves := decode[[]placement.Move](b.shell, "topic", "reassign", "--nodes",
		"1,2,3,4", "--dry-run"); len(moves) == 0 || !slices.Equal(load(), before) {
		t.Errorf("a dry run of %v turned %v into %v", moves, before, load())
	}
	b.ok("topic", "reassign", "--nodes", "1,2,3,4")
	b.prints("No partition is moving.", "topic", "reassign")
	b.ok("topic", "elect")
	awaitLoad("1 true 6 2", "2 true 6 2", "3 true 6 2", "4 true 6 2")
	b.prints("0 partitions got a new leader.", "topic", "elect")

	b.ok("topic", "reassign", "--retire", "2")
	b.fails(exitFailed, "node 2 is running", "node", "remove", "2")
	b.cluster.Stop(2)
	b.cluster.Await("node 2's end", func() bool { return load()[1] == "2 false 0 0" })
	b.prints("2: removed", "node", "remove", "2")
	b.cluster.Await("node 2's removal", func() bool { return len(load()) == 3 })
	b.prints("kept", "consume", "t", "--exit")
}

func TestAMoveIsListedAndCalledOff(t *testing.T) {
	t.Parallel()
	b := startCluster(t, testbed.Config{Nodes: 2}, "broker.session.timeout.ms=600000")
	b.cluster.CreateTopicOn("t", []int32{1})
	b.cluster.CreateTopicOn("away", []int32{2})
	b.cluster.Stop(2)
	b.cluster.Await("node 2's end", func() bool { return !decode[[]nodeSummary](b.shell, "node", "list")[1].Running })
	b.prints(topicHeading+"\naway 1 1 1 1\nt 1 1 0 0", "topic", "list")
	if p := decode[[]topicDescription](b.shell, "topic", "describe", "away")[0].Partitions[0]; p.Leader != -1 || p.EndOffset != -1 {
		t.Errorf("a partition with no leader is %+v", p)
	}
	b.fails(exitFailed, `partition 0 of "away"`, "topic", "elect", "away", "--unclean")

	const heading = "TOPIC PARTITION FROM TO\n"
	b.fails(exitFailed, "has no partition 1", "topic", "reassign", "t", "-p", "1", "--to", "2")
	b.fails(exitFailed, "INVALID_REPLICA_ASSIGNMENT", "topic", "reassign", "t", "--to", "9")
	out, interrupt := b.start("topic", "reassign", "t", "--to", "2")
	b.awaitOutput(out, "FROM")
	if interrupt() != exitInterrupted {
		t.Error("an interrupted wait passed for a finished move")
	}
	b.prints(heading+"t 0 1 2", "topic", "reassign")
	b.fails(exitFailed, "is moving already", "topic", "reassign", "t", "--replicas", "1")
	b.prints(heading+"t 0 2 1", "topic", "reassign", "--cancel")
	b.prints("[]", "topic", "reassign", "--json")
}

func TestCommandsPassOverNodesThatHaveJustDied(t *testing.T) {
	t.Parallel()
	b := startCluster(t, testbed.Config{Nodes: 3}, "broker.session.timeout.ms=600000")
	b.cluster.CreateTopicOn("t", []int32{1})
	b.cluster.Kill(2, 3)
	for range 10 {
		b.given("a").ok("produce", "t")
		b.ok("node", "list")
	}
}

func TestWithoutAQuorumCommandsShowWhoAnswers(t *testing.T) {
	t.Parallel()
	b := startCluster(t, testbed.Config{Nodes: 3}, "broker.session.timeout.ms=600000")
	b.cluster.CreateTopicOn("t", []int32{2, 3, 1})
	addresses := b.cluster.Addrs()
	b.cluster.SetQuorum(false)
	b.cluster.Kill(2)
	b.cluster.Pause(3)
	for command, want := range map[string]string{
		"node list":        fmt.Sprintf("1 %s running 1 0 2 %s down 1 0 3 %s down 1 0", addresses[0], addresses[1], addresses[2]),
		"topic list":       "t 1 3 1 1",
		"topic describe t": "0 - 0 2,3,1 1 - -",
	} {
		t.Run(command, func(t *testing.T) {
			t.Parallel()
			s := newShell(t, "--brokers", addresses[0], "--timeout", "9s") // less than a client waits for a frozen node
			out := s.fails(exitFailed, "no quorum, as seen from node 1", strings.Fields(command)...)
			if !strings.HasSuffix(strings.Join(strings.Fields(out), " "), want) {
				t.Errorf("it printed\n%s\nwant it to end in %q", out, want)
			}
		})
	}
}
