// Package node builds one broker from its parts, and stops it. It owns the data directory and
// the listening ports, and may import every other package of a broker. Start lists the steps.
package node

import (
	"context"
	"errors"
	"log/slog"
	"net"
	"path/filepath"
	"slices"
	"sync"
	"time"

	"github.com/google/uuid"

	"github.com/pawlmq/pawl/internal/cluster/controller"
	"github.com/pawlmq/pawl/internal/cluster/meta"
	"github.com/pawlmq/pawl/internal/cluster/peer"
	"github.com/pawlmq/pawl/internal/coordinator"
	"github.com/pawlmq/pawl/internal/coordinator/group"
	"github.com/pawlmq/pawl/internal/coordinator/txn"
	"github.com/pawlmq/pawl/internal/protocol/api"
	"github.com/pawlmq/pawl/internal/protocol/quota"
	"github.com/pawlmq/pawl/internal/protocol/wire"
	"github.com/pawlmq/pawl/internal/replica"
	"github.com/pawlmq/pawl/internal/schedule"
	"github.com/pawlmq/pawl/internal/settings"
	"github.com/pawlmq/pawl/internal/storage/commitlog"
	"github.com/pawlmq/pawl/internal/storage/vfs"
	"github.com/pawlmq/pawl/wheel"
)

// Config describes a node.
type Config struct {
	FS      vfs.FS
	DataDir string
	// Listen is the Kafka port's address. If it is empty, Dial is the only way in;
	// AsListed takes it from the setting listeners.
	Listen string
	// Advertise is the address that is advertised to clients; by default, Listen's.
	Advertise string
	// HTTP, if not nil, is served and then closed, even if Start fails.
	HTTP net.Listener
	// Profiling adds Go's profiles to HTTP.
	Profiling bool
	Settings  map[string]string
	Logger    *slog.Logger
	Membership
	Hooks
}

// Hooks let a test stand between a node and the world. Each may be nil.
type Hooks struct {
	// DialNode opens the connection to another node, beneath TLS and SASL.
	DialNode peer.DialFunc
	// WrapSocket gets each connection that the node accepts, beneath TLS.
	WrapSocket func(net.Conn) net.Conn
	// WrapHandler intercepts the requests on their way to the Handler.
	WrapHandler func(wire.Handler) wire.Handler
	// WallClock takes the place of the system's, and may be wrong.
	WallClock func() time.Time
	// FakeTime has the node trust its clocks unchecked. WallClock is then only the
	// time by which scheduled records fall due, and Schedules.ClockMoved must follow its jumps.
	FakeTime bool
	// DiskNeverFills has the node set no room aside in its files for a full disk. On an in-memory
	// disk, writing those reserves takes longer than all the rest of a start.
	DiskNeverFills bool
}

// checkpointReserveBytes lets a log on a full disk record its producers, and so delete segments.
const checkpointReserveBytes = 256 << 10

// reserve returns how much to set aside in a file that usually has that reserve.
func (h *Hooks) reserve(usualBytes int64) int64 {
	if h.DiskNeverFills {
		return 0
	}
	return usualBytes
}

// A Node is a running broker.
type Node struct {
	// Handler holds the node's parts.
	*api.Handler

	cfg   Config
	wheel *wheel.Wheel
	// self is filled in by the steps that find out each part of it.
	self controller.Joiner
	storage
	ports
	httpPort

	stops []func() error // in the order of starting
	close func() error
}

// Start returns a node that answers requests.
func Start(ctx context.Context, cfg Config) (*Node, error) {
	n := &Node{cfg: cfg, Handler: &api.Handler{DataDir: cfg.DataDir, Logger: cfg.Logger}}
	n.wheel = n.newWheel()
	n.close = sync.OnceValue(n.stop)
	n.onStop(n.wheel.Close)
	if cfg.HTTP != nil {
		n.onStop(func() { _ = cfg.HTTP.Close() }) // in case its server never started
	}
	steps := []func(context.Context) error{
		n.configure, n.preparePorts, n.openHTTP, n.openDataDir, n.followMetadata, n.checkLogs, n.startClock, n.openLogs,
		n.startCoordinators, n.startScheduler, n.bindPorts, n.join, n.servePorts, n.handOverAtStop, n.showStatus,
	}
	for _, step := range steps {
		err := ctx.Err()
		if err == nil {
			err = step(ctx)
		}
		if err != nil {
			_ = n.Close() // the first error is the one to act on
			return nil, err
		}
	}
	return n, nil
}

func (n *Node) onStop(stop func()) {
	n.stops = append(n.stops, func() error { stop(); return nil })
}

// configure checks the Config before anything is written.
func (n *Node) configure(context.Context) (err error) {
	if n.cfg.DataDir == "" {
		return errors.New("no data directory is given")
	}
	if n.Settings, err = settings.New(n.cfg.Settings); err != nil {
		return err
	}
	n.self.ID, n.self.Incarnation, n.self.Voters = n.Settings.Broker().NodeID, uuid.New(), n.cfg.Voters
	n.self.FeatureLevel = meta.SupportedLevel
	n.Quotas = quota.New(n.Settings.Broker().QuotaWindow, n.Settings.Broker().QuotaWindows)
	return nil
}

func (n *Node) followMetadata(ctx context.Context) (err error) {
	if n.Cluster, err = n.follow(ctx); err != nil {
		return err
	}
	// This listener comes first, so that the others see the new settings.
	n.Cluster.Listen(func(delta meta.Delta) {
		if delta.Settings {
			n.Settings.SetDynamic(n.Cluster.Settings(meta.AllNodes), n.Cluster.Settings(n.self.ID))
		}
		if delta.Quotas {
			n.Quotas.Update(n.Cluster.Quotas())
		}
	})
	n.Peers = peer.NewPool(n.Cluster, n.dialNode, n.guard.Connect)
	n.onStop(n.Peers.Close)
	n.newController()
	return nil
}

func (n *Node) openLogs(context.Context) error {
	logFiles, _ := shareDescriptors()
	logs, err := commitlog.OpenStore(n.cfg.FS, filepath.Join(n.cfg.DataDir, logsDir), commitlog.Options{
		MaxOpenFiles:           logFiles,
		NoSync:                 !n.Settings.Broker().Fsync,
		MaxProducers:           int64(n.Settings.Broker().MaxProducers),
		CheckpointReserveBytes: n.cfg.reserve(checkpointReserveBytes),
		CompactionMapBytes:     n.Settings.Broker().CleanerBufferBytes,
		Logger:                 n.Logger,
		AfterFunc:              func(d time.Duration, f func()) func() bool { return n.wheel.AfterFunc(d, f).Stop },
		Age:                    n.Clock.Age,
	})
	if err != nil {
		return err
	}
	n.stops = append(n.stops, func() error {
		err := logs.Close()
		n.logsDurable = err == nil
		return err
	})
	n.Replicas = replica.Start(replica.Config{
		Cluster: n.Cluster, Settings: n.Settings, Logs: logs, Wheel: n.wheel, Logger: n.Logger,
		Peers: n.Peers, Clock: n.Clock, Incarnation: n.self.Incarnation,
		Stamper: n.stamper, Health: n.Controller, ObserveSync: n.observeSync,
		Space: func() (int64, int64, error) { return n.cfg.FS.Space(n.dir.file(logsDir)) },
	})
	n.onStop(n.Replicas.Close)
	return nil
}

func (n *Node) startCoordinators(context.Context) error {
	cfg := coordinator.Config{
		Cluster: n.Cluster, Replicas: n.Replicas, Settings: n.Settings, Clock: n.Clock, Wheel: n.wheel, Logger: n.Logger,
	}
	n.Groups = group.Start(cfg)
	n.onStop(n.Groups.Close)
	n.Txns = txn.Start(txn.Config{Config: cfg, NextProducerID: n.Controller.NextProducerID, Groups: n.Groups, Peers: n.Peers})
	n.onStop(n.Txns.Close)
	return nil
}

func (n *Node) startScheduler(context.Context) error {
	n.Schedules = schedule.Start(schedule.Config{
		Replicas: n.Replicas, Settings: n.Settings, Wheel: n.wheel, Logger: n.Logger,
		FS: n.cfg.FS, Dir: filepath.Join(n.cfg.DataDir, scheduleDir), Clock: n.scheduleClock(),
	})
	n.onStop(n.Schedules.Close)
	return nil
}

func (n *Node) newController() {
	n.Controller = controller.New(controller.Config{
		Cluster: n.Cluster, Settings: n.Settings, Peers: n.Peers, Wheel: n.wheel, Logger: n.Logger,
	})
}

func (n *Node) join(ctx context.Context) error {
	n.onStop(n.Controller.Close)
	if err := n.Controller.Join(ctx, n.self); err != nil {
		return err
	}
	if err := n.noteJoined(); err != nil {
		return err
	}
	return n.confirmStamp()
}

// handOverAtStop comes after servePorts, so that the node still serves while it leaves.
func (n *Node) handOverAtStop(context.Context) error {
	n.onStop(n.Controller.Leave)
	n.onStop(n.stampBeforeStop)
	return nil
}

// Close answers the requests in progress, makes everything durable and ends the
// node's goroutines. Later calls return the same result.
func (n *Node) Close() error { return n.close() }

func (n *Node) stop() (err error) {
	for _, stop := range slices.Backward(n.stops) {
		err = errors.Join(err, stop())
	}
	return err
}
