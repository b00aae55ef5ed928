package compare

import (
	"slices"

	"github.com/twmb/franz-go/pkg/kmsg"
)

var leaveGroup = kind{key: kmsg.LeaveGroup, weight: 14, generate: generateLeaveGroup, learn: learnLeaveGroup}

func generateLeaveGroup(w *world, version int16) kmsg.Request {
	g := w.group()
	leaver := func() kmsg.LeaveGroupRequestMember {
		c := w.caller(g)
		if c.instance != nil && w.chance(40) {
			c.id = "" // as an operator would
		}
		if slices.Contains(g.pending, c.id) && g.state != preparing && len(g.members) > 0 {
			c.id = "stranger" // only Kafka would rebalance
		}
		if len(g.members) > 2 {
			// The leader must stay: see group.members.
			if c.id == g.members[0].id || g.holder(c.instance) == 0 {
				c.id, c.instance = g.members[1].id, g.members[1].instance
			}
		}
		return kmsg.LeaveGroupRequestMember{MemberID: c.id, InstanceID: c.instance, Reason: mostly(w, nil, new("done"))}
	}
	return &kmsg.LeaveGroupRequest{Version: version, Group: g.name, MemberID: leaver().MemberID, Members: several(w, leaver)}
}

func learnLeaveGroup(w *world, x *exchange) {
	request := x.request.(*kmsg.LeaveGroupRequest)
	if g := w.findGroup(request.Group); g != nil {
		g.pending = slices.DeleteFunc(g.pending, func(id string) bool {
			if request.Version < 3 {
				return id == request.MemberID
			}
			return slices.ContainsFunc(request.Members, func(m kmsg.LeaveGroupRequestMember) bool { return m.MemberID == id })
		})
	}
}
