package etcd

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"
	"google.golang.org/grpc/metadata"

	"github.com/pawlmq/pawl/internal/cluster/meta"
	"github.com/pawlmq/pawl/internal/concurrency/worker"
)

const (
	// A watch that lags and delivers nothing for this long is replaced.
	stuckAfter = time.Second
	// eventDelay is how long Refresh waits for the watch before it asks etcd
	// whether there is anything to wait for.
	eventDelay   = 20 * time.Millisecond
	rewatchDelay = 100 * time.Millisecond
)

var errClusterGone = errors.New("the cluster's keys are gone from etcd: it was emptied, or is another one")

// A view tracks how much of etcd's history has been delivered to the watcher.
type view struct {
	// revisions holds each key's last revision. Only the goroutine that calls apply uses it.
	revisions map[string]int64
	apply     func(meta.Change)

	mu        sync.Mutex
	at        position
	advanced  chan struct{} // closed and replaced when at.revision changes
	stopWatch context.CancelFunc
}

type position struct {
	revision int64 // the last revision that apply has finished with
	keys     int64 // the number of keys at that revision
	identity int64 // the revision of meta.IdentityKey; 0 if there is none
	// current is the latest revision of etcd at which our keys are known to be the same as at revision. It is
	// higher than revision if only other applications' keys have changed since.
	current  int64
	applying bool
}

func (v *view) position() position {
	at, _ := v.observe()
	return at
}

func (v *view) observe() (position, <-chan struct{}) {
	v.mu.Lock()
	defer v.mu.Unlock()
	return v.at, v.advanced
}

func (v *view) update(change func(*position)) {
	v.mu.Lock()
	defer v.mu.Unlock()
	before := v.at.revision
	change(&v.at)
	if v.at.revision != before {
		close(v.advanced)
		v.advanced = make(chan struct{})
	}
}

// Watch implements meta.Store.
func (s *Store) Watch(apply func(meta.Change)) error {
	whole, err := s.read(s.life, "")
	if err != nil {
		return err
	}
	s.view.revisions, s.view.apply = map[string]int64{}, apply
	s.deliver(whole)
	s.running.Go(func() {
		for attempt := 0; ; attempt++ {
			s.watch(attempt)
			if !worker.Sleep(s.life, rewatchDelay) {
				return
			}
		}
	})
	s.running.Go(s.guardWatch)
	return nil
}

// deliver passes a change to the watcher. If the change shows that the cluster's keys were wiped, it fails the
// Store instead, because a node would take that for the deletion of every topic.
func (s *Store) deliver(change meta.Change) {
	v := &s.view
	_, identified := v.revisions[meta.IdentityKey]
	if identified && slices.ContainsFunc(change.Entries, func(e meta.Entry) bool { return e.Key == meta.IdentityKey }) {
		s.Fail(errClusterGone)
	}
	if s.life.Err() != nil {
		return
	}
	slices.SortFunc(change.Entries, func(a, b meta.Entry) int { return strings.Compare(a.Key, b.Key) })
	for _, entry := range change.Entries {
		v.revisions[entry.Key] = entry.Revision
		if entry.Value == nil {
			delete(v.revisions, entry.Key)
		}
	}
	v.update(func(at *position) { at.applying = true })
	v.apply(change)
	v.update(func(at *position) {
		*at = position{
			revision: change.Revision, keys: int64(len(v.revisions)), identity: v.revisions[meta.IdentityKey],
			current: max(at.current, change.Revision),
		}
	})
}

// watch delivers changes until etcd or guardWatch ends it.
func (s *Store) watch(attempt int) {
	// The client shares one stream among watches that have the same gRPC metadata. The attempt's number keeps a
	// new watch off a stream that is stuck.
	ctx := metadata.AppendToOutgoingContext(clientv3.WithRequireLeader(s.life), "pawl-watch", strconv.Itoa(attempt))
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	s.view.mu.Lock()
	seen := s.view.at.revision
	s.view.stopWatch = cancel
	s.view.mu.Unlock()
	// Starting at seen+1 could miss a deletion in the very revision that was compacted.
	for response := range s.client.Watch(ctx, s.cfg.Prefix, clientv3.WithPrefix(), clientv3.WithRev(seen)) {
		if response.CompactRevision != 0 {
			s.catchUp()
			return
		}
		// etcd never splits a revision over responses.
		for events := response.Events; len(events) > 0; {
			change := meta.Change{Revision: events[0].Kv.ModRevision}
			for ; len(events) > 0 && events[0].Kv.ModRevision == change.Revision; events = events[1:] {
				change.Entries = append(change.Entries, s.entry(events[0].Kv))
			}
			if change.Revision > seen {
				s.deliver(change)
				seen = change.Revision
			}
		}
	}
}

// catchUp delivers, as one change, all that differs from what the watcher has.
func (s *Store) catchUp() {
	seen := s.view.position().revision
	whole, err := s.read(s.life, "")
	if err != nil || !s.noEarlierThan(seen, whole.Revision) {
		return // the next watch finds the same compaction
	}
	change, present := meta.Change{Revision: whole.Revision}, map[string]bool{}
	for _, entry := range whole.Entries {
		present[entry.Key] = true
		if s.view.revisions[entry.Key] != entry.Revision {
			change.Entries = append(change.Entries, entry)
		}
	}
	for key := range s.view.revisions {
		if !present[key] {
			change.Entries = append(change.Entries, meta.Entry{Key: key, Revision: whole.Revision})
		}
	}
	s.deliver(change)
}

// noEarlierThan fails the Store, and reports false, if etcd's revision is below a revision already seen.
func (s *Store) noEarlierThan(seen, revision int64) bool {
	if revision < seen {
		s.Fail(fmt.Errorf("etcd has gone back from revision %d to %d: it was emptied, or restored from an older snapshot", seen, revision))
	}
	return revision >= seen
}

// guardWatch replaces a watch that delivers nothing although our keys have changed, as happens when its server
// has frozen.
func (s *Store) guardWatch() {
	for worker.Sleep(s.life, stuckAfter) {
		wanted, err := s.latest(s.life)
		if err != nil {
			continue
		}
		before := s.view.position()
		ctx, cancel := context.WithTimeout(s.life, stuckAfter)
		err = s.reach(ctx, wanted)
		cancel()
		s.view.mu.Lock()
		if at := s.view.at; err != nil && at.revision == before.revision && !at.applying && s.view.stopWatch != nil {
			s.cfg.Logger.Debug("the watch on etcd is silent, so a new one takes its place", "seen", at.revision, "latest", wanted)
			s.view.stopWatch()
		}
		s.view.mu.Unlock()
	}
}

// Refresh implements meta.Store.
func (s *Store) Refresh(ctx context.Context) error {
	ctx, cancel := context.WithTimeoutCause(ctx, requestTimeout+2*stuckAfter, meta.ErrUnavailable)
	defer cancel()
	wanted, err := s.latest(ctx)
	if err != nil {
		return err
	}
	return s.reach(ctx, wanted)
}

// latest returns etcd's revision, as agreed by a quorum.
func (s *Store) latest(ctx context.Context) (int64, error) {
	seen := s.view.position()
	var response *clientv3.GetResponse
	err := s.request(ctx, func(ctx context.Context) (err error) {
		response, err = s.client.Get(ctx, s.cfg.Prefix+meta.IdentityKey, clientv3.WithKeysOnly())
		return err
	})
	if err != nil {
		return 0, err
	}
	// A watch that has reconnected to a different etcd would not notice that the identity changed.
	if seen.identity != 0 && (len(response.Kvs) == 0 || response.Kvs[0].ModRevision != seen.identity) {
		s.Fail(errClusterGone)
	}
	if s.life.Err() != nil || !s.noEarlierThan(seen.revision, response.Header.Revision) {
		return 0, context.Cause(s.life)
	}
	return response.Header.Revision, nil
}

// reach returns once the watcher has seen every change to our keys up to the wanted revision.
func (s *Store) reach(ctx context.Context, wanted int64) error {
	for asked := int64(-1); ; {
		at, advanced := s.view.observe()
		if at.current >= wanted {
			return nil
		}
		// Ask once for each position: if a change was pending at this position, it still is.
		var overdue <-chan time.Time
		if asked != at.revision {
			overdue = time.After(eventDelay)
		}
		select {
		case <-advanced:
		case <-overdue:
			asked = at.revision
			if err := s.checkCurrent(ctx, at); err != nil {
				return err
			}
		case <-ctx.Done():
			return context.Cause(ctx)
		case <-s.life.Done():
			return context.Cause(s.life)
		}
	}
}

// checkCurrent advances position.current if none of our keys has changed. If no key has a newer revision then
// none was added, so an unchanged count shows that none was deleted. A watch's progress notifications would be
// cheaper, but in older releases of etcd they can overtake its events.
func (s *Store) checkCurrent(ctx context.Context, at position) error {
	return s.request(ctx, func(ctx context.Context) error {
		response, err := s.client.Txn(ctx).
			If(clientv3.Compare(clientv3.ModRevision(s.cfg.Prefix).WithPrefix(), "<", at.revision+1)).
			Then(clientv3.OpGet(s.cfg.Prefix, clientv3.WithPrefix(), clientv3.WithCountOnly())).Commit()
		if err == nil && response.Succeeded && response.Responses[0].GetResponseRange().Count == at.keys {
			s.view.update(func(at *position) { at.current = max(at.current, response.Header.Revision) })
		}
		return err
	})
}
