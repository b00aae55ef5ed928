package replica

import (
	"math/rand/v2"
	"sync/atomic"
	"time"

	"github.com/google/uuid"

	"github.com/pawlmq/pawl/internal/cluster/meta"
	"github.com/pawlmq/pawl/purgatory"
)

// A PartitionRef names a partition as a request does: by its topic's name, or
// by its id with the name left empty.
type PartitionRef struct {
	Topic   string
	TopicID uuid.UUID
	Index   int32
}

// tooLongToKeep bounds a session's memory. A name that is only somewhat too long
// for a topic is kept, and gets its own error on each fetch, as in Kafka.
func (r PartitionRef) tooLongToKeep() bool { return len(r.Topic) > 2*meta.MaxTopicNameBytes }

// A FetchPartition is what a consumer wants of one partition.
type FetchPartition struct {
	PartitionRef
	Offset         int64
	MaxBytes       int32
	LogStartOffset int64 // a follower's own
	// CurrentEpoch is the consumer's idea of the leader epoch, and LastEpoch is
	// the epoch of the last record that it has. Either may be AnyEpoch.
	CurrentEpoch, LastEpoch int32
}

// A Format is the newest form of records that a consumer can read.
type Format int8

// The formats, oldest first. The first two equal their magic.
const (
	MessagesV0 Format = iota
	MessagesV1
	BatchesWithoutZstd
	Batches
)

// NoReplica is the Replica of a consumer's fetch.
const NoReplica int32 = -1

// A FetchRequest is a Fetch of any version. No partition is listed twice.
type FetchRequest struct {
	MaxWait            time.Duration
	MinBytes, MaxBytes int
	CommittedOnly      bool
	Format             Format
	ByID               bool
	ClientID           string
	// Replica is the follower that asks, under the Registration of that epoch, or NoReplica.
	Replica             int32
	ReplicaRegistration int64
	// AnyOrder says that the consumer expects no limit on the whole answer, and so
	// does not rotate its partitions to share one.
	AnyOrder bool

	SessionID, SessionEpoch int32
	Partitions              []FetchPartition
	Forgotten               []PartitionRef
}

// A fetchKey is what a parked fetch waits on: each of its partitions, or else
// its session.
type fetchKey struct{ partition *Partition }

// A Fetch is a request between its arrival and its answer.
type Fetch struct {
	manager *Manager
	req     FetchRequest
	err     error // of the whole request
	ready   func(*Fetch)
	// availableBytes is what the last check found.
	availableBytes atomic.Int64

	// An incremental fetch has a session; any other has cursors of its own.
	session *session
	cursors []*cursor
}

// Fetch calls ready once req should be answered: when enough bytes can be read,
// when a partition has something else to report, or after MaxWait.
func (m *Manager) Fetch(req *FetchRequest, ready func(*Fetch)) purgatory.Ticket {
	f := &Fetch{manager: m, req: *req, ready: ready}
	f.req.Partitions, f.req.Forgotten = nil, nil
	keys := make([]*fetchKey, 0, 4)
	if req.SessionEpoch == newSessionEpoch || req.SessionEpoch == noSessionEpoch {
		m.closeSession(req)
	} else if f.session, f.err = m.continueSession(req); f.session != nil {
		keys = append(keys, &f.session.fetchKey)
	}
	// A request that leaves its session empty is answered as one without a session.
	if f.session == nil && f.err == nil {
		f.cursors = make([]*cursor, len(req.Partitions))
		for i, wanted := range req.Partitions {
			c := &cursor{FetchPartition: wanted}
			f.cursors[i] = c
			if c.resolve(m, req.ByID) != nil {
				continue
			} else if req.Replica == NoReplica {
				keys = append(keys, &c.partition.consumers.key)
			} else {
				keys = append(keys, &c.partition.followers.key)
			}
		}
	}
	if req.Replica != NoReplica {
		m.hearFollower(req, f.reports())
	}
	if len(keys) == 0 || req.MaxWait <= 0 || req.MinBytes <= 0 {
		ready(f)
		return purgatory.Ticket{}
	}
	return m.fetches.Watch((*delayedFetch)(f), req.MaxWait, keys...)
}

// reports returns what a follower's fetch says that the partitions have yet to hear.
func (f *Fetch) reports() (reports []report) {
	cursors := f.cursors
	if s := f.session; s != nil {
		s.mu.Lock()
		defer s.mu.Unlock()
		cursors = s.awake()
	}
	for _, c := range cursors {
		if c.partition == nil {
			continue
		}
		if v, diverged, err := c.check(&f.req); err == nil && diverged == nil && !c.heardAt(v.revision) && !c.endsBeforeLeader(f.req.Replica) {
			c.heard, c.heardRevision = true, v.revision
			reports = append(reports, report{c.partition, v.leaderEpoch, c.LogStartOffset, c.Offset})
		}
	}
	return reports
}

type delayedFetch Fetch

func (d *delayedFetch) Complete(purgatory.Outcome) { d.ready((*Fetch)(d)) }

func (d *delayedFetch) Ready() bool {
	cursors := d.cursors
	if s := d.session; s != nil {
		s.mu.Lock()
		defer s.mu.Unlock()
		if s.closed || !s.anyResolved() {
			return true
		}
		cursors = s.awake()
	}
	var bytes int64
	for _, c := range cursors {
		// Like Kafka, report an unknown partition only with the others' answer.
		if c.partition == nil && d.req.Replica == NoReplica {
			continue
		} else if c.partition == nil {
			return true // a follower that is ahead of this node's metadata soon asks again
		}
		if d.session != nil {
			c.listen() // before looking, so that no change is missed
		}
		available, urgent := c.available(&d.req, bytes == 0)
		if bytes += available; urgent || bytes >= int64(d.req.MinBytes) {
			return true
		}
	}
	d.availableBytes.Store(bytes)
	return false
}

// A FetchResult is the answer to a Fetch.
type FetchResult struct {
	Err        error
	SessionID  int32
	Partitions []Fetched
}

// Skip is Read for a consumer that may have nothing now. Its session goes on.
func (f *Fetch) Skip() FetchResult {
	if f.session != nil {
		return FetchResult{SessionID: f.session.id}
	}
	return FetchResult{Err: f.err}
}

// Read reads the answer, as things stand now. The caller must release each Span.
func (f *Fetch) Read() FetchResult {
	if f.err != nil {
		return FetchResult{Err: f.err}
	}
	r := newReader(f.manager, &f.req)
	if f.session != nil {
		return f.session.read(r)
	}
	result := FetchResult{Partitions: make([]Fetched, len(f.cursors))}
	first := 0
	if f.req.AnyOrder && len(f.cursors) > 1 {
		first = rand.IntN(len(f.cursors))
	}
	for turn := range f.cursors {
		i := (first + turn) % len(f.cursors)
		result.Partitions[i] = r.read(f.cursors[i])
	}
	if f.req.SessionEpoch == newSessionEpoch {
		result.SessionID = f.manager.openSession(f.cursors, result.Partitions, &f.req)
	}
	return result
}
