package replica

import (
	"cmp"
	"slices"
	"sync"

	"github.com/twmb/franz-go/pkg/kerr"

	"github.com/pawlmq/pawl/internal/protocol/errcode"
)

// A session remembers a consumer's partitions between fetches (KIP-227). A
// cursor with nothing to report rests until its partition changes, so a
// fetch costs nothing for idle partitions, however many there are.
type session struct {
	id       int32
	byID     bool
	follower int32 // whose it is, or NoReplica
	fetchKey fetchKey

	sessionUse // guarded by sessions.mu

	mu       sync.Mutex
	epoch    int32 // that the next request must have
	closed   bool
	cursors  map[PartitionRef]*cursor
	active   []*cursor // those that do not rest, and some that were forgotten
	nextRank uint64
	// committedOnly is the isolation under which the cursors went to rest.
	committedOnly bool

	// A partition wakes cursors through the inbox, so it never waits for a read.
	inboxMu sync.Mutex
	inbox   []*cursor
}

// sessionState is the part of a cursor that only a session uses.
type sessionState struct {
	session   *session
	rank      uint64 // the lowest is read first
	active    bool
	forgotten bool
	inInbox   bool // guarded by session.inboxMu
	// What the consumer was last told.
	highWatermark, logStartOffset int64
}

func (s *session) add(c *cursor) {
	c.sessionState = sessionState{session: s, highWatermark: -1, logStartOffset: -1}
	s.cursors[c.PartitionRef] = c
	s.moveToBack(c)
}

func (s *session) moveToBack(c *cursor) {
	c.rank = s.nextRank
	s.nextRank++
}

func (s *session) activate(c *cursor) {
	if !c.active {
		c.active, s.active = true, append(s.active, c)
	}
}

// update applies an incremental request, and returns the session's new size.
func (s *session) update(m *Manager, req *FetchRequest) (int, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	switch {
	case s.closed || req.Replica != s.follower:
		return 0, errNoSession
	case req.SessionEpoch != s.epoch:
		return 0, errcode.Errorf(kerr.InvalidFetchSessionEpoch, "the session is at epoch %d, not %d", s.epoch, req.SessionEpoch)
	case req.ByID != s.byID:
		return 0, errcode.Errorf(kerr.FetchSessionTopicIDError, "a session cannot change between topic names and ids")
	}
	s.epoch = nextEpoch(s.epoch)
	if req.CommittedOnly != s.committedOnly {
		s.committedOnly = req.CommittedOnly
		for _, c := range s.cursors {
			s.activate(c)
		}
	}
	for _, wanted := range req.Partitions {
		c := s.cursors[wanted.PartitionRef]
		if c == nil {
			c = &cursor{FetchPartition: wanted}
			s.add(c)
		}
		c.FetchPartition, c.located, c.heard = wanted, false, false
		s.activate(c)
	}
	for _, ref := range req.Forgotten {
		if ref.tooLongToKeep() {
			continue // not worth hashing
		}
		if c := s.cursors[ref]; c != nil {
			c.stopListening()
			c.forgotten = true
			delete(s.cursors, ref)
		}
	}
	for _, c := range s.awake() {
		_ = c.resolve(m, s.byID) // the read reports it
	}
	return len(s.cursors), nil
}

// wake is called by a partition to which c listened.
func (s *session) wake(c *cursor) {
	s.inboxMu.Lock()
	defer s.inboxMu.Unlock()
	if !c.inInbox {
		c.inInbox, s.inbox = true, append(s.inbox, c)
	}
}

// awake returns the cursors that may have something to report, in turn order.
func (s *session) awake() []*cursor {
	s.inboxMu.Lock()
	for _, c := range s.inbox {
		c.inInbox = false
		s.activate(c)
	}
	clear(s.inbox)
	s.inbox = s.inbox[:0]
	s.inboxMu.Unlock()

	s.active = slices.DeleteFunc(s.active, func(c *cursor) bool { return c.forgotten })
	slices.SortFunc(s.active, func(a, b *cursor) int { return cmp.Compare(a.rank, b.rank) })
	return s.active
}

// anyResolved reports whether the session names a partition that exists.
func (s *session) anyResolved() bool {
	active := s.awake()
	return len(active) < len(s.cursors) || slices.ContainsFunc(active, func(c *cursor) bool { return c.partition != nil })
}

func (s *session) read(r *reader) FetchResult {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.epoch != nextEpoch(r.req.SessionEpoch) {
		return FetchResult{SessionID: s.id, Err: errcode.Errorf(kerr.InvalidFetchSessionEpoch, "a later fetch overtook this one")}
	}
	result := FetchResult{SessionID: s.id}
	cursors := s.awake()
	s.active = s.active[:0] // settle puts back at most one for each that is read
	for _, c := range cursors {
		f := r.read(c)
		if f.Err != nil || f.Diverged != nil || f.Len() > 0 || f.HighWatermark != c.highWatermark ||
			f.LogStartOffset != c.logStartOffset {
			result.Partitions = append(result.Partitions, f)
		} else {
			f.Span.Release()
		}
		if f.Len() > 0 {
			// The byte limit must not always fall on the same partitions.
			s.moveToBack(c)
		}
		s.settle(c, &f)
	}
	return result
}

// settle notes what c's consumer now knows, and lets c rest if that is all.
func (s *session) settle(c *cursor, f *Fetched) {
	c.highWatermark, c.logStartOffset = f.HighWatermark, f.LogStartOffset
	c.active = false
	if s.closed || f.Err != nil || f.Diverged != nil || !f.atEnd || c.listen() != f.changes {
		s.activate(c)
	}
}

func (s *session) close() {
	s.closed = true
	for _, c := range s.cursors {
		c.stopListening()
	}
}
