package fetch

import (
	"cmp"
	"math"
	"math/rand/v2"
	"slices"
	"sync"
	"time"

	"github.com/twmb/franz-go/pkg/kerr"

	"github.com/pawlmq/pawl/internal/cluster/meta"
	"github.com/pawlmq/pawl/internal/protocol/errcode"
	"github.com/pawlmq/pawl/internal/replica/partition"
)

// The session epochs of the two kinds of full fetch.
const (
	NewSessionEpoch = 0
	NoSessionEpoch  = -1
)

const (
	// evictableAfter is how long a session must have been unused to be evicted,
	// or have existed to be evicted by a larger one. It is Kafka's.
	evictableAfter = 2 * time.Minute
	// maxSessionCursors bounds the partitions of all sessions together.
	maxSessionCursors = 500_000
)

// NextSessionEpoch returns the epoch of the request after one of this epoch.
func NextSessionEpoch(epoch int32) int32 {
	if epoch == math.MaxInt32 {
		return 1
	}
	return epoch + 1
}

// tooLongToKeep bounds a session's memory. A name that is only somewhat too long for a topic is
// kept, and gets its own error on each fetch, as in Kafka.
func tooLongToKeep(ref partition.Ref) bool { return len(ref.Topic) > 2*meta.MaxTopicNameBytes }

// sessionCache is the bounded cache of fetch sessions. A consumer that gets no slot, or loses
// it, carries on with full fetches. Each node of the cluster has one slot of its own.
type sessionCache struct {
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
func (s *Server) openSession(f *Fetch, answers []Fetched) int32 {
	cursors, req := f.cursors, &f.req
	// The cache is bounded by its number of cursors, so each must be small.
	if slices.ContainsFunc(cursors, func(c *cursor) bool { return tooLongToKeep(c.Ref) }) {
		return 0
	}
	now := time.Now()
	_, isNode := s.cfg.Cluster.Node(req.Replica)
	sess := &session{
		byID: req.ByID, replica: req.Replica, inbox: inbox{reader: f.reader}, committedOnly: req.CommittedOnly,
		epoch: NextSessionEpoch(NewSessionEpoch), sessionUse: sessionUse{now, now, len(cursors), isNode},
	}
	var evicted []*session
	defer func() { s.release(evicted...) }()

	cache := &s.sessions
	cache.mu.Lock()
	defer cache.mu.Unlock()
	if isNode {
		for _, old := range cache.byID {
			if old.replica == req.Replica {
				evicted = append(evicted, cache.remove(old.id))
			}
		}
	}
	for !isNode && (len(cache.byID) >= s.cfg.Settings.Broker().FetchSessionSlots || cache.cursors+sess.size > maxSessionCursors) {
		victim := cache.victim(sess.size, now)
		if victim == nil {
			return 0
		}
		evicted = append(evicted, cache.remove(victim.id))
	}
	sess.cursors = make(map[partition.Ref]*cursor, len(cursors))
	sess.mu.Lock()
	defer sess.mu.Unlock()
	for _, c := range cursors {
		sess.add(c)
	}
	for i, c := range cursors {
		sess.noteAnswer(c, &answers[i])
	}
	for sess.id == 0 || cache.byID[sess.id] != nil {
		sess.id = rand.Int32()
	}
	cache.byID[sess.id] = sess
	cache.cursors += sess.size
	return sess.id
}

// victim returns the session that should make way for one of this size, if any.
func (cache *sessionCache) victim(size int, now time.Time) *session {
	var stalest, smallest *session
	staleBefore := now.Add(-evictableAfter)
	for _, sess := range cache.byID {
		if sess.ofNode && !sess.lastUsed.Before(staleBefore) {
			continue
		}
		if sess.lastUsed.Before(staleBefore) && (stalest == nil || sess.lastUsed.Before(stalest.lastUsed)) {
			stalest = sess
		}
		if sess.size < size && sess.created.Before(staleBefore) {
			smallest, size = sess, sess.size
		}
	}
	return cmp.Or(stalest, smallest)
}

// remove returns the session, if there is one, for the caller to release.
func (cache *sessionCache) remove(id int32) *session {
	sess := cache.byID[id]
	if sess != nil {
		delete(cache.byID, id)
		cache.cursors -= sess.size
	}
	return sess
}

// release frees removed sessions from their partitions and their parked fetch.
func (s *Server) release(removed ...*session) {
	for _, sess := range removed {
		if sess != nil {
			sess.mu.Lock()
			sess.close()
			sess.mu.Unlock()
			s.parked.Notify(&sess.inbox.key)
		}
	}
}

// closeSession ends the session that req names, if it belongs to the same reader.
func (s *Server) closeSession(req *Request) {
	if req.SessionID == 0 {
		return
	}
	var sess *session
	s.sessions.mu.Lock()
	if named := s.sessions.byID[req.SessionID]; named != nil && named.replica == req.Replica {
		sess = s.sessions.remove(named.id)
	}
	s.sessions.mu.Unlock()
	s.release(sess)
}

var errNoSession = errcode.Errorf(kerr.FetchSessionIDNotFound, "there is no such fetch session")

// continueSession applies an incremental fetch to its session. It returns no
// session and no error if the request left it empty.
func (s *Server) continueSession(req *Request) (*session, error) {
	if slices.ContainsFunc(req.Partitions, func(w Wanted) bool { return tooLongToKeep(w.Ref) }) {
		s.closeSession(req)
	}
	cache := &s.sessions
	cache.mu.Lock()
	sess := cache.byID[req.SessionID]
	cache.mu.Unlock()
	if sess == nil {
		return nil, errNoSession
	}
	size, err := sess.update(s, req)
	if err != nil {
		return nil, err
	}

	cache.mu.Lock()
	if cache.byID[sess.id] == sess {
		cache.cursors += size - sess.size
		sess.size, sess.lastUsed = size, time.Now()
	}
	overfull := len(req.Partitions) > 0 && (sess.size > maxSessionCursors || !sess.ofNode && cache.cursors > maxSessionCursors)
	cache.mu.Unlock()
	if overfull {
		err = errNoSession
	}
	if size == 0 || overfull {
		s.closeSession(req)
		return nil, err
	}
	return sess, nil
}
