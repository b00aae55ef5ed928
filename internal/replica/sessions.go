package replica

import (
	"cmp"
	"math"
	"math/rand/v2"
	"slices"
	"sync"
	"time"

	"github.com/twmb/franz-go/pkg/kerr"

	"github.com/pawlmq/pawl/internal/protocol/errcode"
)

const (
	// The session epochs of the two kinds of full fetch.
	newSessionEpoch = 0
	noSessionEpoch  = -1

	// evictableAfter is how long a session must have been unused to lose its
	// place, or have existed to lose it to a larger one. It is Kafka's.
	evictableAfter = 2 * time.Minute
	// maxSessionCursors bounds the partitions of all sessions together.
	maxSessionCursors = 500_000
)

func nextEpoch(epoch int32) int32 {
	if epoch == math.MaxInt32 {
		return 1
	}
	return epoch + 1
}

// sessions is the bounded cache of fetch sessions. A consumer that gets no
// place, or loses it, carries on with full fetches. Each node of the cluster has
// one place that is its own.
type sessions struct {
	mu      sync.Mutex
	byID    map[int32]*session
	cursors int
}

// sessionUse is what eviction goes by.
type sessionUse struct {
	created, lastUsed time.Time
	size              int
	ofNode            bool
}

// openSession remembers a full fetch and its answer. It returns the session's
// id, or 0 if there is no room.
func (m *Manager) openSession(cursors []*cursor, answers []Fetched, req *FetchRequest) int32 {
	// The cache is bounded by its number of cursors, so each must be small.
	if slices.ContainsFunc(cursors, (*cursor).tooLongToKeep) {
		return 0
	}
	now := time.Now()
	_, isNode := m.Cluster.Node(req.Replica)
	s := &session{
		byID: req.ByID, follower: req.Replica, committedOnly: req.CommittedOnly,
		epoch: nextEpoch(newSessionEpoch), sessionUse: sessionUse{now, now, len(cursors), isNode},
	}
	var evicted []*session
	defer func() { m.untie(evicted...) }()

	cache := &m.sessions
	cache.mu.Lock()
	defer cache.mu.Unlock()
	if isNode {
		for _, old := range cache.byID {
			if old.follower == req.Replica {
				evicted = append(evicted, cache.remove(old.id))
			}
		}
	}
	for !isNode && (len(cache.byID) >= m.Settings.Broker().FetchSessionSlots || cache.cursors+s.size > maxSessionCursors) {
		victim := cache.victim(s.size, now)
		if victim == nil {
			return 0
		}
		evicted = append(evicted, cache.remove(victim.id))
	}
	s.cursors = make(map[PartitionRef]*cursor, len(cursors))
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, c := range cursors {
		s.add(c)
	}
	for i, c := range cursors {
		s.settle(c, &answers[i])
	}
	for s.id == 0 || cache.byID[s.id] != nil {
		s.id = rand.Int32()
	}
	cache.byID[s.id] = s
	cache.cursors += s.size
	return s.id
}

// victim returns the session that should make way for one of this size, if any.
func (cache *sessions) victim(size int, now time.Time) *session {
	var stalest, smallest *session
	staleBefore := now.Add(-evictableAfter)
	for _, s := range cache.byID {
		if s.ofNode && !s.lastUsed.Before(staleBefore) {
			continue
		}
		if s.lastUsed.Before(staleBefore) && (stalest == nil || s.lastUsed.Before(stalest.lastUsed)) {
			stalest = s
		}
		if s.size < size && s.created.Before(staleBefore) {
			smallest, size = s, s.size
		}
	}
	return cmp.Or(stalest, smallest)
}

// remove returns the session, if there is one, for the caller to untie.
func (cache *sessions) remove(id int32) *session {
	s := cache.byID[id]
	if s != nil {
		delete(cache.byID, id)
		cache.cursors -= s.size
	}
	return s
}

// untie frees removed sessions from their partitions and their parked fetch.
func (m *Manager) untie(removed ...*session) {
	for _, s := range removed {
		if s != nil {
			s.mu.Lock()
			s.close()
			s.mu.Unlock()
			m.fetches.Notify(&s.fetchKey)
		}
	}
}

// closeSession ends the session that req names, if that is the asker's to end.
func (m *Manager) closeSession(req *FetchRequest) {
	if req.SessionID == 0 {
		return
	}
	var s *session
	m.sessions.mu.Lock()
	if named := m.sessions.byID[req.SessionID]; named != nil && named.follower == req.Replica {
		s = m.sessions.remove(named.id)
	}
	m.sessions.mu.Unlock()
	m.untie(s)
}

var errNoSession = errcode.Errorf(kerr.FetchSessionIDNotFound, "there is no such fetch session")

// continueSession applies an incremental fetch to its session. It returns no
// session and no error if the request left it empty.
func (m *Manager) continueSession(req *FetchRequest) (*session, error) {
	if slices.ContainsFunc(req.Partitions, FetchPartition.tooLongToKeep) {
		m.closeSession(req)
	}
	cache := &m.sessions
	cache.mu.Lock()
	s := cache.byID[req.SessionID]
	cache.mu.Unlock()
	if s == nil {
		return nil, errNoSession
	}
	size, err := s.update(m, req)
	if err != nil {
		return nil, err
	}

	cache.mu.Lock()
	if cache.byID[s.id] == s {
		cache.cursors += size - s.size
		s.size, s.lastUsed = size, time.Now()
	}
	overfull := len(req.Partitions) > 0 && (s.size > maxSessionCursors || !s.ofNode && cache.cursors > maxSessionCursors)
	cache.mu.Unlock()
	if overfull {
		err = errNoSession
	}
	if size == 0 || overfull {
		m.closeSession(req)
		return nil, err
	}
	return s, nil
}
