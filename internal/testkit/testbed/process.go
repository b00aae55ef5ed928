package testbed

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"net"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/pawlmq/pawl/internal/cluster/meta"
	"github.com/pawlmq/pawl/internal/concurrency/iolock"
	"github.com/pawlmq/pawl/internal/node"
	"github.com/pawlmq/pawl/internal/storage/vfs"
)

var errKilled = errors.New("the node was killed")

// A process is one run of a node.
type process struct {
	bed  *Bed
	host *host
	// life ends when the process is killed or stopped. Nothing that the node does afterwards has any effect.
	life    context.Context
	cancel  context.CancelFunc
	started chan struct{} // closed when node.Start has returned
	freed   chan struct{} // closed when the node has been closed
	closing iolock.Mutex  // held during close

	// dialing is held while a connection is made, so that accept can read from caller who is connecting.
	dialing sync.Mutex

	// Guarded by Bed.mu.
	node   *node.Node
	store  *meta.MemoryStore
	caller int32
}

// each calls f for all the ids at once.
func each(ids []int32, f func(id int32) error) error {
	errs := make([]error, len(ids))
	var calls sync.WaitGroup
	for i, id := range ids {
		calls.Go(func() { errs[i] = f(id) })
	}
	calls.Wait()
	return errors.Join(errs...)
}

// Restart starts the nodes, all at once, each on the disk that it has. Any that is
// running is stopped first.
func (b *Bed) Restart(ctx context.Context, ids ...int32) error {
	if err := b.Stop(ids...); err != nil {
		return err
	}
	return each(ids, func(id int32) error {
		if err := b.start(ctx, id); err != nil {
			return fmt.Errorf("starting node %d: %w", id, err)
		}
		return nil
	})
}

func (b *Bed) start(ctx context.Context, id int32) (err error) {
	p := &process{bed: b, started: make(chan struct{}), freed: make(chan struct{}), closing: iolock.New(), caller: outsider}
	p.life, p.cancel = context.WithCancel(context.Background())
	var cfg node.Config
	var lastFreed chan struct{}
	b.update(func() {
		if p.host = b.host(id); b.life.Err() != nil || p.host.process != nil {
			err = errors.New("it is being started already, or the cluster is closed")
			return
		}
		lastFreed = p.host.freed
		p.host.process, p.host.freed, p.host.poweredOff = p, p.freed, false
		p.host.disk.SetHook(p.beforeDisk)
		cfg = p.config()
	})
	if err != nil {
		p.cancel()
		return err
	}
	defer close(p.started)
	if b.cfg.Sockets && lastFreed != nil {
		<-lastFreed
	}
	if b.cfg.Adjust != nil {
		b.cfg.Adjust(id, &cfg)
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(p.life, cancel)()
	n, err := node.Start(ctx, cfg)
	b.update(func() {
		p.node = n
		switch {
		case p.life.Err() != nil:
			err = errKilled
		case err != nil:
			b.kill(p.host)
		default:
			p.host.address, p.host.listeners = n.Addr(), nil
			for _, listener := range n.Listeners() {
				p.host.listeners = append(p.host.listeners, listener.Addr)
			}
		}
	})
	return err
}

// config returns the node's Config. The caller holds Bed.mu.
func (p *process) config() node.Config {
	b, h := p.bed, p.host
	cfg := node.Config{
		FS: h.disk, DataDir: DataDir, Settings: map[string]string{"node.id": strconv.Itoa(int(h.id))},
		Logger: slog.New(lifetimeHandler{b.cfg.Logger.Handler(), p.life}).With("at", h.id),
	}
	maps.Copy(cfg.Settings, b.cfg.Settings)
	if b.cfg.Sockets {
		cfg.Listen = cmp.Or(h.address, "127.0.0.1:0")
	} else {
		cfg.Advertise = h.address
	}
	cfg.DialNode = func(ctx context.Context, address string) (net.Conn, error) { return b.dial(ctx, p, address) }
	cfg.WrapSocket = p.accept
	cfg.WallClock = func() time.Time { return b.wallClock(h.id) }
	if !b.cfg.OwnStore {
		cfg.OpenStore = p.openStore
		for _, voter := range b.hosts[:b.cfg.Nodes] {
			cfg.Voters = append(cfg.Voters, voter.id)
		}
	}
	return cfg
}

// Stop stops the nodes cleanly, all at once, after resuming any that are paused. A node that is still
// starting is killed.
func (b *Bed) Stop(ids ...int32) error {
	b.Resume(ids...)
	return each(ids, func(id int32) (err error) {
		var p *process
		b.update(func() {
			if h := b.host(id); h.process != nil && h.process.node == nil {
				b.crash(h)
			} else {
				p = h.process
			}
		})
		if p == nil {
			return nil
		}
		if err = p.close(); err != nil {
			err = fmt.Errorf("stopping node %d: %w", id, err)
		}
		b.update(func() {
			if p.host.process == p {
				b.kill(p.host)
			} else {
				err = nil // the node was killed meanwhile, so the error is expected
			}
		})
		return err
	})
}

// close closes the node. Concurrent callers wait on an I/O lock, because a second caller would otherwise wait
// for a mutex within the node, and so stop a synctest bubble's clock.
func (p *process) close() error {
	p.closing.Lock()
	defer p.closing.Unlock()
	return p.node.Close()
}

// Kill does to the nodes, at one instant, what kill -9 does: their connections
// close, their leases run out, and their disks keep everything, synced or not.
func (b *Bed) Kill(ids ...int32) {
	b.update(func() {
		for _, id := range ids {
			b.crash(b.host(id))
		}
	})
}

func (b *Bed) crash(h *host) {
	if b.kill(h) {
		h.disk = h.disk.Kill()
	}
}

// PowerCut cuts the nodes' power at one instant, whether they are running or not. Until a restart they send
// nothing, so their connections hang rather than close. Each disk keeps what was synced and a part of the
// rest, chosen by seed.
func (b *Bed) PowerCut(seed uint64, ids ...int32) {
	b.update(func() {
		for _, id := range ids {
			h := b.host(id)
			b.kill(h)
			h.disk, h.poweredOff = h.disk.PowerCut(seed+uint64(id)<<32), true
		}
	})
}

// Wipe kills a node if it runs, and gives it an empty disk.
func (b *Bed) Wipe(id int32) {
	b.update(func() {
		h := b.host(id)
		b.kill(h)
		h.disk = vfs.NewMemory()
	})
}

// kill disconnects a host's process from everything, and closes the node in the background. The caller may
// then replace the host's disk. It is called within update.
func (b *Bed) kill(h *host) (wasRunning bool) {
	p := h.process
	if p == nil {
		return false
	}
	p.cancel()
	store := p.store
	if store != nil {
		store.SetCut(true)
	}
	h.process, h.paused = nil, false
	b.sever(func(e *endpoint) bool { return e.owner == p })
	b.background.Go(func() {
		defer close(p.freed)
		if store != nil {
			_ = store.Close() // so that the node does not wait for it
		}
		<-p.started
		if p.node != nil {
			_ = p.close() // a killed node's errors do not matter
		}
	})
	return true
}

// A lifetimeHandler drops what a process logs after it was killed, except for reports of a panic.
type lifetimeHandler struct {
	slog.Handler
	life context.Context
}

func (h lifetimeHandler) Handle(ctx context.Context, record slog.Record) error {
	wanted := h.life.Err() == nil
	record.Attrs(func(attr slog.Attr) bool {
		wanted = wanted || strings.Contains(attr.Value.String(), "internal error")
		return !wanted
	})
	if !wanted {
		return nil
	}
	return h.Handler.Handle(ctx, record)
}

func (h lifetimeHandler) WithAttrs(attrs []slog.Attr) slog.Handler {
	return lifetimeHandler{h.Handler.WithAttrs(attrs), h.life}
}

func (h lifetimeHandler) WithGroup(name string) slog.Handler {
	return lifetimeHandler{h.Handler.WithGroup(name), h.life}
}
