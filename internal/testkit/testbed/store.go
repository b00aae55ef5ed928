package testbed

import (
	"context"
	"time"

	"github.com/pawlmq/pawl/internal/cluster/meta"
	"github.com/pawlmq/pawl/internal/node"
)

// SetQuorum sets whether the metadata store has a quorum.
func (b *Bed) SetQuorum(quorum bool) { b.store.SetDown(!quorum) }

// SetStoreCut cuts a node off from the store, or ends that. It outlasts a restart.
func (b *Bed) SetStoreCut(id int32, cut bool) {
	b.update(func() {
		h := b.host(id)
		h.storeCut = cut
		h.updateStoreCut()
	})
}

// SetStoreLatency delays each of a node's commits, and each change on its way to
// the node. It outlasts a restart.
func (b *Bed) SetStoreLatency(id int32, latency time.Duration) {
	b.update(func() { b.host(id).storeLatency = latency })
}

// RevokeLease ends a running node's lease now.
func (b *Bed) RevokeLease(id int32) {
	if store := read(b, id, (*host).connection); store != nil {
		store.Revoke()
	}
}

// LoseAnswers makes a running node's next count commits take effect, but return an error.
func (b *Bed) LoseAnswers(id int32, count int) {
	if store := read(b, id, (*host).connection); store != nil {
		store.LoseAnswers(count)
	}
}

// DelayCommits makes a node's next commits return an error at once, but reach the store later, each after one
// of the delays. They do so even if the node has died, unless they need its lease.
func (b *Bed) DelayCommits(id int32, delays ...time.Duration) {
	b.update(func() { b.host(id).commitDelays = delays })
}

func (h *host) connection() *meta.MemoryStore {
	if h.process == nil {
		return nil
	}
	return h.process.store
}

func (h *host) updateStoreCut() {
	if store := h.connection(); store != nil {
		store.SetCut(h.storeCut || h.paused)
	}
}

func (p *process) openStore(_ context.Context, n *node.Node) (meta.Store, error) {
	p.bed.mu.Lock()
	defer p.bed.mu.Unlock()
	if p.life.Err() != nil {
		return nil, errKilled
	}
	p.store = p.bed.store.Connect(n.Settings.Broker().Cluster.SessionTimeout)
	p.host.updateStoreCut()
	return delayedStore{p.store, p}, nil
}

// A delayedStore is a process's connection to the metadata store, with latency added.
type delayedStore struct {
	*meta.MemoryStore
	process *process
}

func (s delayedStore) travel() {
	p := s.process
	sleep(p.life, read(p.bed, p.host.id, func(h *host) time.Duration { return h.storeLatency }))
}

func (s delayedStore) Watch(apply func(meta.Change)) error {
	return s.MemoryStore.Watch(func(change meta.Change) {
		s.travel()
		apply(change)
	})
}

func (s delayedStore) Commit(ctx context.Context, txn meta.Txn) (int64, error) {
	s.travel()
	if s.commitLater(txn) {
		return 0, meta.ErrUnavailable
	}
	return s.MemoryStore.Commit(ctx, txn)
}

// commitLater reports whether DelayCommits applies to txn, and if so commits it in the background.
func (s delayedStore) commitLater(txn meta.Txn) bool {
	b, h := s.process.bed, s.process.host
	b.mu.Lock()
	defer b.mu.Unlock()
	if len(h.commitDelays) == 0 || h.process != s.process || h.paused || h.storeCut {
		return false
	}
	delay := h.commitDelays[0]
	h.commitDelays = h.commitDelays[1:]
	b.background.Go(func() {
		sleep(b.life, delay)
		store := s.MemoryStore
		if len(txn.Leased) == 0 {
			store = b.store.Connect(0)
			defer func() { _ = store.Close() }() // it holds nothing
		}
		_, _ = store.Commit(b.life, txn) // nobody waits for the answer
	})
	return true
}
