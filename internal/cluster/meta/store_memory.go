package meta

import (
	"context"
	"encoding/json"
	"errors"
	"io/fs"
	"maps"
	"slices"
	"sync"
	"time"
)

// memoryTimeout is how long a MemoryStore that is cut off keeps a caller waiting.
const memoryTimeout = 3 * time.Second

// Memory stands in for etcd among nodes of one process. The zero Memory is empty
// and ready to use.
type Memory struct {
	mu       sync.Mutex
	revision int64
	entries  map[string]Entry
	holders  map[string]*MemoryStore // of leased keys
	stores   map[*MemoryStore]struct{}
	down     bool
}

// A MemoryStore is one node's Store on a Memory, with the faults that a
// connection to etcd can have.
type MemoryStore struct {
	memory   *Memory
	leaseTTL time.Duration
	watching sync.WaitGroup

	// Guarded by memory.mu.
	changed     chan struct{} // closed and replaced when any of these changes
	unseen      []Change
	seen        int64 // the revision that apply has finished with
	cut, closed bool
	loseAnswers int
	expiry      *time.Timer // runs while the lease is not being renewed
}

// Connect returns a new Store whose lease outlasts its last renewal by leaseTTL.
func (m *Memory) Connect(leaseTTL time.Duration) *MemoryStore {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.entries == nil {
		m.entries, m.holders, m.stores = map[string]Entry{}, map[string]*MemoryStore{}, map[*MemoryStore]struct{}{}
	}
	s := &MemoryStore{memory: m, leaseTTL: leaseTTL, changed: make(chan struct{})}
	m.stores[s] = struct{}{}
	return s
}

// SetDown simulates the loss or return of etcd's quorum. Without a quorum nothing changes and no lease expires.
// When it returns, each lease gets its full TTL again, as in etcd.
func (m *Memory) SetDown(down bool) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.down = down
	for s := range m.stores {
		s.updateExpiry()
	}
}

func (m *Memory) commit(txn Txn, holder *MemoryStore) int64 {
	change := planChange(m.entries, m.revision+1, txn)
	if len(change.Entries) == 0 {
		return m.revision
	}
	m.revision = change.Revision
	for _, entry := range change.Entries {
		setOrDelete(m.entries, entry.Key, entry, entry)
		delete(m.holders, entry.Key)
		if entry.Leased {
			m.holders[entry.Key] = holder
		}
	}
	for s := range m.stores {
		if !s.closed && s.unseen != nil {
			s.unseen = append(s.unseen, change)
			s.signal()
		}
	}
	return m.revision
}

func (s *MemoryStore) signal() {
	close(s.changed)
	s.changed = make(chan struct{})
}

// updateExpiry starts the lease's expiry timer if the lease is no longer being renewed, and stops it otherwise.
func (s *MemoryStore) updateExpiry() {
	s.signal()
	renewed := !s.cut && !s.closed || s.memory.down
	if renewed && s.expiry != nil {
		s.expiry.Stop()
		s.expiry = nil
	} else if !renewed && s.expiry == nil {
		var expiry *time.Timer
		expiry = time.AfterFunc(s.leaseTTL, func() {
			s.memory.mu.Lock()
			defer s.memory.mu.Unlock()
			if s.expiry == expiry {
				s.revoke()
			}
		})
		s.expiry = expiry
	}
}

func (s *MemoryStore) revoke() {
	m := s.memory
	txn := Txn{Put: map[string]json.RawMessage{}}
	for key, holder := range m.holders {
		if holder == s {
			txn.Put[key] = nil
		}
	}
	m.commit(txn, nil)
	if s.closed {
		delete(m.stores, s)
	}
}

// Revoke ends the lease now.
func (s *MemoryStore) Revoke() {
	s.memory.mu.Lock()
	defer s.memory.mu.Unlock()
	s.revoke()
}

// SetCut cuts the store off from the others, or joins it to them again.
func (s *MemoryStore) SetCut(cut bool) {
	s.memory.mu.Lock()
	defer s.memory.mu.Unlock()
	s.cut = cut
	s.updateExpiry()
}

// LoseAnswers makes the next count commits take effect but return an error.
func (s *MemoryStore) LoseAnswers(count int) {
	s.memory.mu.Lock()
	defer s.memory.mu.Unlock()
	s.loseAnswers = count
}

// await waits until the store can be reached and ready returns true. The caller holds memory.mu, which is
// released while waiting.
func (s *MemoryStore) await(ctx context.Context, ready func() bool) error {
	for !s.closed && (s.cut || s.memory.down || !ready()) {
		changed := s.changed
		s.memory.mu.Unlock()
		select {
		case <-changed:
		case <-ctx.Done():
		}
		s.memory.mu.Lock()
		if ctx.Err() != nil {
			return context.Cause(ctx)
		}
	}
	if s.closed {
		return fs.ErrClosed
	}
	return nil
}

func always() bool { return true }

// Watch implements Store.
func (s *MemoryStore) Watch(apply func(Change)) error {
	m := s.memory
	ctx, cancel := context.WithTimeoutCause(context.Background(), memoryTimeout, ErrUnavailable)
	defer cancel()
	m.mu.Lock()
	if err := s.await(ctx, always); err != nil {
		m.mu.Unlock()
		return err
	}
	whole := Change{Revision: m.revision, Entries: slices.SortedFunc(maps.Values(m.entries), byKey)}
	s.unseen, s.seen = []Change{}, m.revision
	m.mu.Unlock()
	apply(whole)
	s.watching.Go(func() {
		m.mu.Lock()
		defer m.mu.Unlock()
		for s.await(context.Background(), func() bool { return len(s.unseen) > 0 }) == nil {
			change := s.unseen[0]
			s.unseen = s.unseen[1:]
			m.mu.Unlock()
			apply(change)
			m.mu.Lock()
			s.seen = change.Revision
			s.signal()
		}
	})
	return nil
}

// Commit implements Store.
func (s *MemoryStore) Commit(ctx context.Context, txn Txn) (int64, error) {
	if err := txn.CheckLimits(); err != nil {
		return 0, err
	}
	ctx, cancel := context.WithTimeoutCause(ctx, memoryTimeout, ErrUnavailable)
	defer cancel()
	m := s.memory
	m.mu.Lock()
	defer m.mu.Unlock()
	if err := s.await(ctx, always); err != nil {
		return 0, err
	}
	if !holds(txn.Expect, m.entries) {
		return 0, ErrConflict
	}
	revision := m.commit(txn, s)
	if s.loseAnswers > 0 {
		s.loseAnswers--
		return 0, errors.Join(ErrUnavailable, errors.New("its answer was lost"))
	}
	return revision, nil
}

// Read implements Store.
func (s *MemoryStore) Read(ctx context.Context, prefix string) ([]Entry, error) {
	ctx, cancel := context.WithTimeoutCause(ctx, memoryTimeout, ErrUnavailable)
	defer cancel()
	s.memory.mu.Lock()
	defer s.memory.mu.Unlock()
	if err := s.await(ctx, always); err != nil {
		return nil, err
	}
	return entriesUnder(s.memory.entries, prefix), nil
}

// Refresh implements Store.
func (s *MemoryStore) Refresh(ctx context.Context) error {
	ctx, cancel := context.WithTimeoutCause(ctx, memoryTimeout, ErrUnavailable)
	defer cancel()
	s.memory.mu.Lock()
	defer s.memory.mu.Unlock()
	wanted := s.memory.revision
	return s.await(ctx, func() bool { return s.seen >= wanted })
}

// Shared implements Store.
func (s *MemoryStore) Shared() bool { return true }

// Close implements Store.
func (s *MemoryStore) Close() error {
	defer s.watching.Wait()
	m := s.memory
	m.mu.Lock()
	defer m.mu.Unlock()
	s.closed = true
	if slices.Contains(slices.Collect(maps.Values(m.holders)), s) {
		s.updateExpiry()
		return nil
	}
	if s.expiry != nil {
		s.expiry.Stop()
	}
	s.signal()
	delete(m.stores, s)
	return nil
}
