package group

import "bytes"

// classicGroup returns the group that a member's request is for.
func (m *machine) classicGroup(id string) (*classic, error) {
	if g := m.groups[id]; g != nil {
		return g.classic, nil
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
	mb.touch()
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

// sync either returns an error or sees to reply.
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
	mb.setOwesSync(false)
	if c.unsynced == 0 {
		c.host.Stop(&c.deadline)
	}
	mb.refuseSync(errRebalancing) // the client has given up on an earlier one
	mb.sync = reply
	if c.state == Stable {
		c.handOut(mb)
	} else if mb == c.leader {
		c.assign(s.Assignments)
	}
	return nil
}

// assign stores the leader's assignments. A member that has none gets an empty one.
func (c *classic) assign(assignments map[string][]byte) {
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
	c.note("a group is stable", "generation", c.generation, "members", len(members))
	for _, mb := range members {
		if mb.sync != nil {
			c.handOut(mb)
		}
	}
}

// handOut answers the member's waiting Sync once its assignment is durable.
func (c *classic) handOut(mb *member) {
	reply, answer := mb.sync, Synced{ProtocolType: c.protocolType, Protocol: c.protocol, Assignment: mb.assignment}
	mb.sync = nil
	mb.touch()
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
			anyone, anyMember, anyStored = true, anyMember || isMember, anyStored || isMember && !mb.fresh
			c.remove(mb)
		}
	}
	if !anyone {
		return nil
	}
	if err := c.regroup(anyMember); err != nil || !anyStored || c.isEmpty() {
		return err
	}
	return c.store(c.interimRecord())
}

func (c *classic) leaver(l *Leaver) (*member, error) {
	if mb := c.invited[l.MemberID]; mb != nil {
		return mb, nil
	}
	// An operator removes a static member by its instance id alone.
	if l.MemberID == "" && l.InstanceID != nil && c.static[*l.InstanceID] != nil {
		return c.static[*l.InstanceID], nil
	}
	return c.identify(l.MemberID, l.InstanceID)
}
