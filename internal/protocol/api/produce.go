package api

import (
	"fmt"
	"slices"
	"time"

	"github.com/twmb/franz-go/pkg/kerr"

	"github.com/pawlmq/pawl/internal/cluster/meta"
	"github.com/pawlmq/pawl/internal/protocol/errcode"
	"github.com/pawlmq/pawl/internal/protocol/wire"
	"github.com/pawlmq/pawl/internal/replica"
	"github.com/pawlmq/pawl/internal/storage/batch"
)

// A produceCall is a Produce from its decoding to its answer.
type produceCall struct {
	encoder
	cluster         *meta.Cluster
	listener        string
	transactionalID *string
	acks            int16
	timeout         time.Duration
	partitions      []producePartition
	writes          []replica.Write // one for each of partitions
	throttle        time.Duration
	allowance       batch.Allowance

	// These save two allocations for a request of one partition.
	onePartition [1]producePartition
	oneWrite     [1]replica.Write
}

type producePartition struct {
	replica.PartitionRef
	topic   *replica.Topic
	records []byte // in the frame

	partition *replica.Partition
	guard     *replica.TxnGuard // if the records are a transaction's
	refusal   error
}

// A wide request has its logs synced as it goes, syncStride at a time. Otherwise, once
// the logs had all their files open, each further append would first sync one to close it.
const syncStride = 128

func (h *Handler) produce(call *wire.Request) error {
	p, err := h.decodeProduce(call)
	if err != nil {
		return err
	}
	for i := range p.partitions {
		to := &p.partitions[i]
		to.partition, to.refusal = p.admit(to)
	}
	if err := p.checkTransactional(); err != nil {
		p.refuseAll(err)
	} else if p.transactionalID != nil {
		h.enlistWrites(clientContext(call), p)
	}
	p.writes = slices.Grow(p.oneWrite[:0], len(p.partitions))
	for i := range p.partitions {
		// Many batches that decompress slowly must not hold up a node that is stopping.
		if to := &p.partitions[i]; to.refusal == nil && call.Context().Err() != nil {
			to.refusal = errcode.Errorf(kerr.NotLeaderForPartition, "the broker is stopping")
		}
		if p.writes = append(p.writes, p.write(&p.partitions[i])); len(p.writes)%syncStride == 0 {
			replica.BeginSyncs(p.writes[len(p.writes)-syncStride:])
		}
	}
	p.throttle = h.Quotas.Produced(call.User, call.ClientID, call.SizeBytes)
	call.Mute(p.throttle)

	encode := p.encode
	if p.acks == 0 {
		// It is still parked, so that the connection's next request sees its records.
		encode, err = nil, p.firstRefusal()
	}
	call.Parked(h.Replicas.AwaitProduce(call.ClientID, p.writes, p.timeout, func() { call.Answer(encode) }))
	return err
}

// firstRefusal is an error that closes the connection, which is the only way to
// tell a producer that takes no answer.
func (p *produceCall) firstRefusal() error {
	for i, w := range p.writes {
		if w.Err != nil {
			to := p.partitions[i]
			if to.topic != nil {
				to.Topic = to.topic.Name
			} else if p.byID {
				to.Topic = to.TopicID.String()
			}
			return fmt.Errorf("with acks=0, to %.249q partition %d: %w", to.Topic, to.Index, w.Err)
		}
	}
	return nil
}

func (h *Handler) decodeProduce(call *wire.Request) (*produceCall, error) {
	d := newDecoder(call, 13)
	p := &produceCall{encoder: d.encoder(), cluster: h.Cluster, listener: call.Listener}
	p.partitions = p.onePartition[:0]
	if call.Version >= 3 {
		p.transactionalID = d.nullableText()
	}
	p.acks, p.timeout = d.Int16(), millis(d.Int32())
	p.allowance.RequestBytes = call.SizeBytes
	if p.acks != 0 { // otherwise the client may well leave as soon as it has sent its records
		p.allowance.Request = call
	}
	for range d.count() {
		ref, topic := d.topic(h.Replicas)
		n := d.count()
		p.partitions = slices.Grow(p.partitions, n)
		for range n {
			ref.Index = d.Int32()
			p.partitions = append(p.partitions, producePartition{PartitionRef: ref, topic: topic, records: d.records()})
			d.skipTags()
		}
		d.skipTags()
	}
	d.skipTags()
	p.partitions = lastWins(p.partitions, func(p *producePartition) replica.PartitionRef { return p.PartitionRef })
	return p, d.finish()
}

func millis(ms int32) time.Duration { return time.Duration(ms) * time.Millisecond }

// admit returns the partition to write to, or why there is none.
func (p *produceCall) admit(to *producePartition) (*replica.Partition, error) {
	if p.byID && to.topic == nil {
		return nil, replica.ErrUnknownTopicID
	}
	partition, err := to.topic.Partition(to.Index)
	if err == nil {
		err = batch.CheckFraming(to.records, p.version)
	}
	switch {
	case err != nil:
		return nil, err
	case p.acks < -1 || p.acks > 1:
		return nil, errcode.Errorf(kerr.InvalidRequiredAcks, "acks is %d, not 0, 1 or -1", p.acks)
	case meta.Internal(partition.Topic):
		return nil, errcode.Errorf(kerr.InvalidTopicException, "only the broker may write to %s", partition.Topic)
	}
	return partition, nil
}

func (p *produceCall) refuseAll(err error) {
	for i := range p.partitions {
		p.partitions[i].refusal = err
	}
}

func (p *produceCall) write(to *producePartition) replica.Write {
	records := to.records
	to.records = nil
	if to.guard != nil {
		defer to.guard.Release()
	}
	w := replica.Refused(to.refusal)
	if to.refusal == nil {
		w = to.partition.Produce(records, p.version, p.acks, to.guard, &p.allowance)
	}
	if w.Err != nil && to.partition != nil {
		to.partition.NoteRefusal(records, w.Err)
	}
	return w
}

func (p *produceCall) encode(reply *wire.Reply) error {
	p.Reply = reply
	p.topics(len(p.writes), func(i int) *replica.PartitionRef { return &p.partitions[i].PartitionRef }, p.encodeWrite)
	if p.version >= 1 {
		p.int32(int32(p.throttle.Milliseconds()))
	}
	p.endWithLeaders(p.cluster, p.listener)
	return nil
}

func (p *produceCall) encodeWrite(i int) {
	w := &p.writes[i]
	p.int16(errcode.Of(w.Err))
	p.int64(w.BaseOffset)
	if p.version >= 2 {
		p.int64(w.LogAppendTime)
	}
	if p.version >= 5 {
		p.int64(w.LogStartOffset)
	}
	if p.version >= 8 {
		faults := batch.RecordErrors(w.Err)
		p.length(len(faults))
		for _, fault := range faults {
			p.int32(fault.Index)
			p.nullableText(&fault.Message)
			p.noTags()
		}
		p.nullableText(errcode.Message(w.Err))
	}
	if w.Err != nil && p.version >= 10 {
		if to := p.partitions[i].partition.Redirect(w.Err); to != nil {
			p.pointToLeader(0, to)
		}
	}
	p.noTags()
}
