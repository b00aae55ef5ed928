// Package node builds one broker from its parts, and stops it. It may import
// every other internal package, and none imports it.
package node

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"path/filepath"
	"slices"
	"sync"

	"github.com/pawlmq/pawl/internal/api"
	"github.com/pawlmq/pawl/internal/commitlog"
	"github.com/pawlmq/pawl/internal/controller"
	"github.com/pawlmq/pawl/internal/coordinator"
	"github.com/pawlmq/pawl/internal/group"
	"github.com/pawlmq/pawl/internal/meta"
	"github.com/pawlmq/pawl/internal/quota"
	"github.com/pawlmq/pawl/internal/replica"
	"github.com/pawlmq/pawl/internal/settings"
	"github.com/pawlmq/pawl/internal/txn"
	"github.com/pawlmq/pawl/internal/vfs"
	"github.com/pawlmq/pawl/internal/web"
	"github.com/pawlmq/pawl/internal/wire"
	"github.com/pawlmq/pawl/wheel"
)

// Config describes a node.
type Config struct {
	FS      vfs.FS
	DataDir string
	// Listen is the Kafka port's address. If it is empty, Dial is the only way in.
	Listen string
	// Advertise is the address that clients are told; by default, Listen's.
	Advertise string
	// HTTP, if not nil, is served and then closed, even if Start fails.
	HTTP     net.Listener
	Settings map[string]string
	Logger   *slog.Logger
}

// A Node is a running broker.
type Node struct {
	// Handler holds the node's parts.
	*api.Handler

	cfg    Config
	wheel  *wheel.Wheel
	server *wire.Server
	addr   string

	stops []func() error // in the order of starting
	close func() error
}

// Start returns a node that answers requests.
func Start(ctx context.Context, cfg Config) (*Node, error) {
	n := &Node{cfg: cfg, wheel: wheel.New(), Handler: &api.Handler{DataDir: cfg.DataDir, Logger: cfg.Logger}}
	n.close = sync.OnceValue(n.stop)
	n.onStop(n.wheel.Close)
	var pages *web.Server
	if cfg.HTTP != nil {
		pages = web.Start(cfg.HTTP, cfg.Logger)
		n.stops = append(n.stops, pages.Close)
	}
	for _, step := range []func(context.Context) error{n.configure, n.openMetadata, n.openLogs, n.coordinate, n.serve} {
		err := ctx.Err()
		if err == nil {
			err = step(ctx)
		}
		if err != nil {
			_ = n.Close() // the first error is the one to act on
			return nil, err
		}
	}
	if pages != nil {
		pages.SetReady(true)
		n.onStop(func() { pages.SetReady(false) })
	}
	return n, nil
}

func (n *Node) onStop(stop func()) {
	n.stops = append(n.stops, func() error { stop(); return nil })
}

// configure finds what is wrong with the Config before anything is written.
func (n *Node) configure(context.Context) (err error) {
	if n.cfg.DataDir == "" {
		return errors.New("no data directory is given")
	}
	if err := checkAddresses(n.cfg.Listen, n.cfg.Advertise); err != nil {
		return err
	}
	if n.Settings, err = settings.New(n.cfg.Settings); err != nil {
		return err
	}
	n.Quotas = quota.New(n.Settings.Broker().QuotaWindow, n.Settings.Broker().QuotaWindows)
	return nil
}

func (n *Node) openMetadata(context.Context) error {
	id := n.Settings.Broker().NodeID
	lock, store, err := openDataDir(n.cfg.FS, n.cfg.DataDir, id)
	if err != nil {
		return err
	}
	n.stops = append(n.stops, lock.Close, store.Close)
	if n.Cluster, err = meta.Follow(store); err != nil {
		return err
	}
	// This listener comes first, so that the others see the new settings.
	n.Cluster.Listen(func(delta meta.Delta) {
		if delta.Settings {
			n.Settings.SetDynamic(n.Cluster.Settings(meta.AllNodes), n.Cluster.Settings(id))
		}
		if delta.Quotas {
			n.Quotas.Update(n.Cluster.Quotas())
		}
	})
	n.Controller = controller.New(n.Cluster, n.Settings)
	return nil
}

func (n *Node) openLogs(context.Context) error {
	logFiles, _ := shareDescriptors()
	logs, err := commitlog.OpenStore(n.cfg.FS, filepath.Join(n.cfg.DataDir, logsDir), commitlog.Options{
		MaxOpenFiles:       logFiles,
		NoSync:             !n.Settings.Broker().Fsync,
		CompactionMapBytes: n.Settings.Broker().CleanerBufferBytes,
		Logger:             n.Logger,
	})
	if err != nil {
		return err
	}
	n.stops = append(n.stops, logs.Close)
	n.Replicas = replica.Start(replica.Config{
		Cluster: n.Cluster, Settings: n.Settings, Logs: logs, Wheel: n.wheel, Logger: n.Logger,
		Space: func() (int64, int64, error) { return n.cfg.FS.Space(n.cfg.DataDir) },
	})
	n.onStop(n.Replicas.Close)
	return nil
}

func (n *Node) coordinate(context.Context) error {
	cfg := coordinator.Config{Cluster: n.Cluster, Replicas: n.Replicas, Settings: n.Settings, Wheel: n.wheel, Logger: n.Logger}
	n.Groups = group.Start(cfg)
	n.onStop(n.Groups.Close)
	n.Txns = txn.Start(txn.Config{Config: cfg, NextProducerID: n.Controller.NextProducerID, WriteMarkers: n.WriteMarkers})
	n.onStop(n.Txns.Close)
	return nil
}

// serve opens the port last, so that it accepts only what the node can answer.
func (n *Node) serve(ctx context.Context) error {
	broker := n.Settings.Broker()
	listener, self, err := listen(n.cfg.Listen, n.cfg.Advertise, n.Logger)
	if err != nil {
		return err
	}
	self.ID, n.addr = broker.NodeID, net.JoinHostPort(self.Host, fmt.Sprint(self.Port))
	if err := n.Controller.Join(ctx, self); err != nil {
		if listener != nil {
			_ = listener.Close() // nothing was accepted
		}
		return err
	}
	_, connections := shareDescriptors()
	n.server = wire.NewServer(wire.Config{
		Handler:         n.Handler,
		Wheel:           n.wheel,
		Logger:          n.Logger,
		MaxRequestBytes: broker.SocketRequestMaxBytes,
		MaxConnections:  min(broker.MaxConnections, connections),
		MemoryBytes:     broker.QueuedMaxRequestBytes,
		MaxIdle:         broker.ConnectionsMaxIdle,
	})
	n.onStop(n.server.Close)
	if listener != nil {
		n.server.Listen(listener)
	}
	return nil
}

// Addr returns the address that clients are told.
func (n *Node) Addr() string { return n.addr }

// Dial returns a connection to the node that uses no socket.
func (n *Node) Dial() (net.Conn, error) {
	client, server := wire.Pipe()
	if err := n.server.ServeConn(server); err != nil {
		return nil, fmt.Errorf("connecting to %s: %w", n.addr, err)
	}
	return client, nil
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
