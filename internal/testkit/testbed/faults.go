package testbed

import (
	"context"
	"slices"
	"time"

	"github.com/pawlmq/pawl/internal/concurrency/worker"
	"github.com/pawlmq/pawl/internal/storage/vfs"
)

// Pause freezes the nodes' network traffic, store connections and disk writes, so that their leases expire.
// Their timers keep running, which to other nodes looks the same as all of them firing on Resume.
func (b *Bed) Pause(ids ...int32) { b.setPaused(ids, true) }

// Resume ends a Pause.
func (b *Bed) Resume(ids ...int32) { b.setPaused(ids, false) }

func (b *Bed) setPaused(ids []int32, paused bool) {
	b.update(func() {
		for _, id := range ids {
			h := b.host(id)
			h.paused = paused && h.process != nil
			h.updateStoreCut()
		}
	})
}

// SetSyncDelay has each fsync of a file take this long. It outlasts a restart.
func (b *Bed) SetSyncDelay(id int32, delay time.Duration) {
	b.update(func() { b.host(id).syncDelay = delay })
}

// SetDiskHook is vfs.Memory.SetHook for the node's current and future disks. The hook does not see the
// operations of a node that has been killed.
func (b *Bed) SetDiskHook(id int32, hook func(vfs.Op) error) {
	b.update(func() { b.host(id).diskHook = hook })
}

// LeaveFree resizes a node's disk so that the given number of bytes is free.
func (b *Bed) LeaveFree(id int32, bytes int64) {
	b.update(func() {
		disk := b.host(id).disk
		total, usable, _ := disk.Space(DataDir) // a memory disk always knows
		disk.SetCapacity(total - usable + bytes)
	})
}

// HangDisk blocks these kinds of operation on a node's disk, until it is called again with other kinds or
// none. It outlasts a restart.
func (b *Bed) HangDisk(id int32, kinds ...vfs.Kind) {
	b.update(func() { b.host(id).hungOps = kinds })
}

func (p *process) beforeDisk(op vfs.Op) error {
	b, h := p.bed, p.host
	if op.Kind == vfs.OpSync {
		sleep(p.life, read(b, h.id, func(h *host) time.Duration { return h.syncDelay }))
	}
	var hook func(vfs.Op) error
	b.await(nil, func() bool {
		hook = h.diskHook
		if h.process != p {
			hook = nil
			return true
		}
		return (!h.paused || !op.Mutates()) && !slices.Contains(h.hungOps, op.Kind)
	})
	if hook == nil {
		return nil
	}
	return hook(op)
}

// sleep is worker.Sleep, but does not yield to other goroutines if there is no delay.
func sleep(ctx context.Context, d time.Duration) {
	if d > 0 {
		worker.Sleep(ctx, d)
	}
}

// MoveClock moves the nodes' wall clocks, either way. It outlasts a restart.
func (b *Bed) MoveClock(by time.Duration, ids ...int32) {
	b.update(func() {
		for _, id := range ids {
			b.host(id).clockAhead += by
		}
	})
}

// wallClock returns the time on a node's wall clock.
func (b *Bed) wallClock(id int32) time.Time {
	return time.Now().Round(0).Add(read(b, id, func(h *host) time.Duration { return h.clockAhead }))
}

// Isolate stalls all traffic between a node and the other nodes, the clients and the store.
func (b *Bed) Isolate(id int32) {
	for _, other := range append(b.IDs(), Clients) {
		if other != id {
			b.Partition(id, other, Stalled)
		}
	}
	b.SetStoreCut(id, true)
}

// Heal ends every cut, pause and hang, and the store's faults. It starts no node, and
// leaves latencies, slow fsyncs and clocks as they are.
func (b *Bed) Heal() {
	b.SetQuorum(true)
	b.update(func() {
		for route, l := range b.links {
			l.state = Open
			b.links[route] = l
		}
		for _, h := range b.hosts {
			h.paused, h.storeCut, h.commitDelays, h.hungOps = false, false, nil, nil
			h.updateStoreCut()
			if store := h.connection(); store != nil {
				store.LoseAnswers(0)
			}
		}
	})
}
