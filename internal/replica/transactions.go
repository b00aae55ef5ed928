package replica

import (
	"slices"

	"github.com/twmb/franz-go/pkg/kerr"

	"github.com/pawlmq/pawl/internal/protocol/errcode"
	"github.com/pawlmq/pawl/internal/storage/batch"
	"github.com/pawlmq/pawl/internal/storage/commitlog"
)

// A TxnGuard spans the time from asking the coordinator whether a transaction is
// open to appending its records. If its marker arrives in between, the records
// are refused: they would open a transaction that nobody would ever end.
type TxnGuard struct {
	// Open says that the partition already has records of this transaction, so
	// the coordinator need not be asked.
	Open bool
	// Fenced is set if the partition has seen a later epoch of the producer, or is
	// not led here.
	Fenced error

	partition  *Partition
	producerID int64
	epoch      int16
	version2   bool
	// Guarded by partition.appends.
	ended, deposed bool
}

// GuardTxn begins a guard, which the caller must release. version2 says that the
// producer follows KIP-890.
func (p *Partition) GuardTxn(producerID int64, epoch int16, version2 bool) *TxnGuard {
	g := &TxnGuard{partition: p, producerID: producerID, epoch: epoch, version2: version2}
	p.appends.Lock()
	defer p.appends.Unlock()
	p.appends.guards = append(p.appends.guards, g)
	if _, g.Fenced = p.lead(AnyEpoch); g.Fenced == nil {
		producer, known := p.log.Producer(producerID)
		g.Open = known && producer.TxnStartOffset >= 0 && producer.Epoch == epoch
		g.Fenced = checkProducerEpoch(p.log, producerID, epoch)
	}
	return g
}

// Release ends the guard.
func (g *TxnGuard) Release() {
	p := g.partition
	p.appends.Lock()
	defer p.appends.Unlock()
	p.appends.guards = slices.DeleteFunc(p.appends.guards, func(other *TxnGuard) bool { return other == g })
}

// txnGuards is the guards of one partition that have yet to be released.
type txnGuards []*TxnGuard

// depose is called when the partition's role changes.
func (guards txnGuards) depose() {
	for _, g := range guards {
		g.deposed = true // its marker may reach another leader
	}
}

// check notes a marker, and refuses a transaction's records unless their guard still holds.
func (guards txnGuards) check(p *Partition, b batch.Batch, origin commitlog.Origin, guard *TxnGuard) error {
	switch {
	case b.Control():
		for _, g := range guards {
			// A marker of version 2 has the epoch of the transaction after its own,
			// whose first records may well be waiting for it.
			earlier := origin == commitlog.FromCoordinatorV2 && b.ProducerEpoch() <= g.epoch
			g.ended = g.ended || g.producerID == b.ProducerID() && !earlier
		}
	case !b.Transactional():
	case guard != nil && guard.deposed:
		return notLeader(p)
	case guard == nil || guard.ended || guard.producerID != b.ProducerID() || guard.epoch != b.ProducerEpoch():
		if err := checkProducerEpoch(p.log, b.ProducerID(), b.ProducerEpoch()); err != nil {
			return err
		}
		return errcode.Errorf(kerr.InvalidTxnState, "producer %d has no open transaction in %v", b.ProducerID(), p)
	}
	return nil
}

func checkProducerEpoch(log *commitlog.Log, producerID int64, epoch int16) error {
	if known, ok := log.Producer(producerID); ok && known.Epoch > epoch {
		return errcode.Errorf(kerr.InvalidProducerEpoch, "epoch %d has replaced epoch %d of producer %d", known.Epoch, epoch, producerID)
	}
	return nil
}

// A Marker ends a transaction in a partition.
type Marker struct {
	ProducerID       int64
	ProducerEpoch    int16
	Commit           bool
	CoordinatorEpoch int32
	Version2         bool
}

// AppendMarker appends m. Like Leadership.Append it calls nothing back, and the Write
// must be passed to AwaitWrites.
func (p *Partition) AppendMarker(m Marker) Write {
	origin, now := commitlog.FromCoordinator, p.manager.Clock.Now()
	if m.Version2 {
		origin = commitlog.FromCoordinatorV2
	}
	marker := batch.NewMarker(m.ProducerID, m.ProducerEpoch, m.Commit, m.CoordinatorEpoch, now)
	return p.append(marker, origin, AnyEpoch, nil, now, true)
}
