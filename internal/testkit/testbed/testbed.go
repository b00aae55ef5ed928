// Package testbed runs a cluster of whole nodes in one process, on in-memory disks and an in-memory metadata
// store, and injects faults: crashes, power cuts, network cuts, slow disks and wrong clocks. Without sockets
// it works in a synctest bubble. It may import node and all that is below it, but not testing.
//
// Nodes are numbered from 1, and a method panics if it is given any other id.
// All methods are safe for concurrent use.
package testbed

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"sync"
	"time"

	"github.com/pawlmq/pawl/internal/cluster/meta"
	"github.com/pawlmq/pawl/internal/node"
	"github.com/pawlmq/pawl/internal/storage/vfs"
)

// DataDir is where each node keeps its data on its disk.
const DataDir = "/data"

// Config describes a cluster.
type Config struct {
	Nodes int
	// Sockets makes each node listen on a loopback port, which it keeps across restarts. Connections made by
	// Dial, and those between nodes, never use a socket.
	Sockets bool
	// OwnStore has a single node keep its metadata on its disk, as it does when it
	// is given no peers. The faults of the store then do nothing.
	OwnStore bool
	// Settings are those of every node.
	Settings map[string]string
	// Adjust, if not nil, may change a node's Config, its Settings too, before each
	// start. It may wrap the Hooks that are set, but must still call them.
	Adjust func(id int32, cfg *node.Config)
	// Logger gets what the nodes log, with the node's id on each line. If it is nil, the logs are discarded.
	Logger *slog.Logger
}

// A Bed is a running cluster.
type Bed struct {
	cfg        Config
	store      meta.Memory
	background sync.WaitGroup  // the goroutines that close killed nodes and make delayed commits
	life       context.Context // ends with Close
	cancel     context.CancelFunc

	mu        sync.Mutex
	changed   chan struct{} // closed and replaced by update
	hosts     []*host
	links     map[route]link
	endpoints map[*endpoint]struct{}
}

// A host is a node's machine, with the state that outlasts a process. Bed.mu guards it.
type host struct {
	id        int32
	address   string   // with Sockets, "" until its first start
	listeners []string // all the addresses that it last advertised
	disk      *vfs.Memory
	process   *process      // nil while none runs
	freed     chan struct{} // closed once the last process has let go of the port

	paused, poweredOff, storeCut        bool
	syncDelay, storeLatency, clockAhead time.Duration
	hungOps                             []vfs.Kind
	commitDelays                        []time.Duration
	diskHook                            func(vfs.Op) error
}

// Start returns a cluster whose nodes all answer requests.
func Start(ctx context.Context, cfg Config) (*Bed, error) {
	if cfg.Nodes < 1 || cfg.OwnStore && cfg.Nodes > 1 {
		return nil, fmt.Errorf("cannot start %d nodes: it takes at least one, and only a single node has its own store", cfg.Nodes)
	}
	if cfg.Logger == nil {
		cfg.Logger = slog.New(slog.DiscardHandler)
	}
	b := &Bed{cfg: cfg, changed: make(chan struct{}), links: map[route]link{}, endpoints: map[*endpoint]struct{}{}}
	b.life, b.cancel = context.WithCancel(context.Background())
	for range cfg.Nodes {
		b.addHost()
	}
	if err := b.Restart(ctx, b.IDs()...); err != nil {
		b.Close()
		return nil, err
	}
	return b, nil
}

func (b *Bed) addHost() int32 {
	b.mu.Lock()
	defer b.mu.Unlock()
	h := &host{id: int32(len(b.hosts) + 1), disk: vfs.NewMemory()}
	if !b.cfg.Sockets {
		h.address = fmt.Sprintf("node%d.pawl.invalid:9092", h.id)
	}
	b.hosts = append(b.hosts, h)
	return h.id
}

// Add starts one more node, which is not among the voters.
func (b *Bed) Add(ctx context.Context) (id int32, err error) {
	if b.cfg.OwnStore {
		return 0, errors.New("no node can join one that has its own store")
	}
	id = b.addHost()
	return id, b.Restart(ctx, id)
}

// Close kills the nodes, and returns when their goroutines have ended.
func (b *Bed) Close() {
	b.update(func() {
		b.cancel()
		for _, h := range b.hosts {
			b.kill(h)
		}
	})
	b.background.Wait()
}

// host returns a node's host. The caller holds b.mu.
func (b *Bed) host(id int32) *host {
	if id < 1 || int(id) > len(b.hosts) {
		panic(fmt.Sprintf("there is no node %d: the nodes are 1 to %d", id, len(b.hosts)))
	}
	return b.hosts[id-1]
}

// update makes a change under b.mu, and wakes every goroutine that waits for a change.
func (b *Bed) update(change func()) {
	b.mu.Lock()
	defer b.mu.Unlock()
	change()
	close(b.changed)
	b.changed = make(chan struct{})
}

// await waits until ready, which is called under b.mu, returns true. It reports false if quit came first.
func (b *Bed) await(quit <-chan struct{}, ready func() bool) bool {
	for {
		b.mu.Lock()
		done, changed := ready(), b.changed
		b.mu.Unlock()
		if done {
			return true
		}
		select {
		case <-changed:
		case <-quit:
			return false
		}
	}
}

// read calls get on a node's host under b.mu.
func read[T any](b *Bed, id int32, get func(*host) T) T {
	b.mu.Lock()
	defer b.mu.Unlock()
	return get(b.host(id))
}

// IDs returns the ids of all nodes, running or not.
func (b *Bed) IDs() (ids []int32) {
	b.mu.Lock()
	defer b.mu.Unlock()
	for _, h := range b.hosts {
		ids = append(ids, h.id)
	}
	return ids
}

// Addr returns the address that a node advertises.
func (b *Bed) Addr(id int32) string { return read(b, id, func(h *host) string { return h.address }) }

// Addrs returns the addresses of all nodes, for a client's seed brokers.
func (b *Bed) Addrs() (addresses []string) {
	for _, id := range b.IDs() {
		addresses = append(addresses, b.Addr(id))
	}
	return addresses
}

// Node returns a node, or nil unless it is running. Connect to it through the Bed,
// and not by its own Dial.
func (b *Bed) Node(id int32) *node.Node {
	return read(b, id, func(h *host) *node.Node {
		if h.process == nil {
			return nil
		}
		return h.process.node
	})
}

// Disk returns a node's disk. A Kill, PowerCut or Wipe gives the node a new one. The Bed uses the disk's
// hook, so call SetDiskHook rather than SetHook.
func (b *Bed) Disk(id int32) *vfs.Memory {
	return read(b, id, func(h *host) *vfs.Memory { return h.disk })
}

// View returns the metadata of a running node that is neither paused nor cut off
// from the store, or nil if there is none. It may be a moment behind.
func (b *Bed) View() *meta.Cluster {
	b.mu.Lock()
	defer b.mu.Unlock()
	for _, h := range b.hosts {
		if h.process != nil && h.process.node != nil && !h.paused && !h.storeCut {
			return h.process.node.Cluster
		}
	}
	return nil
}
