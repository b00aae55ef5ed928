package embeddedetcd

import (
	"context"
	"time"

	pb "go.etcd.io/etcd/api/v3/etcdserverpb"
)

// A node whose disk hangs hands over by saying so in the metadata. But its etcd is on
// that disk too, and stalls at its next write. The node's lease would run out by itself,
// but much later if the stall has caused an election, which renews every lease. So the
// node asks etcd's leader to end the lease at once, by the peer port, which needs no disk.

// stallTimeout is how long a read may take before the etcd on a hung disk counts as stalled.
const stallTimeout = 300 * time.Millisecond

func (m *Member) resignIfStalled(ctx context.Context, running *server) {
	if m.cfg.DiskHung == nil || !m.cfg.DiskHung() {
		return
	}
	read, cancel := context.WithTimeout(ctx, stallTimeout)
	defer cancel()
	if running.LinearizableReadNotify(read) == nil {
		return
	}
	running.resigned.Store(running.store.Lease())
	defer running.resigned.Store(0)
	m.survey(ctx, addresses(running.Cluster().Members()))
}

// acceptResignation does nothing unless this member leads. The other asks again.
func (m *Member) acceptResignation(ctx context.Context, other status) {
	running := m.server.Load()
	if other.Resigned == 0 || running == nil || !running.leads() || other.Cluster != m.record.Load().Cluster {
		return
	}
	if _, err := running.LeaseRevoke(ctx, &pb.LeaseRevokeRequest{ID: other.Resigned}); err == nil {
		m.cfg.Logger.Warn("ended the lease of a node whose disk hangs, at its own request", "node", other.Node)
	}
}
