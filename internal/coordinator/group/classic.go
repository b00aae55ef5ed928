package group

import (
	"cmp"
	"log/slog"
	"maps"
	"slices"

	"github.com/twmb/franz-go/pkg/kbin"

	"github.com/pawlmq/pawl/internal/coordinator"
)

// consumerProtocol is the one protocol type whose metadata the broker can read.
const consumerProtocol = "consumer"

// classic is a group's membership under the protocol of JoinGroup and SyncGroup.
//
//	Empty → Preparing → Completing → Stable
//	  ↑______|   ↑__________|__________|
type classic struct {
	machine *machine
	host    host
	id      string

	state        State
	changedAt    int64 // when the state last changed, or noTimestamp
	generation   int32
	protocolType string
	protocol     string
	leader       *member         // nil only while Empty or Preparing
	subscribed   map[string]bool // the generation's topics; nil if they are not known

	members    map[string]*member
	static     map[string]*member // by instance id
	invited    map[string]*member // given an id, and yet to join with it
	supporters map[string]int     // how many members offer each protocol
	enrolled   int                // members so far, to rank them by age
	joining    int                // members whose Join waits
	unsynced   int                // members that have yet to ask for their assignment

	// deadline ends the wait for joins while Preparing, and after that for syncs.
	deadline  coordinator.Timer
	gathering *gathering // nil unless the initial delay is running
}

func newClassic(m *machine, id string) *classic {
	return &classic{
		machine: m, host: m.host, id: id, state: Empty, changedAt: noTimestamp,
		members: map[string]*member{}, static: map[string]*member{}, invited: map[string]*member{}, supporters: map[string]int{},
	}
}

func (c *classic) enter(state State) { c.state, c.changedAt = state, c.host.Now() }

func (c *classic) note(message string, args ...any) {
	c.host.log(slog.LevelInfo, message, append([]any{"group", c.id}, args...)...)
}

func (c *classic) warn(message string, args ...any) {
	c.host.log(slog.LevelWarn, message, append([]any{"group", c.id}, args...)...)
}

// inOrder returns the members, oldest first.
func (c *classic) inOrder() []*member {
	return slices.SortedFunc(maps.Values(c.members), func(a, b *member) int { return cmp.Compare(a.rank, b.rank) })
}

// resume gives each stored member a whole session in which to find this node.
func (c *classic) resume() {
	for _, mb := range c.inOrder() {
		mb.account()
		c.machine.memberBytes += len(mb.assignment)
		mb.touch()
	}
	if c.state == Preparing || len(c.members) > c.host.limits().MaxMembers {
		c.rebalance()
	}
}

func (c *classic) unload(err error) {
	c.host.Stop(&c.deadline)
	c.withdrawInvitations()
	for _, mb := range c.inOrder() {
		mb.refuseJoin(mb.id, err)
		mb.refuseSync(err)
		c.host.Stop(&mb.session)
	}
}

func (c *classic) withdrawInvitations() {
	for _, mb := range c.invited {
		c.remove(mb)
	}
}

// identify returns the member that the ids name.
func (c *classic) identify(memberID string, instanceID *string) (*member, error) {
	mb := c.members[memberID]
	if instanceID != nil {
		if mb = c.static[*instanceID]; mb != nil && mb.id != memberID {
			return nil, errFenced
		}
	}
	if mb == nil {
		return nil, errUnknownMember
	}
	return mb, nil
}

// current returns the member that the caller is, if it is of this generation.
func (c *classic) current(caller Caller) (*member, error) {
	mb, err := c.identify(caller.MemberID, caller.InstanceID)
	if err == nil && caller.Generation != c.generation {
		return nil, errGeneration
	}
	return mb, err
}

func (c *classic) describe() Description {
	d := Description{ID: c.id, State: c.state, ProtocolType: c.protocolType, Members: c.roster()}
	if c.state == Stable {
		d.Protocol = c.protocol
		return d
	}
	for i := range d.Members {
		d.Members[i].Metadata = nil
	}
	return d
}

func (c *classic) roster() (members []Member) {
	for _, mb := range c.inOrder() {
		members = append(members, Member{mb.id, mb.instanceID, mb.clientID, mb.clientHost, mb.metadata(c.protocol), mb.assignment})
	}
	return members
}

func (c *classic) isEmpty() bool { return c.state == Empty }

// admitCommit says why the caller may not commit, if so. A member's commit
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
	mb.touch()
	return nil
}

// subscribes takes consumers whose topics are not known to read every topic.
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

// readSubscriptions reads only the fields that every version of a consumer's
// metadata begins with.
func (c *classic) readSubscriptions() map[string]bool {
	if c.protocolType != consumerProtocol {
		return nil
	}
	topics := map[string]bool{}
	for _, mb := range c.members {
		in := kbin.Reader{Src: mb.metadata(c.protocol)}
		version := in.Int16()
		for n := in.ArrayLen(); n > 0 && in.Ok(); n-- {
			topics[in.String()] = true
		}
		in.NullableBytes()
		if version < 0 || !in.Ok() {
			return nil
		}
	}
	return topics
}
