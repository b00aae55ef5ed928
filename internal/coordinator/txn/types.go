package txn

import (
	"cmp"
	"errors"
	"math"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/pawlmq/pawl/internal/protocol/errcode"
)

// An Identity is a producer id and its epoch.
type Identity struct {
	ID    int64
	Epoch int16
}

// Nobody is the Identity of a producer that has none yet.
var Nobody = Identity{none, none}

// A Producer is who a request claims to come from.
type Producer struct {
	TransactionalID string
	Identity
	// Version2 says that the request follows KIP-890: each transaction has an
	// epoch of its own.
	Version2 bool
}

// A Partition is one that a transaction may write to.
type Partition struct {
	Topic string
	Index int32
}

func comparePartitions(a, b Partition) int {
	return cmp.Or(cmp.Compare(a.Topic, b.Topic), cmp.Compare(a.Index, b.Index))
}

// A Description is a transactional id as tools see it.
type Description struct {
	TransactionalID string
	Identity
	State     kmsg.TransactionState
	TimeoutMs int32
	StartedAt int64 // of its latest transaction, or -1
	// Topics has the partitions that still need a marker.
	Topics []kmsg.TxnMetadataValueTopic
}

const (
	empty          = kmsg.TransactionStateEmpty
	ongoing        = kmsg.TransactionStateOngoing
	prepareCommit  = kmsg.TransactionStatePrepareCommit
	prepareAbort   = kmsg.TransactionStatePrepareAbort
	completeCommit = kmsg.TransactionStateCompleteCommit
	completeAbort  = kmsg.TransactionStateCompleteAbort
)

const (
	none = -1
	// finalEpoch is the last that a producer is given. The one above it is kept
	// for the markers that end that producer's transaction.
	finalEpoch = math.MaxInt16 - 1

	maxIDBytes    = 1024
	maxPartitions = 10_000
	// maxPartitionBytes is about half of what the log takes in one batch, so that
	// a transaction that could be opened can also be ended.
	maxPartitionBytes = 512 << 10
)

var (
	errNoID      = errcode.Errorf(kerr.InvalidRequest, "the transactional id is empty")
	errLongID    = errcode.Errorf(kerr.InvalidRequest, "the transactional id is longer than %d bytes", maxIDBytes)
	errManyIDs   = errcode.Errorf(kerr.PolicyViolation, "the coordinator is at transactional.id.max.count.per.partition")
	errTimeout   = errcode.Errorf(kerr.InvalidTransactionTimeout, "the timeout is not between 1 ms and transaction.max.timeout.ms")
	errNotFound  = errcode.Errorf(kerr.TransactionalIDNotFound, "the transactional id is unknown, or has expired")
	errMapping   = errcode.Errorf(kerr.InvalidProducerIDMapping, "the transactional id does not have this producer id")
	errFenced    = errcode.Errorf(kerr.ProducerFenced, "the transactional id has moved to another epoch")
	errEnding    = errcode.Errorf(kerr.ConcurrentTransactions, "the last transaction's markers are still being written")
	errNotAdded  = errcode.Errorf(kerr.TransactionAbortable, "the partition is not part of an open transaction")
	errCannotEnd = errcode.Errorf(kerr.InvalidTxnState, "no transaction is open, and the last did not end that way")
	errLargeTxn  = errcode.Errorf(kerr.PolicyViolation,
		"a transaction may have %d partitions, whose list takes at most %d bytes", maxPartitions, maxPartitionBytes)

	// errNoSpare asks the Coordinator to give the machine a producer id, and to try again.
	errNoSpare = errors.New("no spare producer id")
)
