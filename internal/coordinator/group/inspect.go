package group

import (
	"fmt"
	"time"

	"github.com/pawlmq/pawl/internal/monitor/lag"
	"github.com/pawlmq/pawl/internal/monitor/parked"
)

// The kinds of parked request.
const (
	joinKind = "JoinGroup"
	syncKind = "SyncGroup"
)

// An asker is whose a parked request is. It does not change.
type asker struct {
	kind, group, memberID string
	clientID              string // a Sync has none, and goes by its member's
}

func (a asker) whose() asker { return a }

// Waiting lists the parked joins and syncs, and the requests that wait for a load.
func (c *Coordinator) Waiting() []parked.Source {
	return []parked.Source{{Name: "group", Stats: c.waits.Stats, List: c.listParked}, c.shards.Loads("group_load")}
}

// A holdup is what one kind of request waits for in one group.
type holdup struct {
	missing  string
	deadline time.Time
}

func (c *Coordinator) listParked() (requests []parked.Request) {
	holdups := map[[2]string]holdup{} // each costs a pass over the members
	for _, w := range c.waits.List() {
		a := w.Operation.(interface{ whose() asker }).whose()
		key := [2]string{a.kind, a.group}
		c.shards.IfLoaded(a.group, func(m *machine) {
			g := m.groups[a.group]
			if g == nil {
				return
			}
			if _, known := holdups[key]; !known {
				holdups[key] = g.classic.holdup(a.kind)
			}
			if mb := g.classic.members[a.memberID]; mb != nil && a.kind == syncKind {
				a.clientID = mb.clientID
			}
		})
		if h, ok := holdups[key]; ok { // or else it is being refused
			details := parked.Details{Kind: a.kind, ClientID: a.clientID, Subject: a.group, Missing: h.missing}
			requests = append(requests, parked.Request{Age: w.Age, Deadline: h.deadline, Describe: func() parked.Details { return details }})
		}
	}
	return requests
}

func (c *classic) holdup(kind string) holdup {
	switch {
	case kind == joinKind && c.state == Preparing:
		return holdup{c.missingJoins(), c.deadline.Due()}
	case kind == syncKind && c.state == Completing:
		return holdup{fmt.Sprintf("the leader, %s, has not sent the assignment", c.leader.name()), c.deadline.Due()}
	}
	return holdup{missing: "the group's state is not yet durable"}
}

func (c *classic) missingJoins() string {
	if c.gathering != nil {
		return fmt.Sprintf("the initial delay, for more members than the %d so far", c.joining)
	}
	var oldest *member
	for _, mb := range c.members {
		if mb.join == nil && (oldest == nil || mb.rank < oldest.rank) {
			oldest = mb
		}
	}
	all := len(c.members) + len(c.invited)
	count := fmt.Sprintf("%d of %d members have joined", c.joining, all)
	switch others := all - c.joining - 1; {
	case oldest == nil:
		return count
	case others == 0:
		return fmt.Sprintf("%s; %s has not", count, oldest.name())
	default:
		return fmt.Sprintf("%s; %s and %d more have not", count, oldest.name(), others)
	}
}

// name is what an operator knows the member by.
func (mb *member) name() string {
	switch {
	case mb.instanceID != nil:
		return *mb.instanceID
	case mb.clientID != "":
		return mb.clientID
	}
	return mb.id
}

// A Progress is how far a group has read.
type Progress struct {
	ID    string
	State State
	lag.Group
}

// Progress returns the groups that are loaded here, in no order. It waits for
// neither a load nor the disk.
func (c *Coordinator) Progress() (all []Progress) {
	c.shards.EachLoaded(func(m *machine) {
		for _, g := range m.groups {
			all = append(all, g.progress())
		}
	})
	return all
}

// ProgressOf returns the Progress of one group, which is empty unless it is loaded here.
func (c *Coordinator) ProgressOf(id string) (progress Progress) {
	c.shards.IfLoaded(id, func(m *machine) {
		if g := m.groups[id]; g != nil {
			progress = g.progress()
		}
	})
	return progress
}

func (g *group) progress() Progress {
	read := lag.Group{ProtocolType: g.classic.protocolType, Commits: make([]lag.Commit, 0, len(g.offsets))}
	for p, s := range g.offsets {
		read.Commits = append(read.Commits, lag.Commit{Partition: lag.Partition{Topic: p.topic, Index: p.index}, Offset: s.offset})
	}
	for _, mb := range g.classic.members {
		read.Members = append(read.Members, lag.Member{ID: mb.id, Assignment: mb.assignment})
	}
	return Progress{g.id, g.classic.state, read}
}
