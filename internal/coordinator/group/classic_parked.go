package group

import (
	"fmt"
	"math"
	"sync/atomic"
	"time"

	"github.com/twmb/franz-go/pkg/kerr"

	"github.com/pawlmq/pawl/internal/monitor/parked"
	"github.com/pawlmq/pawl/internal/protocol/errcode"
	"github.com/pawlmq/pawl/purgatory"
)

var errInterrupted = errcode.Errorf(kerr.NotCoordinator, "the coordinator stopped waiting for the group")

// Join calls done when the member is in a generation, or cannot be. If the ticket
// is forced or canceled first, done gets NOT_COORDINATOR and the member keeps its
// place in the rebalance.
func (c *Coordinator) Join(j *Join, done func(Joined)) purgatory.Ticket {
	refusal := func(err error) Joined { return Joined{Err: err, MemberID: j.MemberID} }
	return park(c, requester{joinKind, j.Group, j.MemberID, j.ClientID},
		func(m *machine, reply func(Joined)) { m.join(j, reply) }, refusal, done)
}

// Sync calls done when the member's assignment is durable, or will not be. Its
// ticket is like Join's.
func (c *Coordinator) Sync(s *Sync, done func(Synced)) purgatory.Ticket {
	refusal := func(err error) Synced { return Synced{Err: err} }
	return park(c, requester{syncKind, s.Group, s.MemberID, ""}, func(m *machine, reply func(Synced)) { m.sync(s, reply) }, refusal, done)
}

// delayed is a join or a sync that waits for the machine's answer.
type delayed[T any] struct {
	requester
	answer  atomic.Pointer[T]
	refusal func(error) T
	done    func(T)
}

func park[T any](c *Coordinator, who requester, submit func(*machine, func(T)), refusal func(error) T, done func(T)) purgatory.Ticket {
	d := &delayed[T]{requester: who, refusal: refusal, done: done}
	reply := func(answer T) {
		d.answer.Store(&answer)
		c.waits.Notify(d)
	}
	err := errNoGroupID
	if who.group != "" {
		err = c.shards.Do(who.group, func(m *machine) { submit(m, reply) })
	}
	if err != nil {
		reply(refusal(err))
	}
	// The deadline is the group's, and the machine answers everyone when it passes.
	return c.waits.Watch(d, math.MaxInt64, d)
}

func (d *delayed[T]) Ready() bool { return d.answer.Load() != nil }

func (d *delayed[T]) Complete(purgatory.Outcome) {
	answer, done := d.answer.Load(), d.done
	if answer == nil {
		answer = new(d.refusal(errInterrupted))
	}
	// The machine may hold d for minutes yet, and must not hold the connection.
	d.done, d.refusal = nil, nil
	done(*answer)
}

// The kinds of parked request.
const (
	joinKind = "JoinGroup"
	syncKind = "SyncGroup"
)

// A requester identifies who sent a parked request. It does not change.
type requester struct {
	kind, group, memberID string
	clientID              string // a Sync has none, so its member's is shown
}

func (a requester) sender() requester { return a }

// Waiting lists the parked joins and syncs, and the requests that wait for a load.
func (c *Coordinator) Waiting() []parked.Source {
	return []parked.Source{{Name: "group", Stats: c.waits.Stats, List: c.listParked}, c.shards.Loads("group_load")}
}

// A waitReason is what one kind of request waits for in one group.
type waitReason struct {
	missing  string
	deadline time.Time
}

func (c *Coordinator) listParked() (requests []parked.Request) {
	reasons := map[[2]string]waitReason{} // each costs a pass over the members
	for _, w := range c.waits.List() {
		a := w.Operation.(interface{ sender() requester }).sender()
		key := [2]string{a.kind, a.group}
		c.shards.IfLoaded(a.group, func(m *machine) {
			g, err := m.classicGroup(a.group)
			if err != nil {
				return
			}
			if _, known := reasons[key]; !known {
				reasons[key] = g.waitReason(a.kind)
			}
			if mb := g.members[a.memberID]; mb != nil && a.kind == syncKind {
				a.clientID = mb.clientID
			}
		})
		if h, ok := reasons[key]; ok { // otherwise the request is about to be refused
			details := parked.Details{Kind: a.kind, ClientID: a.clientID, Subject: a.group, Missing: h.missing}
			requests = append(requests, parked.Request{
				Age: w.Age, Deadline: h.deadline, Describe: func() parked.Details { return details },
			})
		}
	}
	return requests
}

func (c *classic) waitReason(kind string) waitReason {
	switch {
	case kind == joinKind && c.state == Preparing:
		return waitReason{c.missingJoins(), c.deadline.Due()}
	case kind == syncKind && c.state == Completing:
		return waitReason{fmt.Sprintf("the leader, %s, has not sent the assignment", c.leader.name()), c.deadline.Due()}
	}
	return waitReason{missing: "the group's state is not yet durable"}
}

func (c *classic) missingJoins() string {
	if c.initialDelay != nil {
		return fmt.Sprintf("the initial delay, for more members than the %d so far", c.joining)
	}
	var oldest *member
	for _, mb := range c.members {
		if mb.join == nil && (oldest == nil || mb.rank < oldest.rank) {
			oldest = mb
		}
	}
	all := len(c.members) + len(c.pendingMembers)
	count := fmt.Sprintf("%d of %d members have joined", c.joining, all)
	others := all - c.joining - 1
	switch {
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
