package group

import (
	"bytes"

	"github.com/pawlmq/pawl/internal/invariant"
)

// classicGroup returns the group that a request of the classic protocol is for.
func (m *machine) classicGroup(id string) (*classic, error) {
	if g := m.groups[id]; g != nil {
		return g.membership, nil
	}
	return nil, errUnknownMember
}

func (m *machine) heartbeat(caller Caller) error {
	c, err := m.classicGroup(caller.Group)
	if err != nil {
		return err
	}
	mb, err := c.current(caller)
	if err != nil {
		return err
	}
	mb.restartSession()
	if c.state == Preparing {
		return errRebalancing
	}
	return nil
}

// sync has reply called once, through the host.
func (m *machine) sync(s *Sync, reply func(Synced)) {
	c, err := m.classicGroup(s.Group)
	if err == nil {
		err = c.sync(s, reply)
	}
	if err != nil {
		m.host.Later(func() { reply(Synced{Err: err}) })
	}
}

// sync either returns an error or makes sure that reply is called.
func (c *classic) sync(s *Sync, reply func(Synced)) error {
	mb, err := c.current(s.Caller)
	switch {
	case err != nil:
		return err
	case s.ProtocolType != nil && *s.ProtocolType != c.protocolType, s.Protocol != nil && *s.Protocol != c.protocol:
		return errProtocols
	case c.state == Preparing:
		return errRebalancing
	}
	mb.setPendingSync(false)
	if c.unsynced == 0 {
		c.host.Stop(&c.deadline)
	}
	mb.refuseSync(errRebalancing) // the client has given up on an earlier one
	mb.sync = reply
	if c.state == Stable {
		c.answerSync(mb)
	} else if mb == c.leader {
		c.assign(s.Assignments)
	}
	return nil
}

// assign stores the leader's assignments. A member that has none gets an empty one.
func (c *classic) assign(assignments map[string][]byte) {
	invariant.Check(c.state == Completing, "only a rebalance that is completing takes assignments")
	members, before := c.inOrder(), c.machine.memberBytes
	for _, mb := range members {
		mb.setAssignment(bytes.Clone(assignments[mb.id]))
	}
	value := c.record()
	value.CurrentStateTimestamp = c.host.Now()
	err := errMemberBytes
	if c.machine.memberBytes <= max(before, maxMemberBytes) {
		err = c.store(value)
	}
	if err != nil {
		for _, mb := range members {
			mb.refuseSync(err)
		}
		c.rebalance()
		return
	}
	c.state, c.changedAt = Stable, value.CurrentStateTimestamp
	c.info("a group is stable", "generation", c.generation, "members", len(members))
	for _, mb := range members {
		if mb.sync != nil {
			c.answerSync(mb)
		}
	}
}

// answerSync answers the member's waiting Sync once its assignment is durable.
func (c *classic) answerSync(mb *member) {
	reply, answer := mb.sync, Synced{ProtocolType: c.protocolType, Protocol: c.protocol, Assignment: mb.assignment}
	mb.sync = nil
	mb.restartSession()
	c.host.WhenDurable(func(err error) {
		if err != nil {
			answer = Synced{Err: err}
		}
		reply(answer)
	})
}

// leave sets each leaver's Err. Its own error says that the group could not be stored.
func (m *machine) leave(id string, leavers []Leaver) error {
	c, err := m.classicGroup(id)
	var anyone, anyMember, anyStored bool
	for i := range leavers {
		l := &leavers[i]
		var mb *member
		l.Err = err
		if err == nil {
			mb, l.Err = c.leaver(l)
		}
		if l.Err == nil {
			isMember := c.members[mb.id] == mb
			anyone, anyMember, anyStored = true, anyMember || isMember, anyStored || isMember && !mb.isNew
			c.remove(mb)
		}
	}
	if !anyone {
		return nil
	}
	if err := c.advance(anyMember); err != nil || !anyStored || c.isEmpty() {
		return err
	}
	return c.store(c.interimRecord())
}

func (c *classic) leaver(l *Leaver) (*member, error) {
	if mb := c.pendingMembers[l.MemberID]; mb != nil {
		return mb, nil
	}
	// An operator removes a static member by its instance id alone.
	if l.MemberID == "" && l.InstanceID != nil && c.static[*l.InstanceID] != nil {
		return c.static[*l.InstanceID], nil
	}
	return c.identify(l.MemberID, l.InstanceID)
}
