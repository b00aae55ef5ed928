package replica

import (
	"context"
	"slices"
	"time"

	"github.com/twmb/franz-go/pkg/kerr"

	"github.com/pawlmq/pawl/internal/cluster/meta"
	"github.com/pawlmq/pawl/internal/protocol/errcode"
	"github.com/pawlmq/pawl/internal/storage/batch"
	"github.com/pawlmq/pawl/purgatory"
)

// A ProduceRequest is a Produce of any version. No partition is listed twice.
type ProduceRequest struct {
	Context         context.Context // once it has ended, nothing more is appended
	ClientID        string
	Version, Acks   int16
	Timeout         time.Duration
	ByID            bool
	TransactionalID *string
	Allowance       batch.Allowance
	Partitions      []ProducePartition

	// Writes is the result: one for each of Partitions.
	Writes   []Write
	oneWrite [1]Write // saves an allocation for a request of one partition
}

// A ProducePartition is a request's records for one partition.
type ProducePartition struct {
	PartitionRef
	Found   *Topic // what the PartitionRef names, or nil
	Records []byte // which Produce may change in place, and does not keep

	partition *Partition
	guard     *TxnGuard // if the records are a transaction's
	refusal   error
}

// A ProduceCaller does the steps of a Produce that belong to the layers above. It is called in
// the order of its methods.
type ProduceCaller interface {
	// Enlist makes sure that the partitions are in the producer's open transaction. It returns a
	// guard for each, and the error that refuses its records, if any.
	Enlist(producerID int64, epoch int16, partitions []*Partition) ([]*TxnGuard, []error)
	// Appended comes before the request is parked. The Writes that were refused have their errors.
	Appended()
	// Done says that the Writes are final. It may come before Produce returns.
	Done()
}

// syncStride is how many logs a wide request appends to before it has them synced. Otherwise, once
// the logs had all their files open, each further append would first sync a file to close it.
const syncStride = 128

// Produce validates a request's records, appends them, and parks the request until each
// partition's are as durable as its acks ask, or have failed.
func (m *Manager) Produce(req *ProduceRequest, caller ProduceCaller) purgatory.Ticket {
	for i := range req.Partitions {
		to := &req.Partitions[i]
		to.partition, to.refusal = req.admit(to)
	}
	if err := req.guardTransaction(caller); err != nil {
		for i := range req.Partitions {
			req.Partitions[i].refusal = err
		}
	}
	req.Writes = slices.Grow(req.oneWrite[:0], len(req.Partitions))
	for i := range req.Partitions {
		req.Writes = append(req.Writes, req.append(&req.Partitions[i]))
		if len(req.Writes)%syncStride == 0 {
			requestSyncs(req.Writes[len(req.Writes)-syncStride:])
		}
	}
	caller.Appended()
	requestSyncs(req.Writes)
	return parkForAll(m.produces, req.ClientID, req.Writes, req.Timeout, caller.Done)
}

// admit returns the partition to write to, or why there is none.
func (req *ProduceRequest) admit(to *ProducePartition) (*Partition, error) {
	if req.ByID && to.Found == nil {
		return nil, ErrUnknownTopicID
	}
	p, err := to.Found.Partition(to.Index)
	if err == nil {
		err = batch.CheckFraming(to.Records, req.Version)
	}
	switch {
	case err != nil:
		return nil, err
	case req.Acks < -1 || req.Acks > 1:
		return nil, errcode.Errorf(kerr.InvalidRequiredAcks, "acks is %d, not 0, 1 or -1", req.Acks)
	case meta.Internal(p.Topic):
		return nil, errcode.Errorf(kerr.InvalidTopicException, "only the broker may write to %s", p.Topic)
	}
	return p, nil
}

// guardTransaction gives a guard, and maybe a refusal, to each partition that is to get a
// transaction's records. An error refuses the whole request.
func (req *ProduceRequest) guardTransaction(caller ProduceCaller) error {
	var (
		last       batch.Batch
		inTxn      []*ProducePartition
		partitions []*Partition
	)
	for i := range req.Partitions {
		to := &req.Partitions[i]
		switch b, _, err := batch.Next(to.Records); {
		case err != nil || b.Magic() != 2 || !b.Transactional():
		case req.TransactionalID == nil:
			return errcode.Errorf(kerr.TransactionalIDAuthorizationFailed, "transactional records need a transactional id")
		case to.refusal != nil || b.ProducerID() < 0:
		case last != nil && (b.ProducerID() != last.ProducerID() || b.ProducerEpoch() != last.ProducerEpoch()):
			return errcode.Errorf(kerr.InvalidProducerIDMapping, "one request has the transactions of two producers")
		default:
			last, inTxn, partitions = b, append(inTxn, to), append(partitions, to.partition)
		}
	}
	if last != nil {
		guards, refusals := caller.Enlist(last.ProducerID(), last.ProducerEpoch(), partitions)
		for i, to := range inTxn {
			to.guard, to.refusal = guards[i], refusals[i]
		}
	}
	return nil
}

func (req *ProduceRequest) append(to *ProducePartition) Write {
	records := to.Records
	to.Records = nil
	if to.guard != nil {
		defer to.guard.Release()
	}
	// Many batches that decompress slowly must not hold up a node that is stopping.
	if to.refusal == nil && req.Context.Err() != nil {
		to.refusal = errcode.Errorf(kerr.NotLeaderForPartition, "the broker is stopping")
	}
	w := refused(to.refusal)
	if to.refusal == nil {
		w = to.partition.Produce(records, req.Version, req.Acks, to.guard, &req.Allowance)
	}
	if w.Err != nil && to.partition != nil && to.partition.log != nil {
		to.partition.appends.noteRefusal(records, w.Err)
	}
	return w
}

// Redirect returns who leads the partition if knowing that would cure err, or else nil.
func (to *ProducePartition) Redirect(err error) *meta.Leadership {
	if to.partition == nil {
		return nil
	}
	return to.partition.view().Redirect(err)
}
