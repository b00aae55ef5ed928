package compare

import (
	"errors"
	"fmt"
	"slices"
	"strconv"
	"time"

	"github.com/twmb/franz-go/pkg/kmsg"
)

// groupKinds have their own episodes, since the offsets topic cannot be deleted, and some of these requests
// are answered only after other requests.
var groupKinds = []*kind{
	&findCoordinator,
	&joinGroup,
	&syncGroup,
	&heartbeat,
	&leaveGroup,
	&offsetCommit,
	&offsetFetch,
	&offsetDelete,
	&describeGroups,
	&listGroups,
	&deleteGroups,
}

// groupSteps runs an episode of groups. It leaves its groups behind, so each episode uses new names.
func (e *episode) groupSteps() error {
	w := e.world
	w.groupPrefix = prefix + strconv.FormatInt(time.Now().UnixNano(), 36) + "-"
	w.groups = []*group{{name: w.groupPrefix + "g"}, {name: w.groupPrefix + "é😀"}}
	defer func() {
		for _, g := range w.groups {
			for _, c := range g.parked {
				c.hangUp()
			}
		}
	}()
	if err := errors.Join(e.kafka.awaitGroups(), e.pawl.awaitGroups(), e.compareTopics()); err != nil {
		return err
	}
	for e.step = 1; e.step <= stepsPerEpisode; e.step++ {
		w.notes = nil
		if err := e.groupStep(); err != nil {
			return err
		}
	}
	return nil
}

func (e *episode) groupStep() error {
	w := e.world
	g := oneOf(w, w.groups...)
	switch {
	case len(w.topics) < 2:
		return e.takeAndCompare(&createTopics, createTopics.generate(w, e.versions[kmsg.CreateTopics].min))
	case w.chance(2):
		return e.takeAndCompare(&deleteTopics, e.generate(&deleteTopics))
	case g.state == preparing && w.chance(20):
		return e.finishJoins(g)
	case g.state == completing && w.chance(25):
		return e.finishSyncs(g)
	}
	kind := w.weighted(groupKinds)
	request := e.generate(kind)
	if w.chance(1) {
		return e.take(&malformed, w.spoil(request, e.versions[kind.key]))
	}
	if join, ok := request.(*kmsg.JoinGroupRequest); ok && w.findGroup(join.Group) != nil {
		return e.join(w.findGroup(join.Group), join)
	}
	return e.takeAndCompare(kind, request)
}

func (e *episode) version(key kmsg.Key) int16 {
	versions := e.versions[key]
	return versions.min + int16(e.world.rand.IntN(int(versions.max-versions.min+1)))
}

func (e *episode) generate(kind *kind) kmsg.Request {
	return kind.generate(e.world, e.version(kind.key))
}

// takeAndCompare is take for a request that is answered without waiting for another request. It then compares
// the groups.
func (e *episode) takeAndCompare(k *kind, request kmsg.Request) error {
	if err := e.take(k, request); err != nil {
		return err
	}
	if !slices.Contains([]*kind{&syncGroup, &leaveGroup, &offsetCommit, &offsetDelete, &deleteGroups, &deleteTopics}, k) {
		return nil
	}
	return e.compareGroups(e.world.groups...)
}

// compareGroups compares the groups' offsets and members, and the responses to joins that are no longer
// parked. Kafka shows only committed state, and answers a fetch of stable offsets once all earlier writes are
// committed.
func (e *episode) compareGroups(groups ...*group) error {
	for _, g := range groups {
		if err := e.kafka.awaitEmptied(g); err != nil {
			return err
		}
		if err := e.check(&offsetFetch, &kmsg.OffsetFetchRequest{Version: 7, Group: g.name, RequireStable: true}); err != nil {
			return err
		}
		x, err := e.send(&describeGroups, g.describeRequest())
		if err != nil {
			return err
		}
		kafka, pawl, ok := answers[*kmsg.DescribeGroupsResponse](x)
		if ok && len(pawl.Groups) == 1 {
			e.world.ids.pairMembers(kafka.Groups[0], pawl.Groups[0])
		}
		if !e.judge(&describeGroups, x) || !ok {
			return errDiverged
		}
		g.update(kafka.Groups[0])
		if g.state == preparing {
			continue
		}
		for _, m := range g.members {
			m.waits = false
		}
		parked := g.parked
		g.parked = nil
		if err := e.collect(parked...); err != nil {
			return err
		}
	}
	return nil
}

// awaitEmptied waits for the end of a rebalance that has no members. If the last member leaves while a
// pending member has an id, Kafka ends the rebalance from a timer with no delay, and so a moment after it has
// responded.
func (p *peer) awaitEmptied(g *group) error {
	for deadline := time.Now().Add(patience); time.Now().Before(deadline); time.Sleep(time.Millisecond) {
		answer, err := ask[*kmsg.DescribeGroupsResponse](p, g.describeRequest())
		if err != nil || answer.Groups[0].State != preparing || len(answer.Groups[0].Members) > 0 {
			return err
		}
	}
	return fmt.Errorf("%s does not end the rebalance of %q, which has no members", p.name, g.name)
}

// join sends a JoinGroup, and returns when both brokers have answered it or show that they have parked it.
func (e *episode) join(g *group, request *kmsg.JoinGroupRequest) error {
	c := e.start(&joinGroup, request)
	g.parked = append(g.parked, c)
	for _, brokerCall := range c.brokers {
		for deadline := time.Now().Add(patience); !brokerCall.answered(2 * time.Millisecond); {
			held, err := e.holdsJoin(brokerCall.peer, g)
			if err != nil {
				return err
			}
			if held {
				break
			}
			if time.Now().After(deadline) {
				return fmt.Errorf("%s neither answers nor holds %s", brokerCall.peer.name, describe(request))
			}
		}
	}
	before := *g
	if err := e.compareGroups(g); err != nil {
		return err
	}
	// The request was accepted if it made a member, or began a rebalance.
	accepted := g.member(request.MemberID)
	if i := slices.IndexFunc(g.members, func(m *member) bool { return m.joined == nil }); i >= 0 {
		accepted = g.members[i]
	} else if before.state == g.state && before.generation == g.generation {
		accepted = nil
	}
	if accepted != nil {
		accepted.joined, accepted.waits = request, g.state == preparing
	}
	if accepted == nil && g.state == preparing {
		g.parked = g.parked[:len(g.parked)-1]
		return e.collect(c)
	}
	return nil
}

// holdsJoin reports whether a rebalance has begun or gained a member since the groups were last compared. An
// empty group's rebalance ends by itself.
func (e *episode) holdsJoin(p *peer, g *group) (bool, error) {
	answer, err := ask[*kmsg.DescribeGroupsResponse](p, g.describeRequest())
	if err != nil || answer.Groups[0].State != preparing || len(g.members) == 0 && g.state != preparing {
		return false, err
	}
	if p == e.pawl {
		e.world.ids.fromPawl(answer)
	}
	isNew := func(m kmsg.DescribeGroupsResponseGroupMember) bool { return g.member(m.MemberID) == nil }
	return g.state != preparing || slices.ContainsFunc(answer.Groups[0].Members, isNew), nil
}

// finishJoins sends the joins of all the members that a rebalance is waiting for. Nothing shows that a broker
// has parked such a join, so they are sent only where their order cannot matter.
func (e *episode) finishJoins(g *group) error {
	w := e.world
	if len(g.pending) > 0 {
		return e.join(g, w.welcomeJoin(g, e.version(kmsg.JoinGroup), g.pending[0]))
	}
	var calls []*call
	for _, m := range g.members {
		if !m.waits {
			again := *m.joined
			again.Version, again.MemberID, again.InstanceID = e.version(kmsg.JoinGroup), m.id, m.instance
			calls = append(calls, e.start(&joinGroup, &again))
		}
	}
	if err := e.collect(calls...); err != nil {
		return err
	}
	return e.compareGroups(g)
}

// finishSyncs parks the SyncGroup of some followers, until the leader sends the assignment or a new member
// starts another rebalance.
func (e *episode) finishSyncs(g *group) error {
	w := e.world
	var calls []*call
	for _, m := range g.members[1:] {
		if w.chance(70) {
			calls = append(calls, e.start(&syncGroup, w.sync(g, e.version(kmsg.SyncGroup), caller{m.id, m.instance, g.generation})))
		}
	}
	err := e.compareGroups(g) // which also gives them time to arrive
	leader := g.members[0]
	switch {
	case err != nil:
	case w.chance(15):
		err = e.join(g, w.welcomeJoin(g, int16(w.rand.IntN(firstTwoStepJoin)), ""))
	default:
		err = e.takeAndCompare(&syncGroup, w.sync(g, e.version(kmsg.SyncGroup), caller{leader.id, leader.instance, g.generation}))
	}
	if err != nil {
		g.parked = append(g.parked, calls...)
		return err
	}
	return e.collect(calls...)
}
