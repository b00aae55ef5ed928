package replica

import (
	"maps"
	"time"

	"github.com/google/uuid"
	"github.com/twmb/franz-go/pkg/kmsg"
)

// followerFetchVersion is the first that carries the follower's Registration (KIP-903).
const followerFetchVersion = 15

// smallSet is how many partitions a fetch can look at in no time.
const smallSet = 64

// A fetchPlan is a follower's side of its fetch session. A request names only the
// partitions whose place has changed, so idle ones cost nothing.
type fetchPlan struct {
	m       *Manager
	fetcher *fetcher

	sessionID, sessionEpoch int32
	copies                  map[PartitionRef]*replicaCopy
	changed                 map[*replicaCopy]struct{} // the session has yet to hear of these
	forgotten               []PartitionRef
}

// A replicaCopy is one partition that is being followed.
type replicaCopy struct {
	*Partition
	in         stint
	inSession  bool
	start, end int64 // as the session has them
	// After a failure it sits out until retryAt.
	backoff time.Duration
	retryAt time.Time
	err     error
}

func (p *Partition) ref() PartitionRef { return PartitionRef{TopicID: p.topicID, Index: p.Index} }

func newFetchPlan(f *fetcher) *fetchPlan {
	return &fetchPlan{m: f.m, fetcher: f, copies: map[PartitionRef]*replicaCopy{}, changed: map[*replicaCopy]struct{}{}}
}

// restart has the next request open a new session.
func (s *fetchPlan) restart() {
	s.sessionID, s.sessionEpoch, s.forgotten = 0, newSessionEpoch, nil
	for _, c := range s.copies {
		c.inSession, s.changed[c] = false, struct{}{}
	}
}

func (s *fetchPlan) follow(p *Partition, epoch int32) {
	old := s.copies[p.ref()]
	switch {
	case old != nil && old.Partition == p && old.in.epoch == epoch:
		return
	case old != nil && (old.Partition == p || epoch != unfollow):
		s.forget(old)
		delete(s.copies, p.ref())
		delete(s.changed, old)
	}
	if epoch != unfollow {
		c := &replicaCopy{Partition: p, in: stint{s.fetcher, epoch}}
		s.copies[p.ref()], s.changed[c] = c, struct{}{}
	}
}

func (s *fetchPlan) forget(c *replicaCopy) {
	if c.inSession {
		c.inSession, s.forgotten = false, append(s.forgotten, c.ref())
	}
}

// request returns the next fetch and how long it may be parked, or else nil and
// how long there is nothing to fetch.
func (s *fetchPlan) request() (*kmsg.FetchRequest, time.Duration) {
	cfg := &s.m.Settings.Broker().Cluster
	ready, wait := s.due(cfg.ReplicaFetchWait)
	if len(ready) == 0 && s.sessionID == 0 {
		return nil, wait
	}
	req := &kmsg.FetchRequest{
		Version: followerFetchVersion, ReplicaState: kmsg.FetchRequestReplicaState{ID: s.m.nodeID, Epoch: s.fetcher.ownRegistration},
		MaxWaitMillis: int32((wait + time.Millisecond - 1).Milliseconds()), MinBytes: 1, MaxBytes: int32(cfg.ReplicaFetchBytes),
		SessionID: s.sessionID, SessionEpoch: s.sessionEpoch,
	}
	places := map[uuid.UUID]int{}
	for _, c := range ready {
		place, ok := places[c.topicID]
		if !ok {
			place, req.Topics = len(req.Topics), append(req.Topics, kmsg.FetchRequestTopic{TopicID: c.topicID})
			places[c.topicID] = place
		}
		wanted := kmsg.NewFetchRequestTopicPartition()
		c.inSession, c.start, c.end = true, c.log.StartOffset(), c.log.Synced().Offset
		wanted.Partition, wanted.CurrentLeaderEpoch, wanted.PartitionMaxBytes = c.Index, c.in.epoch, int32(cfg.ReplicaFetchPartitionBytes)
		wanted.FetchOffset, wanted.LastFetchedEpoch, wanted.LogStartOffset = c.end, c.log.LastEpoch(), c.start
		req.Topics[place].Partitions = append(req.Topics[place].Partitions, wanted)
	}
	for _, ref := range s.forgotten {
		// The leader forgets after it adds, and this one has been added again.
		if c := s.copies[ref]; c == nil || !c.inSession {
			req.ForgottenTopics = append(req.ForgottenTopics, kmsg.FetchRequestForgottenTopic{TopicID: ref.TopicID, Partitions: []int32{ref.Index}})
		}
	}
	s.forgotten = nil
	return req, wait
}

// due returns the changed copies that can be fetched, and the time until another
// can, if that is less than wait.
func (s *fetchPlan) due(wait time.Duration) (ready []*replicaCopy, _ time.Duration) {
	now := time.Now()
	var unsynced []*replicaCopy
	for c := range s.changed {
		if rest := c.retryAt.Sub(now); rest > 0 {
			wait = min(wait, rest)
			continue
		}
		c.err = nil
		switch {
		case c.awaitsStamp():
			c.err = errAwaitsStamp
			s.fail(c)
			wait = min(wait, c.backoff)
		case c.log.Synced() != c.log.End() || c.log.Failed():
			unsynced = append(unsynced, c)
		default:
			ready = append(ready, c)
		}
	}
	if len(unsynced) > 0 {
		s.fetcher.silence.rest() // the wait for this node's disk says nothing about the leader
	}
	// A fetch offset says that all before it is on disk, which an old leader's tail may not be.
	together(unsynced, func(c *replicaCopy) { c.err = c.syncLog() })
	for _, c := range unsynced {
		if c.err == nil {
			ready = append(ready, c)
		} else {
			s.fail(c)
			wait = min(wait, c.backoff)
		}
	}
	for _, c := range ready {
		delete(s.changed, c)
	}
	if len(ready) > len(s.changed)+smallSet {
		s.changed = maps.Collect(maps.All(s.changed)) // a map never shrinks, and each fetch walks this one
	}
	return ready, wait
}
