package replica

import (
	"errors"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/twmb/franz-go/pkg/kerr"

	"github.com/pawlmq/pawl/internal/cluster/meta"
	"github.com/pawlmq/pawl/internal/settings"
	"github.com/pawlmq/pawl/internal/storage/batch"
)

// levelPause comes before each try at levelling.
const levelPause = 50 * time.Millisecond

// A topic and its schedule topic share one leader, but after a crash one replica may have the
// longer target and another the longer schedule topic. Neither is then known to be whole. So
// before an unverified replica of such a pair tells where its logs end, the leveller
// extends both with what the other live, trusted replicas have beyond them.
type leveller struct {
	m     *Manager
	chore chore

	mu sync.Mutex
	// wanted and done hold targets, each with the leader epoch in which it has no leader.
	wanted, done map[*Partition]int32
}

func newLeveller(m *Manager) *leveller {
	l := &leveller{m: m, wanted: map[*Partition]int32{}, done: map[*Partition]int32{}}
	l.chore = chore{upkeep: m.upkeep, run: l.round, delay: func(*settings.Broker) time.Duration { return levelPause }}
	return l
}

// levelled reports whether p has been levelled since this was last asked. If not, it has
// that done, and then has the keeper look at p again.
func (l *leveller) levelled(p *Partition, epoch int32) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	doneIn, done := l.done[p]
	delete(l.done, p)
	if done && doneIn == epoch {
		return true
	}
	l.wanted[p] = epoch
	l.chore.arm()
	return false
}

func (l *leveller) round() (again bool) {
	l.mu.Lock()
	wanted := l.wanted
	l.wanted = map[*Partition]int32{}
	l.mu.Unlock()
	together(slices.Collect(maps.Keys(wanted)), func(p *Partition) {
		switch err := p.level(wanted[p]); {
		case err == nil:
			l.mu.Lock()
			l.done[p] = wanted[p]
			l.mu.Unlock()
		case !errors.Is(err, errMovedOn):
			l.m.complain("cannot compare a partition with its other replicas yet", "partition", p.String(), "cause", err)
		}
		l.m.keeper.look(p) // which asks again if it must
	})
	return false
}

func (p *Partition) level(epoch int32) error {
	p.mu.Lock()
	peers := meta.Except(p.placement.Trusted(), p.manager.nodeID)
	p.mu.Unlock()
	for _, peer := range peers {
		for _, each := range []*Partition{p, p.Twin()} {
			for extended := each != nil && p.manager.Cluster.Registration(peer).Epoch != 0; extended; {
				var err error
				if extended, err = each.extendFrom(peer, epoch); err != nil {
					return err
				}
			}
		}
	}
	return nil
}

// extendFrom appends some of the batches that follow this log's last in another replica's.
// If that has another batch there, one of the two was a deposed leader's, and its epoch
// decides the comparison.
func (p *Partition) extendFrom(peer, epoch int32) (extended bool, err error) {
	log := p.Log()
	if log == nil {
		return false, errMovedOn
	}
	end := log.End().Offset
	if log.StartOffset() < end {
		batches, err := p.batchesOf(peer, end-1)
		last, _, missing := batch.Next(batches)
		if missing != nil || last.LastOffset() != end-1 || last.LeaderEpoch() != log.LastEpoch() {
			return false, err
		}
	}
	batches, err := p.batchesOf(peer, end)
	if len(batches) == 0 {
		return false, err
	}
	// The other's log could have changed between the two answers only under a new leader.
	if err := p.manager.Cluster.Refresh(p.manager.ctx); err != nil {
		return false, err
	}
	err = p.asFollower(stint{epoch: epoch}, func() error { return log.AppendReplicated(batches, p.manager.Clock.Now()) })
	if err == nil {
		err = p.syncLog()
	}
	return log.End().Offset > end, err
}

// batchesOf returns no batches and no error if the other replica's log has none to give there.
func (p *Partition) batchesOf(peer int32, offset int64) ([]byte, error) {
	copies, err := p.manager.copiesFrom(peer, p)(offset)
	if copies.Salvaged() || errors.Is(err, kerr.OffsetOutOfRange) || errors.Is(err, kerr.KafkaStorageError) {
		return nil, nil
	}
	return copies.Batches, err
}
