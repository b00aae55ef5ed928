package api

import (
	"fmt"
	"slices"
	"time"

	"github.com/twmb/franz-go/pkg/kerr"

	"github.com/pawlmq/pawl/internal/coordinator/txn"
	"github.com/pawlmq/pawl/internal/protocol/errcode"
	"github.com/pawlmq/pawl/internal/protocol/wire"
	"github.com/pawlmq/pawl/internal/replica"
	"github.com/pawlmq/pawl/internal/storage/batch"
)

// A produceCall is a Produce from its decoding to its answer. It is a replica.ProduceCaller.
type produceCall struct {
	encoder
	handler  *Handler
	call     *wire.Request
	req      replica.ProduceRequest
	throttle time.Duration
	hangUp   error // closes the connection

	onePartition [1]replica.ProducePartition // saves an allocation for a request of one partition
}

func (h *Handler) produce(call *wire.Request) error {
	p, err := h.decodeProduce(call)
	if err != nil {
		return err
	}
	call.Parked(h.Replicas.Produce(&p.req, p))
	return p.hangUp
}

// Enlist asks the transaction's coordinator.
func (p *produceCall) Enlist(producerID int64, epoch int16, partitions []*replica.Partition) ([]*replica.TxnGuard, []error) {
	producer := txn.Producer{TransactionalID: *p.req.TransactionalID, Version2: p.version >= 12}
	producer.Identity = txn.Identity{ID: producerID, Epoch: epoch}
	guards, refusals := p.handler.Txns.Enlist(clientContext(p.call), producer, partitions, p.version >= 11)
	for i, err := range refusals {
		refusals[i] = retriableByProducer(err, producer.Version2)
	}
	return guards, refusals
}

// retriableByProducer turns the coordinator's temporary errors into an error that every
// version of producer retries, without refreshing its metadata.
func retriableByProducer(err error, version2 bool) error {
	switch code := errcode.Of(err); {
	case code == kerr.ConcurrentTransactions.Code && !version2, code == kerr.NotCoordinator.Code,
		code == kerr.CoordinatorNotAvailable.Code, code == kerr.CoordinatorLoadInProgress.Code:
		return errcode.Errorf(kerr.NotEnoughReplicas, "asking the transaction's coordinator: %w", err)
	}
	return err
}

// Appended charges the client's quota.
func (p *produceCall) Appended() {
	p.throttle = p.handler.Quotas.Produced(p.call.User, p.call.ClientID, p.call.SizeBytes)
	p.call.Mute(p.throttle)
	if p.req.Acks == 0 {
		p.hangUp = p.firstRefusal()
	}
}

// Done answers the request. One with acks=0 gets no answer, but has been parked all the same, so
// that the connection's next request sees its records.
func (p *produceCall) Done() {
	if p.req.Acks == 0 {
		p.call.Answer(nil)
	} else {
		p.call.Answer(p.encode)
	}
}

// firstRefusal is an error that closes the connection, which is the only way to
// tell a producer that takes no answer.
func (p *produceCall) firstRefusal() error {
	for i, w := range p.req.Writes {
		if w.Err != nil {
			to := p.req.Partitions[i]
			if to.Found != nil {
				to.Topic = to.Found.Name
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
	p := &produceCall{encoder: d.encoder(), handler: h, call: call}
	req := &p.req
	req.Context, req.ClientID, req.Version, req.ByID = call.Context(), call.ClientID, call.Version, d.byID
	req.Partitions = p.onePartition[:0]
	if call.Version >= 3 {
		req.TransactionalID = d.nullableText()
	}
	req.Acks, req.Timeout = d.Int16(), millis(d.Int32())
	req.Allowance.RequestBytes = call.SizeBytes
	if req.Acks != 0 { // otherwise the client may well leave as soon as it has sent its records
		req.Allowance.Request = call
	}
	for range d.count() {
		ref, topic := d.topic(h.Replicas)
		n := d.count()
		req.Partitions = slices.Grow(req.Partitions, n)
		for range n {
			ref.Index = d.Int32()
			req.Partitions = append(req.Partitions, replica.ProducePartition{PartitionRef: ref, Found: topic, Records: d.records()})
			d.skipTags()
		}
		d.skipTags()
	}
	d.skipTags()
	req.Partitions = lastWins(req.Partitions, func(p *replica.ProducePartition) replica.PartitionRef { return p.PartitionRef })
	return p, d.finish()
}

func millis(ms int32) time.Duration { return time.Duration(ms) * time.Millisecond }

func (p *produceCall) encode(reply *wire.Reply) error {
	p.Reply = reply
	p.topics(len(p.req.Writes), func(i int) *replica.PartitionRef { return &p.req.Partitions[i].PartitionRef }, p.encodeWrite)
	if p.version >= 1 {
		p.int32(int32(p.throttle.Milliseconds()))
	}
	p.endWithLeaders(p.handler.Cluster, p.call.Listener)
	return nil
}

func (p *produceCall) encodeWrite(i int) {
	w := &p.req.Writes[i]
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
		if to := p.req.Partitions[i].Redirect(w.Err); to != nil {
			p.pointToLeader(0, to)
		}
	}
	p.noTags()
}
