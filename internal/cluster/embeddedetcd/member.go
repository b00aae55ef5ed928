// Package embeddedetcd runs etcd inside a node, and finds that node's place among its
// peers. It may import node, meta, meta/etcd and vfs, and only cmd/pawl may link
// it.
//
// etcd's own way to start, in which every node founds the cluster from the same
// list, lets a node with a wiped disk vote as if it remembered. So here one node
// founds a cluster of one, and each other is admitted under a member id that
// nobody has had: at the first start, after a wiped or restored disk and after a recovery
// alike. It votes only once it has caught up.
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

	"golang.org/x/sync/semaphore"

	"github.com/pawlmq/pawl/internal/cluster/meta/etcd"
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
	DataDir  string
	Standing func() node.DataDirState
	// TLS is nil if authentication is off.
	TLS      *TLS
	LeaseTTL time.Duration
	Logger   *slog.Logger
	// Failed, if not nil, learns why the member has stopped working for good.
	Failed func(error)
	// DiskHung, if not nil, reports whether the node's disk has stopped answering.
	DiskHung func() bool
	// Abort, if not nil, takes the place of a panic in etcd. It must end the process,
	// since etcd may hold any of its locks.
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
	// restored says that etcd's files are older than ones that this member has had.
	restored atomic.Bool

	// changing is held during a change of membership. etcd drops one that overlaps another.
	changing *semaphore.Weighted

	// These belong to Start. granted is a member id under which etcd has not run yet;
	// to apply with it again changes nothing for the others that are joining.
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
	m := &Member{cfg: cfg, dir: filepath.Join(cfg.DataDir, etcdDir), address: cfg.Peers[cfg.NodeID], changing: semaphore.NewWeighted(1)}
	if err := m.checkCertificate(); err != nil {
		return nil, err
	}
	found, err := readRecord(m.dir)
	if err != nil {
		return nil, err
	}
	m.record.Store(&found)
	m.witness = openWitness(m.dir)
	m.newRoom().adjustBallast()
	if err := m.openPort(ctx); err != nil {
		return nil, err
	}
	m.close = sync.OnceValue(func() error {
		defer m.witness.save()
		defer m.closePort()
		return m.stopServer()
	})
	if err := m.takePlace(ctx); err != nil {
		return nil, errors.Join(err, m.close())
	}
	running := m.server.Load()
	m.Store = running.store
	running.serving.Store(true)
	return m, nil
}

// Close ends the node's lease, hands etcd's leadership on, and stops it.
func (m *Member) Close() error { return m.close() }

func (m *Member) newRoom() *room { return &room{dir: m.dir, logger: m.cfg.Logger} }

// waitingFor logs a reason when it is new, and again now and then.
func (m *Member) waitingFor(reason string) {
	if reason != m.lastWait || time.Since(m.lastWaitAt) > 30*time.Second {
		m.lastWait, m.lastWaitAt = reason, time.Now()
		m.cfg.Logger.Info("waiting for " + reason)
	}
}
