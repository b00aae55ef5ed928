package compare

import (
	"slices"

	"github.com/twmb/franz-go/pkg/kmsg"
)

var syncGroup = kind{key: kmsg.SyncGroup, weight: 12, generate: generateSyncGroup}

func generateSyncGroup(w *world, version int16) kmsg.Request {
	g := w.group()
	c := w.caller(g)
	// Only finishSyncs may send a follower's SyncGroup that is parked.
	if g.state == completing && c.id != g.members[0].id && c.generation == g.generation && g.member(c.id) != nil {
		c.generation += oneOf[int32](w, -1, 1)
	}
	request := w.sync(g, version, c)
	request.ProtocolType = mostly(w, request.ProtocolType, nil, new("other"))
	request.Protocol = mostly(w, request.Protocol, nil, new("other"))
	return request
}

func (w *world) sync(g *group, version int16, c caller) *kmsg.SyncGroupRequest {
	request := &kmsg.SyncGroupRequest{
		Version: version, Group: g.name, MemberID: c.id, InstanceID: c.instance, Generation: c.generation,
		ProtocolType: new(g.protocolType), Protocol: new(g.protocol),
	}
	for _, m := range slices.Concat(g.members, g.members[:min(len(g.members), w.rand.IntN(2))]) {
		request.GroupAssignment = append(request.GroupAssignment, kmsg.SyncGroupRequestGroupAssignment{
			MemberID: mostly(w, m.id, "stranger"), MemberAssignment: mostly(w, []byte{byte(w.rand.Uint32())}, []byte{}),
		})
	}
	return request
}
