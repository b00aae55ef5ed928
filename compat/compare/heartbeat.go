package compare

import "github.com/twmb/franz-go/pkg/kmsg"

var heartbeat = kind{key: kmsg.Heartbeat, weight: 12, generate: generateHeartbeat}

func generateHeartbeat(w *world, version int16) kmsg.Request {
	g := w.group()
	c := w.caller(g)
	return &kmsg.HeartbeatRequest{Version: version, Group: g.name, MemberID: c.id, InstanceID: c.instance, Generation: c.generation}
}
