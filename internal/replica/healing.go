package replica

import (
	"cmp"
	"errors"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/pawlmq/pawl/internal/protocol/errcode"
	"github.com/pawlmq/pawl/internal/replica/fetch"
	"github.com/pawlmq/pawl/internal/replica/follower"
	"github.com/pawlmq/pawl/internal/replica/heal"
	"github.com/pawlmq/pawl/internal/replica/partition"
	"github.com/pawlmq/pawl/internal/storage/commitlog"
)

// healable is a Partition as package heal sees it.
type healable struct{ p *Partition }

func (m *Manager) healables() (all []heal.Replica) {
	m.hosting.Lock() // a log that is being opened is not listed yet
	defer m.hosting.Unlock()
	for _, p := range m.partitions() {
		all = append(all, healable{p})
	}
	return all
}

func (h healable) View() partition.View  { return h.p.view() }
func (h healable) Log() *commitlog.Log   { return cmp.Or(h.p.log, h.p.damagedLog) }
func (h healable) LogName() string       { return h.p.logName }
func (h healable) NoteFailure(err error) { h.p.noteFailure(err) }
func (h healable) StopDelayingElection() { h.p.apply((*partition.State).StopDelayingElection) }
func (h healable) Resume()               { h.p.carryOut(h.p.advanceHighWatermark() | partition.WakeAll) }

func (h healable) Condemn() {
	m := h.p.manager
	m.hosting.Lock()
	effects := h.p.change((*partition.State).Condemn)
	m.leaders.unfollow(h.p)
	m.hosting.Unlock()
	h.p.carryOut(effects)
}

func (h healable) Refilled() bool {
	next, err := h.p.manager.TopicByID(h.p.topicID).Partition(h.p.Index)
	if err != nil {
		return true
	}
	v := next.view()
	return !v.Held || v.Complete(v.Self)
}

// Reopen replaces the partition, and the other of its pair if it has one. It touches no other
// partition, so that reopening all those of a topic takes linear time.
func (h healable) Reopen(empty bool) {
	p, m := h.p, h.p.manager
	m.hosting.Lock()
	defer m.hosting.Unlock()
	old := p.recordSharers()
	for _, each := range old {
		// If the topic has left the metadata, that change is on its way here.
		if m.ctx.Err() != nil || each.view().Retired || m.Cluster.TopicByID(each.topicID) == nil {
			return
		}
	}
	mayLoseRecords := empty || p.view().MayPass || p.log != nil && p.log.Interrupted()
	m.retire(old, notLeader)
	p.pair.Load().awaitDetached(m)
	if empty {
		h.setAside()
	}
	next := make([]*Partition, len(old))
	for i, each := range old {
		next[i] = m.newPartition(m.TopicByID(each.topicID), p.Index)
		next[i].open()
		if each == p && mayLoseRecords {
			next[i].renewStamp()
		}
	}
	if len(next) > 1 {
		pairPartitions(next[0], next[1])
	}
	roles := m.newRoleAssigner(false)
	for _, each := range next {
		topic := m.TopicByID(each.topicID)
		roles.assign(topic, each)
		topic.partitions[p.Index].Store(each)
	}
	roles.announce()
	m.upkeep.checkpoint.arm()
}

func (h healable) setAside() {
	m := h.p.manager
	if path, err := m.Logs.SetAside(h.p.logName); err != nil {
		m.Logger.Error("cannot set a damaged log aside", "partition", h.p.String(), "cause", err)
	} else {
		m.Logger.Warn("refilling a damaged replica from its leader", "partition", h.p.String(), "old_files", path)
	}
}

// AnyReplica is the Replica of a fetch that any replica answers, at once and up to its
// log's end, and that says nothing of the sender's own log. Kafka has it for debugging. Pawl's
// first release takes it for a consumer's, so there only a leader answers it.
//
// In place of the last stable offset, the answer has an offset from which on the replica
// has lost no tombstone or marker. A true last stable offset is one too.
const AnyReplica int32 = -2

// maxCopiesBytes bounds the answer to such a fetch, unless its first batch is larger.
const maxCopiesBytes = 1 << 20

func (h healable) CopiesFrom(node int32) commitlog.Source {
	p, m := h.p, h.p.manager
	return func(offset int64) (commitlog.Copies, error) {
		wanted := kmsg.NewFetchRequestTopicPartition()
		wanted.Partition, wanted.FetchOffset, wanted.PartitionMaxBytes = p.Index, offset, maxCopiesBytes
		resp, err := m.Peers.Do(m.ctx, node, &kmsg.FetchRequest{
			Version: follower.FetchVersion, ReplicaState: kmsg.FetchRequestReplicaState{ID: AnyReplica, Epoch: -1},
			MaxBytes: maxCopiesBytes, SessionEpoch: fetch.NoSessionEpoch,
			Topics: []kmsg.FetchRequestTopic{{TopicID: p.topicID, Partitions: []kmsg.FetchRequestTopicPartition{wanted}}},
		})
		if err != nil {
			return commitlog.Copies{}, err
		}
		fetched := resp.(*kmsg.FetchResponse)
		if len(fetched.Topics) != 1 || len(fetched.Topics[0].Partitions) != 1 {
			return commitlog.Copies{}, cmp.Or(kerr.ErrorForCode(fetched.ErrorCode), errors.New("the answer lacks the partition"))
		}
		answer := fetched.Topics[0].Partitions[0]
		return commitlog.Copies{Batches: answer.RecordBatches, RemovedTo: answer.LastStableOffset}, kerr.ErrorForCode(answer.ErrorCode)
	}
}

var errOnePartition = errcode.Errorf(kerr.InvalidRequest, "a fetch from any replica must name one partition")

// ReadCopies answers a fetch whose Replica is AnyReplica.
func (m *Manager) ReadCopies(req *fetch.Request) fetch.Result {
	if len(req.Partitions) != 1 {
		return fetch.Result{Err: errOnePartition}
	}
	wanted := req.Partitions[0]
	p, err := m.TopicByID(wanted.TopicID).Partition(wanted.Index)
	answer := fetch.Failed(wanted.Ref, err)
	if err == nil {
		copies, err := readCopies(p, wanted.Offset, min(int(wanted.MaxBytes), maxCopiesBytes))
		answer.Converted, answer.LastStableOffset, answer.Err = copies.Batches, copies.RemovedTo, err
	}
	return fetch.Result{Partitions: []fetch.Fetched{answer}}
}

func readCopies(p *Partition, offset int64, maxBytes int) (copies commitlog.Copies, err error) {
	if !p.view().Held {
		return copies, errcode.Errorf(kerr.ReplicaNotAvailable, "node %d has no replica of %v", p.manager.nodeID, p)
	}
	log := p.Log()
	if log != nil {
		if copies, err = log.ReadVerified(offset, maxBytes); err == nil && len(copies.Batches) > 0 {
			return copies, nil
		}
	}
	salvaged, salvageErr := p.manager.Logs.Salvage(p.logName, offset, max(maxBytes, 1))
	if salvageErr == nil || log == nil {
		return salvaged, salvageErr
	}
	return commitlog.Copies{}, err
}
