package replica

import (
	"cmp"
	"slices"
	"sync"
	"time"

	"github.com/google/uuid"

	"github.com/pawlmq/pawl/internal/cluster/meta"
	"github.com/pawlmq/pawl/wheel"
)

// keeperRetryDelay follows a change that the metadata store did not confirm.
const keeperRetryDelay = 250 * time.Millisecond

// The keeper writes this node's share of the partitions' records: the in-sync sets
// that it leads, and the state of its own replicas. It has a goroutine only while
// there is something to write, and puts many partitions in one commit.
type keeper struct {
	m     *Manager
	retry wheel.Timer

	mu      sync.Mutex
	pending map[*Partition]struct{}
	busy    bool // at work, or waiting to retry
	stopped bool
	running sync.WaitGroup
}

// look has the keeper see whether p's record should change.
func (k *keeper) look(p *Partition) {
	if target := p.Twin(); target != nil && p.scheduleTopic {
		p = target
	}
	k.mu.Lock()
	defer k.mu.Unlock()
	k.pending[p] = struct{}{}
	if !k.busy && !k.stopped {
		k.busy = true
		k.running.Go(k.work)
	}
}

// Expire tries again.
func (k *keeper) Expire() {
	k.mu.Lock()
	defer k.mu.Unlock()
	if !k.stopped {
		k.running.Go(k.work)
	}
}

func (k *keeper) work() {
	k.mu.Lock()
	defer k.mu.Unlock()
	for len(k.pending) > 0 && !k.stopped {
		partitions := topicByTopic(k.pending)
		clear(k.pending)
		k.mu.Unlock()
		left, err := k.write(partitions)
		k.mu.Lock()
		if err != nil && !k.stopped {
			k.m.complain("cannot change the in-sync replicas yet", "partitions", len(left), "cause", err)
			for _, p := range left {
				k.pending[p] = struct{}{}
			}
			k.m.Wheel.Start(&k.retry, keeperRetryDelay, k)
			return
		}
	}
	k.busy = false
}

// topicByTopic lists the partitions so that each commit changes few topics, since every
// node goes through all partitions of a topic that has changed. The topics come in random
// order, so nodes that write to the same records seldom conflict.
func topicByTopic(pending map[*Partition]struct{}) []*Partition {
	byTopic := map[uuid.UUID][]*Partition{}
	for p := range pending {
		byTopic[p.topicID] = append(byTopic[p.topicID], p)
	}
	listed := make([]*Partition, 0, len(pending))
	for _, partitions := range byTopic {
		slices.SortFunc(partitions, func(a, b *Partition) int { return cmp.Compare(a.Index, b.Index) })
		listed = append(listed, partitions...)
	}
	return listed
}

func (k *keeper) write(partitions []*Partition) (left []*Partition, err error) {
	err = k.m.Cluster.Update(k.m.ctx, func(edit *meta.Edit) error {
		// A change names the topic, the record, and the Registrations of up to 64 replicas.
		keys := 2 + min(len(k.m.Cluster.Registrations()), meta.MaxTxnKeys/2)
		// What is written stays listed until a later plan finds it as it should be.
		partitions = slices.DeleteFunc(partitions, func(p *Partition) bool { return !edit.FullFor(keys) && !k.plan(edit, p) })
		return nil
	})
	return partitions, err
}

func (k *keeper) plan(edit *meta.Edit, p *Partition) (written bool) {
	m := k.m
	topic, registration := m.Cluster.TopicByID(p.topicID), m.Cluster.Registration(m.nodeID)
	if topic == nil || p.scheduleTopic || registration.Incarnation != m.Run {
		return false
	}
	next, added, ok := p.revise()
	if !ok {
		return false
	}
	for _, id := range append(added, m.nodeID) {
		edit.ExpectRegistration(id)
	}
	for _, id := range p.regressedFollowers() {
		edit.Then(func() {
			m.complain("a replica that restarted is not whole, and must catch up before it can lead", "partition", p.String(), "replica", id)
		})
	}
	edit.SetPartition(topic, p.Index, next)
	return true
}

func (k *keeper) stop() {
	k.mu.Lock()
	k.stopped = true
	k.mu.Unlock()
	k.running.Wait()
	k.retry.Stop()
}

// revise returns the record that this replica, with its schedule topic, wants next. A broken
// replica steps out, a leader proposes its in-sync set, a follower reports that its leader
// lacks committed records, and while there is no leader a replica tells where its log ends.
func (p *Partition) revise() (next meta.Partition, added []int32, ok bool) {
	pair := []*Partition{p}
	if twin := p.Twin(); twin != nil {
		pair = append(pair, twin)
	}
	var trackers []*tracker
	var broken, ahead, awaited, unreadable bool
	for _, each := range pair {
		each.mu.Lock()
		defer each.mu.Unlock()
		// If the two are in mid-update, the second asks for another look.
		if !each.held || each.retired || each.placement.Revision != p.placement.Revision {
			return next, nil, false
		}
		broken, ahead = broken || each.broken(), ahead || each.ahead
		awaited, unreadable = awaited || each.condition.awaited, unreadable || each.condition.unopened
		if each.tracker != nil {
			trackers = append(trackers, each.tracker)
		}
	}
	m, placement := p.manager, p.placement
	trusted, minInSync := placement.Trusted(), p.settings.MinInSyncReplicas
	_, told := placement.End(m.nodeID)
	switch {
	case awaited && placement.Leader != m.nodeID:
		// Once healed it may be the best replica, even if there seems to be a leader now.
		return next, nil, false
	case broken && slices.Contains(trusted, m.nodeID) && len(trusted) > 1:
		return placement.Distrust(m.nodeID, minInSync), nil, true
	case len(trackers) == len(pair):
		return propose(trackers, m.Cluster.Registration)
	case ahead && slices.Contains(trusted, m.nodeID):
		return placement.Distrust(placement.Leader, minInSync), nil, true
	case ahead && !slices.Contains(placement.Ahead, m.nodeID):
		placement.Ahead = append(slices.Clip(placement.Ahead), m.nodeID)
		return placement, nil, true
	case placement.Leader != meta.NoLeader || slices.Contains(placement.Verified(trusted), m.nodeID):
		return next, nil, false
	case unreadable && placement.Suspect():
		// It can be refilled only once there is a leader, so the election must not wait for it.
		return withEnd(placement, meta.LogEnd{Node: m.nodeID, Epoch: -1, Offset: -1})
	case broken:
		return next, nil, false
	case len(pair) > 1 && !told && slices.Contains(placement.Unverified, m.nodeID) && !m.leveller.levelled(p, placement.LeaderEpoch):
		return next, nil, false
	}
	end := meta.LogEnd{Node: m.nodeID, Epoch: -1}
	for _, each := range pair {
		offset, epoch := each.log.End().Offset, each.log.LastEpoch()
		if epoch < 0 {
			epoch = each.log.EpochAt(offset) // retention may have left it no batch
		}
		end.Epoch, end.Offset = max(end.Epoch, epoch), end.Offset+offset
	}
	return withEnd(placement, end)
}

// withEnd is revise's answer for a replica whose log ends there.
func withEnd(placement meta.Partition, end meta.LogEnd) (next meta.Partition, added []int32, ok bool) {
	told, _ := placement.End(end.Node)
	next = placement.WithoutEnd(end.Node)
	next.Ends = append(next.Ends, end)
	return next, nil, told != end || len(next.Ends) > len(placement.Ends)
}
