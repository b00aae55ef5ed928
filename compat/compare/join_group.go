package compare

import (
	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kmsg"
)

var joinGroup = kind{key: kmsg.JoinGroup, weight: 26, generate: generateJoinGroup, learn: learnJoinGroup, normalize: normalizeJoinGroup}

const (
	firstTwoStepJoin = 4
	firstStaticJoin  = 5
	// longTimeoutMs outlasts any episode, so that no member ever times out.
	longTimeoutMs = 1_800_000
	crowd         = 4
)

func generateJoinGroup(w *world, version int16) kmsg.Request {
	g := w.group()
	request := &kmsg.JoinGroupRequest{
		Version: version, Group: g.name, SessionTimeoutMillis: longTimeoutMs, RebalanceTimeoutMillis: longTimeoutMs,
		ProtocolType: w.protocolType(g), Protocols: w.protocols(), Reason: mostly(w, nil, new("why not")),
	}
	switch {
	case w.findGroup(g.name) == nil:
		request.MemberID = "stranger"
	case len(g.members) > 0 && w.chance(20):
		request.Version, request.InstanceID = max(version, firstStaticJoin), oneOf(w, g.members...).instance // a restart
		if request.InstanceID == nil {
			request.InstanceID = new(oneOf(w, instanceIDs...))
		}
	case len(g.members) > 0 && w.chance(35) || len(g.members) >= crowd && w.chance(60) || w.chance(8):
		c := w.caller(g)
		request.MemberID, request.InstanceID = c.id, c.instance
		if m := g.member(c.id); m != nil && w.chance(60) {
			request.Protocols = m.joined.Protocols
		}
	case len(g.pending) > 0 && w.chance(60):
		request.MemberID = oneOf(w, g.pending...)
	case w.chance(60):
		request.InstanceID = new(oneOf(w, instanceIDs...))
	}
	// Only finishJoins may send a member's join into a rebalance.
	if w.chance(5) || g.state == preparing && g.member(request.MemberID) != nil {
		request.SessionTimeoutMillis = oneOf[int32](w, 5999, longTimeoutMs+1, 0, -1)
	}
	return request
}

// welcomeJoin returns a JoinGroup that the group accepts.
func (w *world) welcomeJoin(g *group, version int16, memberID string) *kmsg.JoinGroupRequest {
	request := &kmsg.JoinGroupRequest{
		Version: version, Group: g.name, MemberID: memberID, SessionTimeoutMillis: longTimeoutMs, RebalanceTimeoutMillis: longTimeoutMs,
		ProtocolType: "consumer", Protocols: []kmsg.JoinGroupRequestProtocol{{Name: "range", Metadata: w.subscription()}},
	}
	if len(g.members) > 0 {
		request.ProtocolType, request.Protocols = g.members[0].joined.ProtocolType, g.members[0].joined.Protocols
	}
	return request
}

func (w *world) protocolType(g *group) string {
	usual := oneOf(w, "consumer", "consumer", "consumer", "connect")
	if len(g.members) > 0 {
		usual = g.members[0].joined.ProtocolType
	}
	return mostly(w, usual, usual, "connect", "")
}

// protocols are always in one order, since each broker breaks a tied vote its own way.
func (w *world) protocols() (offered []kmsg.JoinGroupRequestProtocol) {
	both := []string{"range", "sticky"}
	for _, name := range mostly(w, oneOf(w, both, both, both[:1], both[1:]), nil, []string{"other"}) {
		offered = append(offered, kmsg.JoinGroupRequestProtocol{Name: name, Metadata: w.subscription()})
	}
	return offered
}

func (w *world) subscription() []byte {
	subscription := kmsg.ConsumerMemberMetadata{Version: int16(w.rand.IntN(4)), Topics: []string{w.topic().name}}
	return mostly(w, subscription.AppendTo(nil), []byte{}, []byte("junk"), (&kmsg.ConsumerMemberMetadata{}).AppendTo(nil))
}

func learnJoinGroup(w *world, x *exchange) {
	kafka, pawl, _ := answers[*kmsg.JoinGroupResponse](x)
	g := w.findGroup(x.request.(*kmsg.JoinGroupRequest).Group)
	switch {
	case g == nil:
	case kafka.ErrorCode == 0:
		g.generation, g.protocol = kafka.Generation, text(kafka.Protocol)
	case kafka.ErrorCode == kerr.MemberIDRequired.Code:
		g.pending = append(g.pending, kafka.MemberID)
		w.ids.pair(kafka.MemberID, pawl.MemberID)
	}
}

// normalizeJoinGroup translates the leader's member id. idFields cannot do that, because in other responses
// LeaderID names a node.
func normalizeJoinGroup(w *world, _ *peer, _ kmsg.Request, answer kmsg.Response) {
	joined := answer.(*kmsg.JoinGroupResponse)
	if partner, ok := w.ids.toKafka[joined.LeaderID].(string); ok {
		joined.LeaderID = partner
	}
}
