// Package fetch answers Fetch requests on a leader. It owns the fetch sessions, the cursors that
// hold each reader's place in a partition, and the parked fetches. It may import partition,
// diskhealth, parked, purgatory and the packages below those.
//
// A fetch goes through Server.Fetch, which parks it; delayedFetch.Ready, which runs whenever one
// of its partitions changes; and Fetch.Read, which builds the answer. All that differs between
// a consumer and a follower is behind the reader interface.
//
// Locks are taken in this order: sessionCache.mu, session.mu, the Host's lock, Partition.mu,
// inbox.mu. None is held while the purgatory is called.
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

// A waitKey is what a parked fetch waits on: its inbox's, or else that of its only partition.
type waitKey struct{ partition *Partition }

// A Fetch is a request between its arrival and its answer.
type Fetch struct {
	server *Server
	req    Request
	reader reader
	err    error // of the whole request
	ready  func(*Fetch)
	budget budget
	tally  tally
	// availableBytes is what the last check found.
	availableBytes atomic.Int64

	// An incremental fetch has a session; any other has cursors of its own.
	session *session
	cursors []*cursor
	// A fetch that parks with several cursors of its own has an inbox for them.
	inbox *inbox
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
	if f.session == nil && f.err == nil { // also if the request left its session empty
		f.cursors = make([]*cursor, len(req.Partitions))
		for i, wanted := range req.Partitions {
			f.cursors[i] = &cursor{Wanted: wanted, rank: uint64(i)}
			_ = f.cursors[i].resolve(s, req.ByID) // the read reports it
		}
	}
	f.reader.arrive(f)
	if req.MaxWait <= 0 || req.MinBytes <= 0 || f.session == nil && !anyResolved(f.cursors) {
		ready(f)
		return purgatory.Ticket{}
	}
	key := f.prepareToPark()
	if req.MinBytes > 1 || f.reader.mayBeInGap(req.Partitions) {
		f.canAnswer(mayReadDisk) // the cursors remember what they find, so Ready need not look
	}
	return s.parked.Watch((*delayedFetch)(f), req.MaxWait, key)
}

// prepareToPark gives the fetch an inbox if it needs one, and returns the key that it is to wait on.
func (f *Fetch) prepareToPark() *waitKey {
	switch {
	case f.session != nil:
		return &f.session.inbox.key
	case len(f.cursors) == 1:
		return &f.reader.waitList(f.cursors[0].partition).key
	}
	f.inbox = &inbox{reader: f.reader, partitions: make([]*Partition, len(f.cursors))}
	for i, c := range f.cursors {
		c.inbox, f.inbox.partitions[i] = f.inbox, c.partition
	}
	return &f.inbox.key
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
	if f.inbox != nil {
		for _, p := range f.inbox.partitions {
			add(p)
		}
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
