package group

import (
	"slices"
	"strings"
)

// join has reply called once, through the host.
func (m *machine) join(j *Join, reply func(Joined)) {
	err := j.check(m.host.limits())
	if err == nil && m.groups[j.Group] == nil {
		err = errUnknownMember
		if j.MemberID == "" {
			err = m.admitGroup(j.Group)
		}
	}
	if err == nil {
		err = m.ensure(j.Group).membership.join(j, reply)
		m.armSweep()
	}
	if err != nil {
		m.host.Later(func() { reply(Joined{Err: err, MemberID: j.MemberID}) })
	}
}

// join either returns an error or makes sure that reply is called.
func (c *classic) join(j *Join, reply func(Joined)) error {
	known := c.members[j.MemberID]
	if j.MemberID == "" && j.InstanceID != nil {
		known = c.static[*j.InstanceID]
	}
	if err := c.checkRoom(j, known); err != nil {
		c.reject(j.MemberID, err, reply)
		return nil
	}
	if !c.supports(j) {
		return errProtocols
	}
	switch pending := c.pendingMembers[j.MemberID]; {
	case pending != nil && j.InstanceID == nil:
		c.remove(pending)
		c.add(j.MemberID, j, reply)
	case j.MemberID != "":
		return c.rejoin(j, reply)
	case known != nil:
		return c.replace(known, j, reply)
	case j.InstanceID == nil && j.RequireMemberID:
		c.addPendingMember(j, reply)
	default:
		c.add(c.newMemberID(j), j, reply)
	}
	return nil
}

// checkRoom counts, during a rebalance, only the members that have joined it. So a group
// that is over the limit sheds the members that come last.
func (c *classic) checkRoom(j *Join, known *member) error {
	counted, taken := known != nil, len(c.members)
	if c.state == Preparing {
		counted, taken = counted && known.join != nil, c.joining
	}
	growth := sizeBytes(j.ClientID, j.Protocols)
	if known != nil {
		growth -= known.countedBytes
	}
	switch {
	case !counted && taken >= c.host.limits().MaxMembers:
		return errGroupFull
	case growth > 0 && c.machine.memberBytes+growth > maxMemberBytes:
		return errMemberBytes
	}
	return nil
}

func (c *classic) reject(memberID string, err error, reply func(Joined)) {
	c.host.Later(func() { reply(Joined{Err: err}) })
	mb, wasMember := c.members[memberID]
	if !wasMember {
		mb = c.pendingMembers[memberID]
	}
	if mb != nil {
		c.remove(mb)
		_ = c.advance(wasMember) // no client waits for the error, and the store is retried
	}
}

// supports reports whether every member offers one of the joiner's protocols.
func (c *classic) supports(j *Join) bool {
	if c.state == Empty {
		return j.ProtocolType != "" && len(j.Protocols) > 0
	}
	return j.ProtocolType == c.protocolType && slices.ContainsFunc(j.Protocols, c.allOffer)
}

func (c *classic) allOffer(p Protocol) bool { return c.supporters[p.Name] == len(c.members) }

func (c *classic) newMemberID(j *Join) string {
	prefix := j.ClientID
	if j.InstanceID != nil {
		prefix = *j.InstanceID
	}
	// Clients decode the id as text, and must send back the same bytes.
	return strings.ToValidUTF8(prefix[:min(len(prefix), maxIDPrefixBytes)], "") + "-" + c.host.unique()
}

// addPendingMember gives a new member its id before it joins, so that a client that
// retries does not leave a member behind each time.
func (c *classic) addPendingMember(j *Join, reply func(Joined)) {
	mb := &member{group: c, id: c.newMemberID(j), joinOptions: joinOptions{sessionTimeout: j.SessionTimeout}}
	c.pendingMembers[mb.id] = mb
	mb.countMemory()
	mb.restartSession()
	answer := Joined{Err: errJoinAgain, MemberID: mb.id}
	c.host.Later(func() { reply(answer) })
}

func (c *classic) add(id string, j *Join, reply func(Joined)) {
	mb := &member{group: c, id: id, instanceID: j.InstanceID, clientID: j.ClientID, clientHost: j.ClientHost, isNew: true}
	c.protocolType = j.ProtocolType
	c.insert(mb)
	c.host.Start(&mb.session, newMemberTimeout, mb)
	if c.initialDelay != nil {
		c.initialDelay.grew = true
	}
	c.enterRebalance(mb, j, reply)
}

func (c *classic) enterRebalance(mb *member, j *Join, reply func(Joined)) {
	c.setOptions(mb, j.joinOptions())
	mb.countMemory()
	mb.awaitJoin(reply)
	_ = c.advance(true) // only a group with no members can fail
}

// rejoin starts no rebalance for a member that has merely missed its answer. A
// stable group's leader does start one: that is how it reacts to new partitions.
func (c *classic) rejoin(j *Join, reply func(Joined)) error {
	mb, err := c.identify(j.MemberID, j.InstanceID)
	switch {
	case err != nil:
		return err
	case c.state == Preparing, c.state == Stable && mb == c.leader, !mb.sameProtocols(j.Protocols):
		c.enterRebalance(mb, j, reply)
	default:
		answer := c.joined(mb)
		c.host.Later(func() { reply(answer) })
	}
	return nil
}

// replace gives a static member's place to its new instance, and fences the old.
func (c *classic) replace(mb *member, j *Join, reply func(Joined)) error {
	oldID, oldOptions := mb.id, mb.joinOptions
	mb.refuseJoin(oldID, errFenced)
	mb.refuseSync(errFenced)
	c.rename(mb, c.newMemberID(j))
	c.setOptions(mb, j.joinOptions())
	// While Completing, the leader is assigning to the old id.
	if c.state != Stable || c.selectProtocol() != c.protocol {
		mb.restartSession()
		c.enterRebalance(mb, j, reply)
		return nil
	}
	if err := c.store(c.record()); err != nil {
		c.rename(mb, oldID)
		c.setOptions(mb, oldOptions)
		return err
	}
	mb.countMemory()
	mb.restartSession()
	c.subscribed = c.readSubscriptions()

	answer := c.joined(mb)
	if mb == c.leader {
		if answer.SkipAssignment = j.MaySkipAssignment; !answer.SkipAssignment {
			// An older client is not told that it leads, or it would assign to no effect.
			answer.Leader, answer.Members = oldID, nil
		}
	}
	c.host.WhenDurable(func(err error) {
		if err != nil {
			answer = Joined{Err: err}
		}
		reply(answer)
	})
	return nil
}

func (c *classic) joined(mb *member) Joined {
	answer := Joined{MemberID: mb.id, Leader: c.leader.id, Generation: c.generation, ProtocolType: c.protocolType, Protocol: c.protocol}
	if mb == c.leader {
		answer.Members = c.describeMembers()
	}
	return answer
}
