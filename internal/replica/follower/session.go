package follower

import (
	"errors"
	"maps"
	"time"

	"github.com/google/uuid"
	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/pawlmq/pawl/internal/concurrency/worker"
	"github.com/pawlmq/pawl/internal/protocol/errcode"
	"github.com/pawlmq/pawl/internal/replica/fetch"
	"github.com/pawlmq/pawl/internal/replica/partition"
	"github.com/pawlmq/pawl/internal/storage/groupcommit"
)

// FetchVersion is the first that carries the epoch of the follower's broker registration (KIP-903).
const FetchVersion = 15

// smallMap is a size of map that costs next to nothing to walk.
const smallMap = 64

// A session is the follower's side of a fetch session. A request names only the partitions
// whose offsets have changed, so idle ones cost nothing.
type session struct {
	*Config
	fetcher *Fetcher

	id, epoch int32
	copies    map[partition.Ref]*replicaCopy
	changed   map[*replicaCopy]struct{} // to be named in a request
	forgotten []partition.Ref
}

// A replicaCopy is one partition that is being copied.
type replicaCopy struct {
	Assignment
	inSession  bool
	start, end int64 // as the leader's side of the session has them
	// After a failure it is left out until retryAt.
	backoff time.Duration
	retryAt time.Time
	err     error
}

func newSession(f *Fetcher) *session {
	return &session{Config: &f.cfg, fetcher: f, copies: map[partition.Ref]*replicaCopy{}, changed: map[*replicaCopy]struct{}{}}
}

// restart has the next request open a new session.
func (s *session) restart() {
	s.id, s.epoch, s.forgotten = 0, fetch.NewSessionEpoch, nil
	for _, c := range s.copies {
		c.inSession, s.changed[c] = false, struct{}{}
	}
}

func (s *session) assign(id partition.Ref, a Assignment) {
	if old := s.copies[id]; old != nil {
		if old.Replica == a.Replica && old.Epoch == a.Epoch {
			return
		}
		s.forget(old)
		delete(s.copies, id)
		delete(s.changed, old)
	}
	if a.Replica != nil {
		c := &replicaCopy{Assignment: a}
		s.copies[id], s.changed[c] = c, struct{}{}
	}
}

func (s *session) forget(c *replicaCopy) {
	if c.inSession {
		c.inSession, s.forgotten = false, append(s.forgotten, c.id())
	}
}

// nextRequest returns the next fetch and how long it may be parked, or else nil and how long
// there is nothing to fetch.
func (s *session) nextRequest() (*kmsg.FetchRequest, time.Duration) {
	cfg := &s.Settings.Broker().Cluster
	ready, wait := s.takeReady(cfg.ReplicaFetchWait)
	if len(ready) == 0 && s.id == 0 {
		return nil, wait
	}
	req := &kmsg.FetchRequest{
		Version: FetchVersion, ReplicaState: s.Source.FetchAs(), SessionID: s.id, SessionEpoch: s.epoch,
		MaxWaitMillis: int32((wait + time.Millisecond - 1).Milliseconds()), MinBytes: 1, MaxBytes: int32(cfg.ReplicaFetchBytes),
	}
	topicIndexes := map[uuid.UUID]int{}
	for _, c := range ready {
		i, ok := topicIndexes[c.TopicID]
		if !ok {
			i, req.Topics = len(req.Topics), append(req.Topics, kmsg.FetchRequestTopic{TopicID: c.TopicID})
			topicIndexes[c.TopicID] = i
		}
		c.inSession, c.start, c.end = true, c.Log.StartOffset(), c.Log.Synced().Offset
		wanted := kmsg.NewFetchRequestTopicPartition()
		wanted.Partition, wanted.CurrentLeaderEpoch, wanted.PartitionMaxBytes = c.Index, c.Epoch, int32(cfg.ReplicaFetchPartitionBytes)
		wanted.FetchOffset, wanted.LastFetchedEpoch, wanted.LogStartOffset = c.end, c.Log.LastEpoch(), c.start
		req.Topics[i].Partitions = append(req.Topics[i].Partitions, wanted)
	}
	for _, id := range s.forgotten {
		// The leader forgets after it adds, so a partition that was added again is left out.
		if c := s.copies[id]; c == nil || !c.inSession {
			forgotten := kmsg.FetchRequestForgottenTopic{TopicID: id.TopicID, Partitions: []int32{id.Index}}
			req.ForgottenTopics = append(req.ForgottenTopics, forgotten)
		}
	}
	s.forgotten = nil
	return req, wait
}

var errHeld = errors.New("the replica is held back from fetching")

// takeReady returns the changed copies that can be fetched now, and the time until another
// can, if that is less than wait.
func (s *session) takeReady(wait time.Duration) (ready []*replicaCopy, _ time.Duration) {
	now := time.Now()
	var unsynced []*replicaCopy
	for c := range s.changed {
		if rest := c.retryAt.Sub(now); rest > 0 {
			wait = min(wait, rest)
			continue
		}
		c.err = nil
		switch {
		case c.held():
			c.err = errHeld
			s.backOff(c)
			wait = min(wait, c.backoff)
		case c.Log.Synced() != c.Log.End() || c.Log.Failed():
			unsynced = append(unsynced, c)
		default:
			ready = append(ready, c)
		}
	}
	if len(unsynced) > 0 {
		s.fetcher.silence.stop() // the wait for this node's disk says nothing about the leader
	}
	// A fetch offset says that all before it is on disk, which a former leader's tail may not be.
	worker.Each(unsynced, groupcommit.MaxParallelSyncs, func(c *replicaCopy) { c.err = s.sync(c) })
	for _, c := range unsynced {
		if c.err == nil {
			ready = append(ready, c)
		} else {
			s.backOff(c)
			wait = min(wait, c.backoff)
		}
	}
	for _, c := range ready {
		delete(s.changed, c)
	}
	if len(ready) > len(s.changed)+smallMap {
		s.changed = maps.Collect(maps.All(s.changed)) // a map never shrinks, and each fetch walks this one
	}
	return ready, wait
}

func (s *session) sync(c *replicaCopy) error { return c.Synced(s.Commits.Sync(c.Log)) }

// backOff leaves a copy out of the session for a while, because of its err.
func (s *session) backOff(c *replicaCopy) {
	s.forget(c)
	c.backoff = nextBackoff(c.backoff)
	c.retryAt, s.changed[c] = time.Now().Add(c.backoff), struct{}{}
	switch errcode.Of(c.err) {
	case kerr.NotLeaderForPartition.Code, kerr.FencedLeaderEpoch.Code, kerr.UnknownLeaderEpoch.Code,
		kerr.UnknownTopicID.Code, kerr.UnknownTopicOrPartition.Code, kerr.InconsistentTopicID.Code:
		return // one of the two nodes has yet to see a change to the metadata
	}
	expected := errors.Is(c.err, partition.ErrRoleChanged) || errors.Is(c.err, errHeld)
	alreadyLogged := errors.Is(c.err, partition.ErrAheadOfLeader) || c.Log.Failed()
	if !expected && !alreadyLogged {
		s.Source.Warn("cannot copy a partition from its leader", "partition", c.View().Name, "cause", c.err)
	}
}
