package embeddedetcd

import (
	"context"
	"time"

	pb "go.etcd.io/etcd/api/v3/etcdserverpb"
)

// A node whose disk hangs gives up its partitions by reporting its Health in the metadata. But its etcd is on
// the same disk, and stalls at its next write. The node's lease would expire eventually, but much later if the
// stall causes an etcd election, which renews every lease. So the node asks etcd's leader to revoke the lease
// at once. It asks over the peer port, which needs no disk.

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
	m.pollPeers(ctx, running.members())
}

// acceptResignation revokes another node's lease if this member is the leader. The node asks until that
// happens.
func (m *Member) acceptResignation(ctx context.Context, other status) {
	running := m.server.Load()
	if other.Resigned == 0 || running == nil || !running.leads() || other.Cluster != m.record.Load().Cluster {
		return
	}
	if _, err := running.LeaseRevoke(ctx, &pb.LeaseRevokeRequest{ID: other.Resigned}); err == nil {
		m.cfg.Logger.Warn("ended the lease of a node whose disk hangs, at its own request", "node", other.Node)
	}
}
