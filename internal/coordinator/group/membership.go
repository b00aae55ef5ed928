package group

import (
	"github.com/pawlmq/pawl/internal/coordinator"
	"github.com/pawlmq/pawl/internal/monitor/lag"
)

// A group is offsets, and the members who may commit them.
//
// Only membership depends on the kind of group, and classic is the only kind so far. Code that
// serves any kind uses no field of classic, and only the methods in this file. To add a kind:
//
//   - Make these methods an interface, and implement it. machine.ensure makes every new group classic.
//   - Give the kind's own requests a way to their groups, as classicGroup does.
//   - Make classicGroup, machine.join and replayClassicGroup check the group's kind.
//   - Replay the kind's records from replayRecord, which tells them apart by their keys.
//   - Have deleteGroup and the sweeper erase those records. They erase only the classic groupKey.
type group struct {
	id         string
	membership *classic
	offsets    offsetTable
	pending    map[int64]offsetTable // the offsets of open transactions, by producer id
}

// resume gives each stored member a whole session in which to find this node.
func (c *classic) resume() {
	for _, mb := range c.inOrder() {
		mb.countMemory()
		c.machine.memberBytes += len(mb.assignment)
		mb.restartSession()
	}
	if c.state == Preparing || len(c.members) > c.host.limits().MaxMembers {
		c.rebalance()
	}
}

func (c *classic) unload(err error) {
	c.host.Stop(&c.deadline)
	c.removePendingMembers()
	for _, mb := range c.inOrder() {
		mb.refuseJoin(mb.id, err)
		mb.refuseSync(err)
		c.host.Stop(&mb.session)
	}
}

func (c *classic) describe() Description {
	d := c.summary()
	d.Members = c.describeMembers()
	if c.state == Stable {
		d.Protocol = c.protocol
		return d
	}
	for i := range d.Members {
		d.Members[i].Metadata = nil
	}
	return d
}

func (c *classic) isEmpty() bool { return c.state == Empty }

// admitCommit returns an error if the caller may not commit. A member's commit
// outside a transaction counts as a heartbeat.
func (c *classic) admitCommit(caller Caller, inTxn bool) error {
	// Producers before TxnOffsetCommit v3 cannot say which member they act for.
	anonymous := caller.MemberID == "" && caller.InstanceID == nil
	if caller.Generation < 0 && (c.state == Empty || anonymous && inTxn) {
		return nil
	}
	mb, err := c.current(caller)
	switch {
	case err != nil || inTxn:
		return err
	case c.state == Completing:
		return errRebalancing
	}
	mb.restartSession()
	return nil
}

// subscribes reports whether the group reads a topic. If its consumers' topics are not
// known, they count as reading every topic.
func (c *classic) subscribes(topic string) bool {
	if c.subscribed == nil {
		return c.protocolType == consumerProtocol
	}
	return c.subscribed[topic]
}

// retainedSince returns the time from which an offset's retention counts, if it
// counts now.
func (c *classic) retainedSince(committedAt int64) (since int64, counts bool) {
	switch {
	case c.state != Empty:
		return committedAt, c.state == Stable && c.subscribed != nil
	case c.protocolType == "" || c.changedAt == noTimestamp:
		return committedAt, true
	}
	return c.changedAt, true
}

// summary leaves out the protocol and the members.
func (c *classic) summary() Description {
	return Description{ID: c.id, Type: classicType, State: c.state, ProtocolType: c.protocolType}
}

// measure adds the size of what describe would return.
func (c *classic) measure(size *coordinator.Size) {
	size.TextBytes += len(c.protocolType) + len(c.protocol)
	for _, mb := range c.members {
		size.Add(len(mb.id) + len(mb.name()) + len(mb.clientID) + len(mb.metadata(c.protocol)) + len(mb.assignment))
	}
}

func (c *classic) assignments() (members []lag.Member) {
	for _, mb := range c.members {
		members = append(members, lag.Member{ID: mb.id, Assignment: mb.assignment})
	}
	return members
}

// isUnused reports that the group has no members, and that none is about to join.
func (c *classic) isUnused() bool { return c.isEmpty() && len(c.pendingMembers) == 0 }

// prepareToDelete refuses the deletion of a group that has members.
func (c *classic) prepareToDelete() error {
	if !c.isEmpty() {
		return errHasMembers
	}
	c.removePendingMembers()
	return nil
}

// mayReadAnything reports that the group has members whose subscriptions the broker cannot parse.
func (c *classic) mayReadAnything() bool { return !c.isEmpty() && c.protocolType != consumerProtocol }

func (c *classic) clampTimestamp(now int64) { c.changedAt = min(c.changedAt, now) }
