package group

import (
	"cmp"
	"log/slog"
	"maps"
	"slices"

	"github.com/twmb/franz-go/pkg/kbin"

	"github.com/pawlmq/pawl/internal/coordinator"
)

// classicType is the group type that ListGroups reports.
const classicType = "classic"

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

	members        map[string]*member
	static         map[string]*member // by instance id
	pendingMembers map[string]*member // have been given an id, and have yet to join with it
	supporters     map[string]int     // how many members offer each protocol
	inserted       int                // members so far, to order them by age
	joining        int                // members whose Join waits
	unsynced       int                // members that have yet to ask for their assignment

	// deadline ends the wait for joins while Preparing, and after that for syncs.
	deadline     coordinator.Timer
	initialDelay *initialDelay // nil unless the initial delay is running
}

func newClassic(m *machine, id string) *classic {
	return &classic{
		machine: m, host: m.host, id: id, state: Empty, changedAt: noTimestamp,
		members: map[string]*member{}, static: map[string]*member{}, pendingMembers: map[string]*member{}, supporters: map[string]int{},
	}
}

func (c *classic) enter(state State) { c.state, c.changedAt = state, c.host.Now() }

func (c *classic) info(message string, args ...any) {
	c.host.Log(slog.LevelInfo, message, append([]any{"group", c.id}, args...)...)
}

func (c *classic) warn(message string, args ...any) {
	c.host.Log(slog.LevelWarn, message, append([]any{"group", c.id}, args...)...)
}

// inOrder returns the members, oldest first.
func (c *classic) inOrder() []*member {
	return slices.SortedFunc(maps.Values(c.members), func(a, b *member) int { return cmp.Compare(a.rank, b.rank) })
}

func (c *classic) removePendingMembers() {
	for _, mb := range c.pendingMembers {
		c.remove(mb)
	}
}

// identify returns the member that has these ids.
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

// current returns the caller's member, if the caller is in the current generation.
func (c *classic) current(caller Caller) (*member, error) {
	mb, err := c.identify(caller.MemberID, caller.InstanceID)
	if err == nil && caller.Generation != c.generation {
		return nil, errGeneration
	}
	return mb, err
}

func (c *classic) describeMembers() (members []Member) {
	for _, mb := range c.inOrder() {
		members = append(members, Member{mb.id, mb.instanceID, mb.clientID, mb.clientHost, mb.metadata(c.protocol), mb.assignment})
	}
	return members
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
