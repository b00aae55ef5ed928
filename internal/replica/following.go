package replica

import (
	"context"
	"sync"

	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/pawlmq/pawl/internal/cluster/meta"
	"github.com/pawlmq/pawl/internal/replica/follower"
)

// A leaderLink is the two broker registrations between which a fetcher works. If either ends, so
// does the fetcher, which therefore is never left waiting on a node that froze.
type leaderLink struct {
	leader                              int32
	leaderRegistration, ownRegistration int64
}

// leaderSources has a fetcher for each leader that this node follows.
type leaderSources struct {
	byLink map[leaderLink]*leaderSource // guarded by Manager.hosting

	mu     sync.Mutex
	silent map[*leaderSource]struct{}
}

// follow has p copied over the link, in the given leader epoch.
func (l *leaderSources) follow(p *Partition, link leaderLink, epoch int32) {
	source := l.byLink[link]
	if source == nil {
		m := p.manager
		source = &leaderSource{m: m, leaderLink: link}
		source.fetcher = follower.NewFetcher(m.ctx, follower.Config{
			Source: source, Settings: m.Settings, Wheel: m.Wheel, Commits: m.commits,
		})
		l.byLink[link] = source
		m.background.Go(source.fetcher.Run)
	}
	l.move(p, source)
	source.fetcher.Add(follower.Assignment{Replica: &p.copy, Writer: copyWriter{p, source, epoch}, Epoch: epoch})
}

func (l *leaderSources) unfollow(p *Partition) { l.move(p, nil) }

// move changes p's source, and stops the old source's fetcher if p was its last partition.
func (l *leaderSources) move(p *Partition, to *leaderSource) {
	from := p.source.Load()
	if to == from {
		return
	}
	// The old fetcher may still hold an answer, which must not undo what the new one copies.
	p.betweenAppends(func(bool) { p.source.Store(to) })
	if to != nil {
		to.partitions++
	}
	if from != nil {
		from.fetcher.Remove(&p.copy)
		from.partitions--
		if from.partitions == 0 {
			from.fetcher.Stop()
			delete(l.byLink, from.leaderLink)
		}
	}
}

// A leaderSource is another node of this cluster, as package follower sees it.
type leaderSource struct {
	m *Manager
	leaderLink
	fetcher    *follower.Fetcher
	partitions int // guarded by Manager.hosting
}

func (s *leaderSource) Dial(ctx context.Context, onRead func()) (follower.Conn, error) {
	return s.m.Peers.Dial(ctx, s.leader, onRead)
}

func (s *leaderSource) Do(ctx context.Context, req kmsg.Request) (kmsg.Response, error) {
	return s.m.Peers.Do(ctx, s.leader, req)
}

func (s *leaderSource) FetchAs() kmsg.FetchRequestReplicaState {
	return kmsg.FetchRequestReplicaState{ID: s.m.nodeID, Epoch: s.ownRegistration}
}

func (s *leaderSource) ChecksRemovals() bool {
	return s.m.Cluster.FeatureLevel() >= meta.SafeguardsLevel
}
func (s *leaderSource) Gone() bool {
	return s.m.Cluster.Registration(s.leader).Epoch != s.leaderRegistration
}

func (s *leaderSource) Warn(message string, args ...any) {
	s.m.warn(message, append([]any{"leader", s.leader}, args...)...)
}

func (s *leaderSource) SetSilent(silent bool) {
	l := &s.m.leaders
	l.mu.Lock()
	defer l.mu.Unlock()
	if silent {
		l.silent[s] = struct{}{}
	} else {
		delete(l.silent, s)
	}
	unreachable := map[int32]int64{}
	for each := range l.silent {
		unreachable[each.leader] = max(unreachable[each.leader], each.leaderRegistration)
	}
	s.m.Health.SetUnreachable(unreachable)
}
