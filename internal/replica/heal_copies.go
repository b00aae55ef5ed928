package replica

import (
	"cmp"
	"errors"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/pawlmq/pawl/internal/protocol/errcode"
	"github.com/pawlmq/pawl/internal/storage/batch"
	"github.com/pawlmq/pawl/internal/storage/commitlog"
)

// AnyReplica is the Replica of a fetch that any replica answers, at once and up to its
// log's end, and that says nothing of the asker's log. Kafka has it for debugging. Pawl's
// first release takes it for a consumer's, so there only a leader answers it.
//
// In place of the last stable offset, the answer has an offset from which on the replica
// has lost no tombstone or marker. A true last stable offset is one too.
const AnyReplica int32 = -2

// maxCopiesBytes bounds the answer to such a fetch, unless its first batch is larger.
const maxCopiesBytes = 1 << 20

// copiesFrom returns another node's replica of p, to heal from.
func (m *Manager) copiesFrom(node int32, p *Partition) commitlog.Source {
	return func(offset int64) (commitlog.Copies, error) {
		wanted := kmsg.NewFetchRequestTopicPartition()
		wanted.Partition, wanted.FetchOffset, wanted.PartitionMaxBytes = p.Index, offset, maxCopiesBytes
		resp, err := m.Peers.Do(m.ctx, node, &kmsg.FetchRequest{
			Version: followerFetchVersion, ReplicaState: kmsg.FetchRequestReplicaState{ID: AnyReplica, Epoch: -1},
			MaxBytes: maxCopiesBytes, SessionEpoch: noSessionEpoch,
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
func (m *Manager) ReadCopies(req *FetchRequest) FetchResult {
	if len(req.Partitions) != 1 {
		return FetchResult{Err: errOnePartition}
	}
	wanted := req.Partitions[0]
	p, err := m.TopicByID(wanted.TopicID).Partition(wanted.Index)
	answer := Unfetched(wanted.PartitionRef, err)
	if err == nil {
		copies, err := p.readCopies(wanted.Offset, min(int(wanted.MaxBytes), maxCopiesBytes))
		answer.Converted, answer.LastStableOffset, answer.Err = copies.Batches, copies.RemovedTo, err
	}
	return FetchResult{Partitions: []Fetched{answer}}
}

func (p *Partition) readCopies(offset int64, maxBytes int) (copies commitlog.Copies, err error) {
	if !p.held {
		return copies, errcode.Errorf(kerr.ReplicaNotAvailable, "node %d has no replica of %v", p.manager.nodeID, p)
	}
	log := p.Log()
	if log != nil {
		if copies, err = log.ReadSound(offset, maxBytes); err == nil && len(copies.Batches) > 0 {
			return copies, nil
		}
	}
	salvaged, salvageErr := p.manager.Logs.Salvage(p.logName, offset, max(maxBytes, 1))
	if salvageErr == nil || log == nil {
		return salvaged, salvageErr
	}
	return commitlog.Copies{}, err
}

// Bytes may also go bad after a leader has written or checked them, and then its followers
// are the first to see that. A follower that refuses what it was sent asks for it again,
// which has the leader check it.

// resends holds the offset from which each follower was last sent records, or on a follower
// that from which it last refused some.
type resends map[int32]int64

// repeats notes an offset for a node, and reports whether it is the same as the last.
func (p *Partition) repeats(node int32, offset int64) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	r := &p.condition.resends
	last, known := (*r)[node]
	if *r == nil {
		*r = resends{}
	}
	(*r)[node] = offset
	return known && last == offset
}

// rechecksFor reports whether a leader checks its batches again before it sends them.
func (p *Partition) rechecksFor(follower int32, offset int64) bool {
	return p.repeats(follower, offset) || p.expectsGaps(follower)
}

// expectsGaps reports whether a follower is catching up with a compacted log. It cannot
// tell a gap from a wrong offset, so its leader checks all that it sends.
func (p *Partition) expectsGaps(follower int32) bool {
	return p.Settings().Compact && !p.trusts(follower)
}

var errUnlikely = errors.New("the leader's offsets or epochs are out of sequence, so they are fetched once more")

// doubtOnce refuses, the first time, batches that are wrong where no checksum would show it.
// They may be right all the same, if the topic is or was compacted.
func (p *Partition) doubtOnce(batches []byte) error {
	end, epoch, mayHaveGaps := p.log.End().Offset, p.log.LastEpoch(), p.expectsGaps(p.manager.nodeID)
	for next := end; ; {
		b, rest, err := batch.Next(batches)
		if err != nil {
			return nil //nolint:nilerr // the end of the whole batches
		}
		if (b.BaseOffset() != next && !mayHaveGaps || b.LeaderEpoch() < epoch) && !p.repeats(p.manager.nodeID, end) {
			return errUnlikely
		}
		batches, next, epoch = rest, b.LastOffset()+1, b.LeaderEpoch()
	}
}
