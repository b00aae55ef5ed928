package group

import (
	"bytes"
	"slices"
	"time"

	"github.com/pawlmq/pawl/internal/coordinator"
	"github.com/pawlmq/pawl/internal/invariant"
)

// A member belongs to a classic group, or is a pending member that has been given its id.
type member struct {
	group                *classic
	id                   string
	instanceID           *string
	clientID, clientHost string
	joinOptions
	assignment []byte

	rank         int
	isNew        bool // it has not yet been part of a generation
	pendingSync  bool
	countedBytes int // its share of machine.memberBytes, apart from its assignment

	// session is running, unless one of the member's requests waits.
	session coordinator.Timer
	join    func(Joined)
	sync    func(Synced)
}

// joinOptions are what a member sends again in each Join.
type joinOptions struct {
	protocols                        []Protocol
	sessionTimeout, rebalanceTimeout time.Duration
}

func (j *Join) joinOptions() joinOptions {
	if j.RebalanceTimeout < 0 { // v0 has none
		return joinOptions{j.Protocols, j.SessionTimeout, j.SessionTimeout}
	}
	return joinOptions{j.Protocols, j.SessionTimeout, j.RebalanceTimeout}
}

func (t *joinOptions) find(protocol string) int {
	return slices.IndexFunc(t.protocols, func(p Protocol) bool { return p.Name == protocol })
}

func (t *joinOptions) metadata(protocol string) []byte {
	if i := t.find(protocol); i >= 0 {
		return t.protocols[i].Metadata
	}
	return nil
}

func (t *joinOptions) sameProtocols(others []Protocol) bool {
	return slices.EqualFunc(t.protocols, others, func(a, b Protocol) bool {
		return a.Name == b.Name && bytes.Equal(a.Metadata, b.Metadata)
	})
}

// sizeBytes is about how much memory a member takes before it has an assignment.
func sizeBytes(clientID string, protocols []Protocol) int {
	const memberBytes, protocolBytes = 1024, 64
	size := memberBytes + len(clientID)
	for _, p := range protocols {
		size += protocolBytes + len(p.Name) + len(p.Metadata)
	}
	return size
}

func (mb *member) countMemory() {
	size := sizeBytes(mb.clientID, mb.protocols)
	mb.group.machine.memberBytes += size - mb.countedBytes
	mb.countedBytes = size
}

func (mb *member) setAssignment(assignment []byte) {
	mb.group.machine.memberBytes += len(assignment) - len(mb.assignment)
	mb.assignment = assignment
}

// restartSession gives the member a whole session timeout from now.
func (mb *member) restartSession() {
	if !mb.isNew {
		mb.group.host.Start(&mb.session, mb.sessionTimeout, mb)
	}
}

// Expire ends the session, unless the member is silent because its Join or Sync is parked.
func (mb *member) Expire() {
	c := mb.group
	if !mb.isNew && (mb.join != nil || mb.sync != nil) {
		return
	}
	wasMember := c.members[mb.id] == mb
	if wasMember {
		c.info("a member's session has timed out", "member", mb.id)
	}
	c.remove(mb)
	_ = c.advance(wasMember) // no client waits for the error, and the store is retried
}

// awaitJoin keeps reply until the next generation begins. A client sends a
// second Join only when it has given up on the first.
func (mb *member) awaitJoin(reply func(Joined)) {
	mb.refuseJoin(mb.id, errRebalancing)
	mb.join = reply
	mb.group.joining++
}

func (mb *member) answerJoin(answer Joined) {
	if reply := mb.join; reply != nil {
		mb.join = nil
		mb.group.joining--
		mb.group.host.Later(func() { reply(answer) })
	}
}

func (mb *member) refuseJoin(memberID string, err error) {
	mb.answerJoin(Joined{Err: err, MemberID: memberID})
}

func (mb *member) refuseSync(err error) {
	if reply := mb.sync; reply != nil {
		mb.sync = nil
		mb.restartSession()
		mb.group.host.Later(func() { reply(Synced{Err: err}) })
	}
}

func (mb *member) setPendingSync(pending bool) {
	switch {
	case pending && !mb.pendingSync:
		mb.group.unsynced++
	case !pending && mb.pendingSync:
		mb.group.unsynced--
	}
	mb.pendingSync = pending
}

func (c *classic) insert(mb *member) {
	c.inserted++
	mb.rank, c.members[mb.id] = c.inserted, mb
	if mb.instanceID != nil {
		c.static[*mb.instanceID] = mb
	}
}

func (c *classic) setOptions(mb *member, t joinOptions) {
	c.countSupport(&mb.joinOptions, -1)
	mb.joinOptions = t
	c.countSupport(&mb.joinOptions, +1)
}

func (c *classic) countSupport(t *joinOptions, change int) {
	for i, p := range t.protocols {
		if t.find(p.Name) < i {
			continue // named twice
		}
		if c.supporters[p.Name] += change; c.supporters[p.Name] == 0 {
			delete(c.supporters, p.Name)
		}
	}
}

func (c *classic) rename(mb *member, id string) {
	delete(c.members, mb.id)
	mb.id, c.members[id] = id, mb
}

// remove takes out a member or a pending member. The caller then calls advance.
func (c *classic) remove(mb *member) {
	mb.refuseJoin("", errUnknownMember)
	mb.refuseSync(errUnknownMember)
	mb.setPendingSync(false)
	c.host.Stop(&mb.session)
	c.countSupport(&mb.joinOptions, -1)
	c.machine.memberBytes -= mb.countedBytes + len(mb.assignment)
	invariant.Check(min(c.machine.memberBytes, c.joining, c.unsynced) >= 0, "a member is counted before it is removed")
	delete(c.members, mb.id)
	delete(c.pendingMembers, mb.id)
	if mb.instanceID != nil {
		delete(c.static, *mb.instanceID)
	}
	if c.leader == mb {
		c.leader = nil
	}
}
