package replica

import (
	"errors"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/twmb/franz-go/pkg/kerr"

	"github.com/pawlmq/pawl/internal/cluster/meta"
	"github.com/pawlmq/pawl/internal/replica/partition"
	"github.com/pawlmq/pawl/internal/storage/batch"
)

// extendDelay comes before each attempt to extend a pair's logs.
const extendDelay = 50 * time.Millisecond

// A pairExtender carries out partition.Proposal's ExtendLogs. While a schedule pair has no leader,
// it extends both logs with what the other live, electable replicas have beyond them.
type pairExtender struct {
	chore *chore

	mu      sync.Mutex
	pending map[*Partition]int32 // targets, each with the leader epoch in which it has no leader
}

func newPairExtender(cs *chores) *pairExtender {
	e := &pairExtender{pending: map[*Partition]int32{}}
	e.chore = cs.add(e.round, func() time.Duration { return extendDelay })
	return e
}

func (e *pairExtender) add(target *Partition, epoch int32) {
	e.mu.Lock()
	defer e.mu.Unlock()
	e.pending[target] = epoch
	e.chore.arm()
}

func (e *pairExtender) round() (again bool) {
	e.mu.Lock()
	epochs := e.pending
	e.pending = map[*Partition]int32{}
	e.mu.Unlock()
	together(slices.Collect(maps.Keys(epochs)), func(target *Partition) {
		err := extendPair(target, epochs[target])
		if err == nil {
			target.apply(func(s *partition.State) partition.Effects { return s.LogsExtended(epochs[target]) })
			return
		}
		if !errors.Is(err, partition.ErrRoleChanged) {
			target.manager.warn("cannot compare a partition with its other replicas yet", "partition", target.String(), "cause", err)
		}
		target.carryOut(partition.ProposeRecord) // which asks again if it must
	})
	return false
}

func extendPair(target *Partition, epoch int32) (err error) {
	m := target.manager
	for _, peer := range meta.Except(target.view().Record.Trusted(), m.nodeID) {
		for _, p := range target.recordSharers() {
			for extended := m.Cluster.Registration(peer).Epoch != 0; extended; {
				if extended, err = extendLog(p, peer, epoch); err != nil {
					return err
				}
			}
		}
	}
	return nil
}

// extendLog appends some of the batches that follow p's last batch in the peer's log. If the peer
// has another batch in that place, one of the two is a deposed leader's. Nothing is then appended,
// and the epochs decide the comparison.
func extendLog(p *Partition, peer, epoch int32) (extended bool, err error) {
	m, log := p.manager, p.Log()
	if log == nil {
		return false, partition.ErrRoleChanged
	}
	end := log.End().Offset
	if log.StartOffset() < end {
		batches, err := peerBatches(p, peer, end-1)
		last, _, missing := batch.Next(batches)
		if missing != nil || last.LastOffset() != end-1 || last.LeaderEpoch() != log.LastEpoch() {
			return false, err
		}
	}
	batches, err := peerBatches(p, peer, end)
	if len(batches) == 0 {
		return false, err
	}
	// The peer's log could have changed between the two answers only under a new leader.
	if err := m.Cluster.Refresh(m.ctx); err != nil {
		return false, err
	}
	w := copyWriter{p: p, epoch: epoch}
	err = w.write(func() error { return log.AppendReplicated(batches, m.Clock.Now()) })
	if err == nil {
		err = w.Synced(m.commits.Sync(log))
	}
	return log.End().Offset > end, err
}

// peerBatches returns no batches and no error if the peer's log has none to give at offset.
func peerBatches(p *Partition, peer int32, offset int64) ([]byte, error) {
	copies, err := healable{p}.CopiesFrom(peer)(offset)
	if copies.Salvaged() || errors.Is(err, kerr.OffsetOutOfRange) || errors.Is(err, kerr.KafkaStorageError) {
		return nil, nil
	}
	return copies.Batches, err
}
