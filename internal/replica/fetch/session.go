package fetch

import (
	"slices"
	"sync"

	"github.com/twmb/franz-go/pkg/kerr"

	"github.com/pawlmq/pawl/internal/protocol/errcode"
	"github.com/pawlmq/pawl/internal/replica/partition"
)

// A session remembers a reader's partitions between fetches (KIP-227). A cursor with nothing to
// report is inactive until its partition changes, so a fetch costs nothing for idle partitions.
type session struct {
	id      int32
	byID    bool
	replica int32 // the Replica of its requests
	inbox   inbox // through which partitions activate cursors

	sessionUse // guarded by sessionCache.mu

	mu       sync.Mutex
	epoch    int32 // that the next request must have
	closed   bool
	cursors  map[partition.Ref]*cursor
	active   []*cursor // may also hold some that were forgotten
	nextRank uint64
	// committedOnly is the isolation level under which the cursors became inactive.
	committedOnly bool
}

// sessionState is the part of a cursor that only a session uses.
type sessionState struct {
	active    bool
	forgotten bool
	// The offsets in the reader's last answer.
	sentHighWatermark, sentLogStart int64
}

func (s *session) add(c *cursor) {
	c.listener, c.sessionState = listener{inbox: &s.inbox}, sessionState{sentHighWatermark: -1, sentLogStart: -1}
	s.cursors[c.Ref] = c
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
func (s *session) update(server *Server, req *Request) (int, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	switch {
	case s.closed || req.Replica != s.replica:
		return 0, errNoSession
	case req.SessionEpoch != s.epoch:
		return 0, errcode.Errorf(kerr.InvalidFetchSessionEpoch, "the session is at epoch %d, not %d", s.epoch, req.SessionEpoch)
	case req.ByID != s.byID:
		return 0, errcode.Errorf(kerr.FetchSessionTopicIDError, "a session cannot change between topic names and ids")
	}
	s.epoch = NextSessionEpoch(s.epoch)
	if req.CommittedOnly != s.committedOnly {
		s.committedOnly = req.CommittedOnly
		for _, c := range s.cursors {
			s.activate(c)
		}
	}
	for _, wanted := range req.Partitions {
		c := s.cursors[wanted.Ref]
		if c == nil {
			c = &cursor{Wanted: wanted}
			s.add(c)
		}
		c.Wanted, c.memo = wanted, memo{}
		s.activate(c)
	}
	for _, ref := range req.Forgotten {
		if tooLongToKeep(ref) {
			continue // not worth hashing
		}
		if c := s.cursors[ref]; c != nil {
			c.stopListening()
			c.forgotten = true
			delete(s.cursors, ref)
		}
	}
	for _, c := range s.activeCursors() {
		_ = c.resolve(server, s.byID) // the read reports it
	}
	return len(s.cursors), nil
}

// activatePosted activates the cursors whose partitions have changed, and returns them.
func (s *session) activatePosted() []*cursor {
	posted := slices.DeleteFunc(s.inbox.take(), (*cursor).isForgotten)
	for _, c := range posted {
		s.activate(c)
	}
	return posted
}

func (c *cursor) isForgotten() bool { return c.forgotten }

// activeCursors returns the cursors that may have something to report, in the order to read them.
func (s *session) activeCursors() []*cursor {
	s.activatePosted()
	s.active = slices.DeleteFunc(s.active, (*cursor).isForgotten)
	return inReadOrder(s.active)
}

// anyResolved reports whether the session names a partition that exists.
func (s *session) anyResolved() bool { return len(s.active) < len(s.cursors) || anyResolved(s.active) }

// hasOvertaken reports whether the session has had a later request than f.
func (s *session) hasOvertaken(f *Fetch) bool { return s.epoch != NextSessionEpoch(f.req.SessionEpoch) }

func (s *session) read(f *Fetch) Result {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.hasOvertaken(f) {
		return Result{SessionID: s.id, Err: errcode.Errorf(kerr.InvalidFetchSessionEpoch, "a later fetch overtook this one")}
	}
	result := Result{SessionID: s.id}
	cursors := s.activeCursors()
	s.active = s.active[:0] // noteAnswer puts back at most one for each that is read
	for _, c := range cursors {
		answer := f.readPartition(c)
		offsetsMoved := answer.HighWatermark != c.sentHighWatermark || answer.LogStartOffset != c.sentLogStart
		if answer.Err != nil || answer.Diverged != nil || answer.Len() > 0 || offsetsMoved {
			result.Partitions = append(result.Partitions, answer)
		} else {
			answer.Span.Release()
		}
		if answer.Len() > 0 {
			// The byte limit must not always fall on the same partitions.
			s.moveToBack(c)
		}
		s.noteAnswer(c, &answer)
	}
	return result
}

// noteAnswer remembers what c's reader now knows, and leaves c inactive if there is no more to tell.
func (s *session) noteAnswer(c *cursor, answer *Fetched) {
	c.sentHighWatermark, c.sentLogStart = answer.HighWatermark, answer.LogStartOffset
	c.active, c.countedBytes = false, 0
	if s.closed || answer.Err != nil || answer.Diverged != nil || !answer.idle || c.listen() != answer.changes {
		s.activate(c)
	}
}

func (s *session) close() {
	s.closed = true
	for _, c := range s.cursors {
		c.stopListening()
	}
}
