// Package fetch answers Fetch requests on a leader. It owns the fetch sessions, the cursors that
// hold each reader's place in a partition, and the parked fetches. It may import partition,
// diskhealth, parked, purgatory and the packages below those.
//
// A fetch goes through Server.Fetch, which parks it; delayedFetch.Ready, which runs whenever one
// of its partitions changes; and Fetch.Read, which builds the answer. All that differs between
// a consumer and a follower is behind the reader interface.
//
// Locks are taken in this order: sessionCache.mu, session.mu, the Host's lock, Partition.mu,
// session.inboxMu. None is held while the purgatory is called.
package fetch

import (
	"cmp"
	"slices"
	"sync/atomic"

	"github.com/pawlmq/pawl/internal/cluster/meta"
	"github.com/pawlmq/pawl/internal/monitor/parked"
	"github.com/pawlmq/pawl/internal/replica/diskhealth"
	"github.com/pawlmq/pawl/internal/replica/partition"
	"github.com/pawlmq/pawl/internal/settings"
	"github.com/pawlmq/pawl/purgatory"
	"github.com/pawlmq/pawl/wheel"
)

// Config holds a Server's parts.
type Config struct {
	Cluster  *meta.Cluster
	Settings *settings.Set
	Wheel    *wheel.Wheel
	Disk     *diskhealth.Monitor
	// Find returns a partition, or nil, and its topic's name, or "" if there is no such topic.
	Find func(ref partition.Ref, byID bool) (p *Partition, topic string)
}

// A Server answers the fetches of one node.
type Server struct {
	cfg      Config
	parked   *purgatory.Purgatory[*waitKey]
	sessions sessionCache
}

// NewServer returns a Server, which must be closed.
func NewServer(cfg Config) *Server {
	return &Server{cfg: cfg, parked: purgatory.New[*waitKey](cfg.Wheel), sessions: sessionCache{byID: map[int32]*session{}}}
}

// Close answers the fetches that are still parked.
func (s *Server) Close() { s.parked.Close() }

// A waitKey is what a parked fetch waits on: one for each of its partitions, or else its session's.
type waitKey struct{ partition *Partition }

// A Fetch is a request between its arrival and its answer.
type Fetch struct {
	server *Server
	req    Request
	reader reader
	err    error // of the whole request
	ready  func(*Fetch)
	budget budget
	// availableBytes is what the last check found.
	availableBytes atomic.Int64

	// An incremental fetch has a session; any other has cursors of its own.
	session *session
	cursors []*cursor
}

// Fetch calls ready once req should be answered: when enough bytes can be read, when a
// partition has something else to report, or after MaxWait.
func (s *Server) Fetch(req *Request, ready func(*Fetch)) purgatory.Ticket {
	f := &Fetch{server: s, req: *req, reader: readerOf(req), ready: ready}
	f.req.Partitions, f.req.Forgotten = nil, nil
	if req.SessionEpoch == NewSessionEpoch || req.SessionEpoch == NoSessionEpoch {
		s.closeSession(req)
	} else {
		f.session, f.err = s.continueSession(req)
	}
	keys := make([]*waitKey, 0, 4)
	if f.session != nil {
		keys = append(keys, &f.session.key)
	} else if f.err == nil { // also if the request left its session empty
		f.cursors = make([]*cursor, len(req.Partitions))
		for i, wanted := range req.Partitions {
			c := &cursor{Wanted: wanted}
			f.cursors[i] = c
			if c.resolve(s, req.ByID) == nil {
				keys = append(keys, &f.reader.waitList(c.partition).key)
			}
		}
	}
	f.reader.arrive(f)
	if len(keys) == 0 || req.MaxWait <= 0 || req.MinBytes <= 0 {
		ready(f)
		return purgatory.Ticket{}
	}
	if req.MinBytes > 1 || f.reader.mayBeInGap(req.Partitions) {
		f.canAnswer(mayReadDisk) // the cursors remember what they find, so Ready need not look
	}
	return s.parked.Watch((*delayedFetch)(f), req.MaxWait, keys...)
}

// diskAccess says whether a check may read the disk.
type diskAccess bool

const (
	mayReadDisk diskAccess = true
	memoryOnly  diskAccess = false
)

// A delayedFetch is a Fetch as the purgatory sees it.
type delayedFetch Fetch

// Ready runs on the goroutine that changed a partition, such as a producer's, so it must not
// wait for the disk.
func (d *delayedFetch) Ready() bool { return (*Fetch)(d).canAnswer(memoryOnly) }

func (d *delayedFetch) Complete(purgatory.Outcome) { d.ready((*Fetch)(d)) }

// canAnswer reports whether the fetch has MinBytes to read, or anything else to report.
func (f *Fetch) canAnswer(disk diskAccess) bool {
	cursors := f.cursors
	if s := f.session; s != nil {
		s.mu.Lock()
		defer s.mu.Unlock()
		if s.closed || !s.anyResolved() {
			return true
		}
		cursors = s.activeCursors()
	}
	var bytes int64
	for _, c := range cursors {
		if f.session != nil && c.partition != nil {
			c.listen() // before looking, so that no change is missed
		}
		if f.reader.mustAnswer(c) {
			return true
		}
		if c.partition == nil {
			continue // like Kafka, report an unknown partition only with the others' answer
		}
		available, urgent := c.available(f, bytes == 0, disk)
		bytes += available
		if urgent || bytes >= int64(f.req.MinBytes) {
			return true
		}
	}
	f.availableBytes.Store(bytes)
	return false
}

// ParkedCount returns how many fetches wait.
func (s *Server) ParkedCount() int { return s.parked.Stats().Waiting }

// Parked describes the fetches that wait.
func (s *Server) Parked() parked.Source { return parked.From("fetch", s.parked, describe) }

func describe(w purgatory.Waiting[*waitKey]) parked.Details {
	f := (*Fetch)(w.Operation.(*delayedFetch))
	d := parked.Details{Kind: "Fetch", ClientID: f.req.ClientID, Missing: f.reader.waitsFor(f)}
	add := func(p *Partition) {
		if p != nil {
			d.Partitions = append(d.Partitions, parked.Partition{Topic: p.Topic, Index: p.Index})
		}
	}
	for _, key := range w.Keys {
		add(key.partition)
	}
	if s := f.session; s != nil {
		s.mu.Lock()
		for _, c := range s.cursors {
			add(c.partition)
		}
		s.mu.Unlock()
		slices.SortFunc(d.Partitions, func(a, b parked.Partition) int {
			return cmp.Or(cmp.Compare(a.Topic, b.Topic), cmp.Compare(a.Index, b.Index))
		})
	}
	return d
}
