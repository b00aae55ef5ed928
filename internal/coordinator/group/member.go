package group

import (
	"bytes"
	"slices"
	"time"

	"github.com/pawlmq/pawl/internal/coordinator"
)

// A member belongs to a classic group, or is invited to one.
type member struct {
	group                *classic
	id                   string
	instanceID           *string
	clientID, clientHost string
	terms
	assignment []byte

	rank         int
	fresh        bool // it has not yet been part of a generation
	owesSync     bool
	countedBytes int // its share of machine.memberBytes, apart from its assignment

	// session is pending, unless one of the member's requests waits.
	session coordinator.Timer
	join    func(Joined)
	sync    func(Synced)
}

// terms are what a member states anew in each Join.
type terms struct {
	protocols                        []Protocol
	sessionTimeout, rebalanceTimeout time.Duration
}

func (j *Join) terms() terms {
	if j.RebalanceTimeout < 0 { // v0 has none
		return terms{j.Protocols, j.SessionTimeout, j.SessionTimeout}
	}
	return terms{j.Protocols, j.SessionTimeout, j.RebalanceTimeout}
}

func (t *terms) find(protocol string) int {
	return slices.IndexFunc(t.protocols, func(p Protocol) bool { return p.Name == protocol })
}

func (t *terms) metadata(protocol string) []byte {
	if i := t.find(protocol); i >= 0 {
		return t.protocols[i].Metadata
	}
	return nil
}

func (t *terms) sameProtocols(others []Protocol) bool {
	return slices.EqualFunc(t.protocols, others, func(a, b Protocol) bool { return a.Name == b.Name && bytes.Equal(a.Metadata, b.Metadata) })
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

func (mb *member) account() {
	size := sizeBytes(mb.clientID, mb.protocols)
	mb.group.machine.memberBytes += size - mb.countedBytes
	mb.countedBytes = size
}

func (mb *member) setAssignment(assignment []byte) {
	mb.group.machine.memberBytes += len(assignment) - len(mb.assignment)
	mb.assignment = assignment
}

// touch starts the member's session anew.
func (mb *member) touch() {
	if !mb.fresh {
		mb.group.host.Start(&mb.session, mb.sessionTimeout, mb)
	}
}

// Expire ends the session, unless it is the group that keeps the member silent.
func (mb *member) Expire() {
	c := mb.group
	if !mb.fresh && (mb.join != nil || mb.sync != nil) {
		return
	}
	wasMember := c.members[mb.id] == mb
	if wasMember {
		c.note("a member's session has timed out", "member", mb.id)
	}
	c.remove(mb)
	_ = c.regroup(wasMember) // nobody waits for it, and it is tried again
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
		mb.touch()
		mb.group.host.Later(func() { reply(Synced{Err: err}) })
	}
}

func (mb *member) setOwesSync(owes bool) {
	switch {
	case owes && !mb.owesSync:
		mb.group.unsynced++
	case !owes && mb.owesSync:
		mb.group.unsynced--
	}
	mb.owesSync = owes
}

func (c *classic) enroll(mb *member) {
	c.enrolled++
	mb.rank, c.members[mb.id] = c.enrolled, mb
	if mb.instanceID != nil {
		c.static[*mb.instanceID] = mb
	}
}

func (c *classic) setTerms(mb *member, t terms) {
	c.countSupport(&mb.terms, -1)
	mb.terms = t
	c.countSupport(&mb.terms, +1)
}

func (c *classic) countSupport(t *terms, change int) {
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

// remove takes out a member or an invitation. The caller then regroups.
func (c *classic) remove(mb *member) {
	mb.refuseJoin("", errUnknownMember)
	mb.refuseSync(errUnknownMember)
	mb.setOwesSync(false)
	c.host.Stop(&mb.session)
	c.countSupport(&mb.terms, -1)
	c.machine.memberBytes -= mb.countedBytes + len(mb.assignment)
	delete(c.members, mb.id)
	delete(c.invited, mb.id)
	if mb.instanceID != nil {
		delete(c.static, *mb.instanceID)
	}
	if c.leader == mb {
		c.leader = nil
	}
}
