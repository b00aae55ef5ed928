package compare

import (
	"slices"

	"github.com/twmb/franz-go/pkg/kmsg"
)

// The states of a group that the comparison must tell apart.
const (
	preparing  = "PreparingRebalance"
	completing = "CompletingRebalance"
	dead       = "Dead"
)

// A group is what an episode has learned about a group from Kafka's responses.
type group struct {
	name                   string
	state                  string
	generation             int32
	protocolType, protocol string
	// members are oldest first. The oldest is the leader. Each broker chooses a new leader in its own way, so
	// the oldest leaves only when there is just one possible successor.
	members []*member
	pending []string // pending members: they have an id, but have not joined with it
	gone    []member // as they were when they left or were replaced
	parked  []*call  // joins that wait for the end of the rebalance
}

type member struct {
	id       string
	instance *string
	joined   *kmsg.JoinGroupRequest // the member's last JoinGroup that was accepted
	waits    bool
}

// A caller is who a request claims to come from.
type caller struct {
	id         string
	instance   *string
	generation int32
}

var instanceIDs = []string{"east", "west", "north", ""}

// group chooses a group for a request. Now and then it is a group that never has members, or has no name.
func (w *world) group() *group {
	return mostly(w, oneOf(w, w.groups...), w.groups[0], w.groups[0], &group{name: w.groupPrefix + "memberless"}, &group{})
}

func (w *world) groupNames() []string {
	names := several(w, func() string { return w.group().name })
	if w.chance(85) {
		return distinct(names)
	}
	return names
}

// findGroup returns the episode's group with this name, or nil for a group that must get no members.
func (w *world) findGroup(name string) *group {
	if i := slices.IndexFunc(w.groups, func(g *group) bool { return g.name == name }); i >= 0 {
		return w.groups[i]
	}
	return nil
}

func (g *group) member(id string) *member {
	if i := slices.IndexFunc(g.members, func(m *member) bool { return m.id == id }); i >= 0 {
		return g.members[i]
	}
	return nil
}

// holder returns the index of the member that has the instance id, or -1.
func (g *group) holder(instance *string) int {
	return slices.IndexFunc(g.members, func(m *member) bool { return m.instance != nil && instance != nil && *m.instance == *instance })
}

// replaced returns a former member whose instance id is now another's, or nil.
func (g *group) replaced() *member {
	for _, m := range slices.Backward(g.gone) {
		if g.holder(m.instance) >= 0 {
			return &m
		}
	}
	return nil
}

// caller returns a member of the current generation, or now and then a stale or unknown one.
func (w *world) caller(g *group) caller {
	c := caller{id: oneOf(w, "", "stranger"), generation: g.generation}
	switch replaced := g.replaced(); {
	case replaced != nil && w.chance(20):
		c.id, c.instance = replaced.id, replaced.instance
	case len(g.members) > 0 && w.chance(80):
		m := oneOf(w, g.members...)
		c.id, c.instance = m.id, m.instance
	case len(g.pending) > 0 && w.chance(40):
		c.id = oneOf(w, g.pending...)
	case len(g.gone) > 0 && w.chance(70):
		m := g.gone[max(0, len(g.gone)-1-w.rand.IntN(3))]
		c.id, c.instance = m.id, m.instance
	}
	c.instance = mostly(w, c.instance, nil, new(oneOf(w, instanceIDs...)))
	c.generation = mostly(w, c.generation, c.generation-1, c.generation+1, 0, -1, -2)
	return c
}

// update applies Kafka's description of the group.
func (g *group) update(described kmsg.DescribeGroupsResponseGroup) {
	g.state, g.protocolType = described.State, described.ProtocolType
	present := map[string]bool{}
	for _, d := range described.Members {
		present[d.MemberID] = true
		if g.member(d.MemberID) != nil {
			continue
		}
		g.pending = slices.DeleteFunc(g.pending, func(id string) bool { return id == d.MemberID })
		if i := g.holder(d.InstanceID); i < 0 {
			g.members = append(g.members, &member{id: d.MemberID, instance: d.InstanceID})
		} else {
			g.gone = append(g.gone, *g.members[i])
			g.members[i].id, g.members[i].joined = d.MemberID, nil
		}
	}
	g.members = slices.DeleteFunc(g.members, func(m *member) bool {
		if !present[m.id] {
			g.gone = append(g.gone, *m)
		}
		return !present[m.id]
	})
}
