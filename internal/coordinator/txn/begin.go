package txn

import (
	"slices"
	"time"

	"github.com/pawlmq/pawl/internal/invariant"
)

// initProducer gives id's producer a new epoch, which fences every older one. A
// producer that sends its current identity (KIP-360) gets the epoch only if it has not been fenced.
func (m *machine) initProducer(id string, timeoutMs int32, claimed Identity) (Identity, error) {
	if timeoutMs <= 0 || time.Duration(timeoutMs)*time.Millisecond > m.host.limits().MaxTimeout {
		return Nobody, errTimeout
	}
	next := txnRecord{lastEpoch: none, previousID: none, nextID: none, state: empty, timeoutMs: timeoutMs, startedAt: none}
	var err error
	switch e := m.entries[id]; {
	case e == nil && len(m.entries) >= m.host.limits().MaxIDsPerPartition:
		err = errManyIDs
	case e == nil:
		next.ID, err = m.takeID()
	case e.ending != nil:
		err = errEnding
	case e.state == ongoing && (claimed == Nobody || claimed == e.Identity):
		if err = e.fence(claimed.Epoch); err == nil {
			err = errEnding // the retry finds it aborted
		}
	case e.state == ongoing:
		err = errFenced
	default:
		err = e.bumpEpoch(claimed, &next)
	}
	if err == nil {
		err = m.store(id, next)
	}
	if err != nil {
		return Nobody, err
	}
	return next.Identity, nil
}

// bumpEpoch fills in the identity that follows e's, for a producer that claims an identity.
func (e *entry) bumpEpoch(claimed Identity, next *txnRecord) (err error) {
	next.Identity, next.lastEpoch = e.Identity, claimed.Epoch
	switch {
	case claimed == Nobody || claimed == e.Identity:
		next.Epoch = min(e.Epoch, finalEpoch) + 1
	case claimed.Epoch == e.lastEpoch && (claimed.ID == e.ID || claimed.ID == e.previousID && claimed.Epoch >= finalEpoch):
		next.previousID = e.previousID // the producer missed the answer, and gets the same again
	default:
		return errFenced
	}
	if next.Epoch > finalEpoch {
		next.previousID, next.Epoch = e.ID, 0
		next.ID, err = e.machine.takeID()
	}
	return err
}

// owner returns p's entry, if p may write under it now.
func (m *machine) owner(p Producer) (*entry, error) {
	switch e := m.entries[p.TransactionalID]; {
	case e != nil && e.ending != nil:
		return nil, errEnding
	case e == nil || e.ID != p.ID:
		return nil, errMapping
	case e.Epoch != p.Epoch || p.Epoch > finalEpoch:
		return nil, errFenced
	default:
		return e, nil
	}
}

func (e *entry) has(p Partition) bool {
	_, found := slices.BinarySearchFunc(e.partitions, p, comparePartitions)
	return found
}

// add puts partitions in p's transaction, which it opens if need be.
func (m *machine) add(p Producer, partitions []Partition) error {
	e, err := m.owner(p)
	if err != nil {
		return err
	}
	invariant.Check(e.state == ongoing || len(e.partitions) == 0, "a new transaction starts with no partitions")
	next := e.txnRecord
	if e.state != ongoing {
		next.state, next.startedAt = ongoing, m.host.Now()
	} else if !slices.ContainsFunc(partitions, func(p Partition) bool { return !e.has(p) }) {
		return nil
	}
	all := slices.Concat(e.partitions, partitions)
	slices.SortFunc(all, comparePartitions)
	next.partitions, next.version2 = slices.Clone(slices.Compact(all)), p.Version2
	if len(next.partitions) > maxPartitions || listBytes(next.partitions) > maxPartitionBytes {
		return errLargeTxn
	}
	return m.store(e.id, next)
}

// verify notes in results which of the partitions are not in p's transaction.
func (m *machine) verify(p Producer, partitions []Partition, results []error) error {
	e, err := m.owner(p)
	if err != nil {
		return err
	}
	for i, partition := range partitions {
		if !e.has(partition) {
			results[i] = errNotAdded
		}
	}
	return nil
}
