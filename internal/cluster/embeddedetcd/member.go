// Package embeddedetcd runs etcd inside a node, and makes it a member of the cluster in --peers. It may import
// node, meta, meta/etcd, iolock, worker and vfs. Of the programs, only cmd/pawl may link it.
//
// etcd's usual bootstrap, in which every node starts from the same member list, would let a node with a wiped
// disk vote as if it still had its log. So here one node founds a cluster of one, and every other node is
// admitted under a new member id. That is the same at the first start, after a wiped or restored disk, and
// after a recovery. A new member is a learner, and votes only once it has caught up.
//
// A starting node polls its peers (peer_port.go), decides what to do (plan.go) and does it (start.go).
package embeddedetcd

import (
	"context"
	"errors"
	"log/slog"
	"net/http"
	"path/filepath"
	"sync"
	"sync/atomic"
	"time"

	"github.com/pawlmq/pawl/internal/cluster/meta/etcd"
	"github.com/pawlmq/pawl/internal/concurrency/iolock"
	"github.com/pawlmq/pawl/internal/node"
)

// etcdDir is this package's part of a data directory.
const etcdDir = "etcd"

// keyPrefix is fixed, since nothing else can reach an embedded etcd.
var keyPrefix = etcd.KeyPrefix(etcd.DefaultName)

// Config describes a member.
type Config struct {
	NodeID int32
	Peers  Peers
	// Listen is the address to bind; by default, this node's in Peers.
	Listen string
	// DataDir is the node's, which must be locked.
	DataDir      string
	DataDirState func() node.DataDirState
	// TLS is nil if authentication is off.
	TLS      *TLS
	LeaseTTL time.Duration
	Logger   *slog.Logger
	// Failed, if not nil, is called with the cause when the member fails permanently.
	Failed func(error)
	// DiskHung, if not nil, reports whether the node's disk has stopped answering.
	DiskHung func() bool
	// Abort, if not nil, is called where etcd would panic. It must end the process, since etcd may hold any of
	// its locks.
	Abort func(error)
}

// A Member is a meta.Store on the etcd in this process.
type Member struct {
	*etcd.Store

	cfg     Config
	dir     string
	address string
	client  *http.Client

	record atomic.Pointer[record]
	server atomic.Pointer[server] // nil while etcd does not run

	witness *witness
	// restored says that etcd's files were restored from an older copy: see rollback.go.
	restored atomic.Bool

	// changing is held during a change of membership, because etcd drops a change that overlaps another.
	changing iolock.Mutex

	// Only Start uses these. granted is a member id that was admitted, but under which etcd has not run yet.
	// Asking again with the same id leaves the membership unchanged, and so does not disturb other joining
	// nodes.
	granted    uint64
	files      *memberFiles // nil if they have not been read since etcd last ran
	lastWait   string
	lastWaitAt time.Time

	closePort func()
	close     func() error
}

// Start returns once the node is part of a cluster that has a quorum. Until then it
// logs what it is waiting for.
func Start(ctx context.Context, cfg Config) (*Member, error) {
	m := &Member{cfg: cfg, dir: filepath.Join(cfg.DataDir, etcdDir), address: cfg.Peers[cfg.NodeID], changing: iolock.New()}
	if err := m.checkCertificate(); err != nil {
		return nil, err
	}
	found, err := readRecord(m.dir)
	if err != nil {
		return nil, err
	}
	m.record.Store(&found)
	m.witness = openWitness(m.dir)
	m.newDiskReserve().adjustBallast()
	if err := m.openPort(ctx); err != nil {
		return nil, err
	}
	m.close = sync.OnceValue(func() error {
		defer m.witness.save()
		defer m.closePort()
		return m.stopServer()
	})
	if err := m.joinCluster(ctx); err != nil {
		return nil, errors.Join(err, m.close())
	}
	running := m.server.Load()
	m.Store = running.store
	running.serving.Store(true)
	return m, nil
}

// Close ends the node's lease, hands etcd's leadership on, and stops it.
func (m *Member) Close() error { return m.close() }

func (m *Member) newDiskReserve() *diskReserve { return &diskReserve{dir: m.dir, logger: m.cfg.Logger} }

// waitingFor logs a reason when it is new, and then every 30 seconds.
func (m *Member) waitingFor(reason string) {
	if reason != m.lastWait || time.Since(m.lastWaitAt) > 30*time.Second {
		m.lastWait, m.lastWaitAt = reason, time.Now()
		m.cfg.Logger.Info("waiting for " + reason)
	}
}
