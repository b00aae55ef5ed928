package group

import (
	"slices"
	"time"
)

// storeRetry is how long a group that could not be stored as empty waits to try again.
const storeRetry = 5 * time.Second

// gathering is the initial delay: it is extended while members keep coming.
type gathering struct {
	grew bool
	left time.Duration // of the rebalance timeout
}

// regroup moves the group on after someone has joined or gone. changed is false
// if that was only an invitation. It fails if the group is left with no members
// and that cannot be stored.
func (c *classic) regroup(changed bool) error {
	if changed && c.state != Preparing {
		c.rebalance()
	}
	if c.state == Preparing && c.gathering == nil && c.joining == len(c.members) && len(c.invited) == 0 {
		return c.endJoins()
	}
	return nil
}

// rebalance starts to wait for the members of the next generation.
func (c *classic) rebalance() {
	for _, mb := range c.inOrder() {
		mb.setOwesSync(false)
		if c.state == Completing {
			mb.setAssignment(nil)
			mb.refuseSync(errRebalancing)
		}
	}
	wasEmpty, timeout, delay := c.state == Empty, c.rebalanceTimeout(), c.host.limits().InitialRebalanceDelay
	c.enter(Preparing)
	switch {
	case !wasEmpty:
		c.host.Start(&c.deadline, timeout, c)
	case delay > 0:
		c.gathering = &gathering{left: max(timeout-delay, 0)}
		c.host.Start(&c.deadline, delay, c)
	default:
		c.beginGeneration()
	}
}

func (c *classic) rebalanceTimeout() (longest time.Duration) {
	for _, mb := range c.members {
		longest = max(longest, mb.rebalanceTimeout)
	}
	return longest
}

// Expire is called at the group's deadline.
func (c *classic) Expire() {
	// Nobody waits for the errors here, and what failed is tried again.
	switch g := c.gathering; {
	case c.state != Preparing:
		c.evict("a member has not asked for its assignment in time", func(mb *member) bool { return mb.owesSync })
		_ = c.regroup(true)
	case g != nil && g.grew && g.left > 0:
		delay := min(c.host.limits().InitialRebalanceDelay, g.left)
		*g = gathering{left: g.left - delay}
		c.host.Start(&c.deadline, delay, c)
	default:
		_ = c.endJoins()
	}
}

func (c *classic) evict(why string, chosen func(*member) bool) {
	for _, mb := range c.inOrder() {
		if chosen(mb) {
			c.note(why, "member", mb.id)
			c.remove(mb)
		}
	}
}

// endJoins goes on without those who have not joined. Static members among them
// keep their places until their sessions end.
func (c *classic) endJoins() error {
	c.gathering = nil
	c.evict("a member has not joined the rebalance in time", func(mb *member) bool { return mb.join == nil && mb.instanceID == nil })
	switch {
	case len(c.members) == 0:
		return c.becomeEmpty()
	case c.joining == 0:
		// Nobody could lead. The floor keeps a timeout of zero from spinning.
		c.host.Start(&c.deadline, max(c.rebalanceTimeout(), time.Second), c)
	default:
		c.beginGeneration()
	}
	return nil
}

// becomeEmpty leaves the group Preparing if it fails, so that its offsets neither
// expire nor can be deleted while the log still shows members.
func (c *classic) becomeEmpty() error {
	value := c.record()
	value.Generation, value.CurrentStateTimestamp = c.generation+1, c.host.Now()
	if err := c.store(value); err != nil {
		c.host.Start(&c.deadline, storeRetry, c)
		return err
	}
	c.host.Stop(&c.deadline)
	c.state, c.generation, c.changedAt, c.protocol = Empty, value.Generation, value.CurrentStateTimestamp, ""
	c.subscribed = c.readSubscriptions()
	c.note("a group is empty", "generation", c.generation)
	return nil
}

func (c *classic) beginGeneration() {
	members := c.inOrder()
	if c.leader == nil || c.leader.join == nil {
		c.leader = members[slices.IndexFunc(members, func(mb *member) bool { return mb.join != nil })]
	}
	c.generation++
	c.protocol = c.elect()
	c.subscribed = c.readSubscriptions()
	c.enter(Completing)
	for _, mb := range members {
		mb.answerJoin(c.joined(mb))
		mb.fresh = false
		mb.touch()
		mb.setOwesSync(true)
	}
	c.host.Start(&c.deadline, c.rebalanceTimeout(), c)
}

// elect returns the protocol that most members like best, of those that all
// offer. A tie goes to the group's present protocol, and then by the leader's order.
func (c *classic) elect() string {
	votes := map[string]int{}
	for _, mb := range c.members {
		votes[mb.protocols[slices.IndexFunc(mb.protocols, c.allOffer)].Name]++
	}
	best := c.protocol
	for _, p := range c.leader.protocols {
		if votes[p.Name] > votes[best] {
			best = p.Name
		}
	}
	return best
}
