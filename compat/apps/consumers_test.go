package apps

import (
	"errors"
	"slices"
	"testing"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kgo"
)

// roundSize is enough keys for any client's partitioner to reach four partitions.
const roundSize = 60

// A groupRun follows one group of one client's consumers through rounds of records.
type groupRun struct {
	topic
	client    client
	consumers []*app   // all that ever ran
	records   []record // all that were written
}

func newGroupRun(t *testing.T, c client, addr string) *groupRun {
	return &groupRun{topic: createTopic(t, addr, c.name, 4), client: c}
}

func (g *groupRun) join(option string) *app {
	g.t.Helper()
	consumer := g.client.consume(g.topic, option)
	g.consumers = append(g.consumers, consumer)
	return consumer
}

// produce writes one more round with the client's own producer.
func (g *groupRun) produce() {
	g.t.Helper()
	end := len(g.records) + roundSize
	g.client.produce(g.topic, "default", numbered(len(g.records), end))
	g.records = g.awaitContents(uncommitted, numbered(0, end))
}

// catchUp expects the group to read every record once, and to commit by itself.
func (g *groupRun) catchUp() {
	g.t.Helper()
	awaitRead(g.t, g.records, g.consumers...)
	g.awaitCommitted(g.records)
}

// partitionsRead returns the sorted partitions from which the consumer has read records.
func partitionsRead(consumer *app) (partitions []int32) {
	for _, r := range consumer.records() {
		partitions = append(partitions, r.partition)
	}
	slices.Sort(partitions)
	return slices.Compact(partitions)
}

// growToTwo starts a member, and a second member once the first has read a round of records. It returns when
// the two have shared another round.
func (g *groupRun) growToTwo(firstOption, secondOption string) (first, second *app) {
	g.t.Helper()
	g.produce()
	first = g.join(firstOption)
	g.catchUp()
	second = g.join(secondOption)
	members, _ := g.awaitMembers(2)
	g.produce()
	g.catchUp()
	read := partitionsRead(second)
	if !slices.ContainsFunc(members, func(m member) bool { return slices.Equal(m.partitions, read) }) {
		g.t.Fatalf("the second member read partitions %v, but the group is %v", read, members)
	}
	return first, second
}

func TestAGroupOfTwoRebalancesCommitsAndResumes(t *testing.T) {
	forEachClient(t, groups, func(t *testing.T, c client, addr string) {
		g := newGroupRun(t, c, addr)
		first, second := g.growToTwo("default", "default")

		first.stop()
		g.awaitMembers(1)
		g.produce()
		awaitRead(t, g.records, g.consumers...)
		second.stop() // which commits
		g.awaitCommitted(g.records)

		g.produce()
		g.join("default")
		awaitRead(t, g.records, g.consumers...)
	})
}

func TestACooperativeMemberGivesUpOnlyWhatMoves(t *testing.T) {
	forEachClient(t, cooperative, func(t *testing.T, c client, addr string) {
		g := newGroupRun(t, c, addr)
		first, second := g.growToTwo("cooperative", "cooperative")
		if _, assignor := g.awaitMembers(2); assignor != "cooperative-sticky" {
			t.Errorf("the group's assignor is %q", assignor)
		}
		wantSame(t, "the partitions that the first member gave up", first.revoked(), partitionsRead(second))
	})
}

func TestAStaticMemberRestartsWithoutARebalance(t *testing.T) {
	forEachClient(t, static, func(t *testing.T, c client, addr string) {
		g := newGroupRun(t, c, addr)
		leader, follower := g.growToTwo("static-leader", "static-follower")
		before, _ := g.awaitMembers(2)
		generation := g.generation(before[0])

		successors := map[string]*app{}
		restart := func(consumer *app, instance string) {
			consumer.stop()
			successors[instance] = g.join(instance)
			g.produce()
			awaitRead(t, g.records, g.consumers...)
		}
		restart(follower, "static-follower")
		restart(leader, "static-leader")

		after, _ := g.awaitMembers(2)
		if now := g.generation(after[0]); now != generation {
			t.Errorf("the group went from generation %d to %d", generation, now)
		}
		for _, old := range before {
			wantSame(t, "the partitions of "+*old.instance, partitionsRead(successors[*old.instance]), old.partitions)
			if err := g.heartbeat(old, generation); !errors.Is(err, kerr.FencedInstanceID) {
				t.Errorf("a heartbeat from the old %s got %v, want it fenced", *old.instance, err)
			}
		}
	})
}

// librdkafka silently sends plain batches, rather than lz4, to a broker whose
// advertised requests it takes to be too old.
func TestLibrdkafkaReallyCompressesWithLZ4(t *testing.T) {
	addr := startBroker(t)
	for _, c := range clients {
		if c.name != "confluent-kafka" && c.name != "kcat" {
			continue
		}
		t.Run(c.name, func(t *testing.T) {
			p, lines := createTopic(t, addr, c.name, 1), numbered(0, 5000)
			c.produce(p, "lz4", lines)
			if codecs := p.codecs(); !slices.Contains(codecs, kgo.CodecLz4) {
				t.Errorf("the batches have codecs %v, and none has lz4 (%d)", codecs, kgo.CodecLz4)
			}
			awaitRead(t, p.awaitContents(uncommitted, lines), c.consume(p, "default"))
		})
	}
}
