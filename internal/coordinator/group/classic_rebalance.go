package group

import (
	"slices"
	"time"

	"github.com/pawlmq/pawl/internal/invariant"
)

// storeRetry is how long a group that could not be stored as empty waits to try again.
const storeRetry = 5 * time.Second

// initialDelay is group.initial.rebalance.delay.ms at work. It is extended while members keep joining.
type initialDelay struct {
	grew bool
	left time.Duration // of the rebalance timeout
}

// advance starts or completes a rebalance after a member has joined or gone. changed is false
// if that was only a pending member. It fails if the group is left with no members
// and that cannot be stored.
func (c *classic) advance(changed bool) error {
	if changed && c.state != Preparing {
		c.rebalance()
	}
	if c.state == Preparing && c.initialDelay == nil && c.joining == len(c.members) && len(c.pendingMembers) == 0 {
		return c.completeJoin()
	}
	return nil
}

// rebalance starts to wait for the members of the next generation.
func (c *classic) rebalance() {
	for _, mb := range c.inOrder() {
		mb.setPendingSync(false)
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
		c.initialDelay = &initialDelay{left: max(timeout-delay, 0)}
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
	// No client waits for the errors here, and a store that fails is retried.
	switch {
	case c.state != Preparing:
		c.evict("a member has not asked for its assignment in time", func(mb *member) bool { return mb.pendingSync })
		_ = c.advance(true)
	case c.initialDelay != nil && c.initialDelay.grew && c.initialDelay.left > 0:
		delay := min(c.host.limits().InitialRebalanceDelay, c.initialDelay.left)
		*c.initialDelay = initialDelay{left: c.initialDelay.left - delay}
		c.host.Start(&c.deadline, delay, c)
	default:
		_ = c.completeJoin()
	}
}

func (c *classic) evict(why string, chosen func(*member) bool) {
	for _, mb := range c.inOrder() {
		if chosen(mb) {
			c.info(why, "member", mb.id)
			c.remove(mb)
		}
	}
}

// completeJoin ends the wait for joins, and removes the members that have not joined. Static
// members keep their places until their sessions end.
func (c *classic) completeJoin() error {
	c.initialDelay = nil
	c.evict("a member has not joined the rebalance in time", func(mb *member) bool { return mb.join == nil && mb.instanceID == nil })
	switch {
	case len(c.members) == 0:
		return c.becomeEmpty()
	case c.joining == 0:
		// No member has joined, so none can lead. The floor keeps a timeout of zero from spinning.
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
	c.info("a group is empty", "generation", c.generation)
	return nil
}

func (c *classic) beginGeneration() {
	invariant.Check(c.state == Preparing && c.joining > 0, "a generation begins from a rebalance that a member has joined")
	members := c.inOrder()
	if c.leader == nil || c.leader.join == nil {
		c.leader = members[slices.IndexFunc(members, func(mb *member) bool { return mb.join != nil })]
	}
	c.generation++
	c.protocol = c.selectProtocol()
	c.subscribed = c.readSubscriptions()
	c.enter(Completing)
	for _, mb := range members {
		mb.answerJoin(c.joined(mb))
		mb.isNew = false
		mb.restartSession()
		mb.setPendingSync(true)
	}
	c.host.Start(&c.deadline, c.rebalanceTimeout(), c)
}

// selectProtocol returns the protocol that most members like best, of those that all
// offer. A tie goes to the group's present protocol, and then by the leader's order.
func (c *classic) selectProtocol() string {
	votes := map[string]int{}
	for _, mb := range c.members {
		choice := slices.IndexFunc(mb.protocols, c.allOffer)
		invariant.Check(choice >= 0, "the members of a group have a protocol in common")
		votes[mb.protocols[choice].Name]++
	}
	best := c.protocol
	for _, p := range c.leader.protocols {
		if votes[p.Name] > votes[best] {
			best = p.Name
		}
	}
	return best
}
