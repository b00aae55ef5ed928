package replica

import (
	"cmp"
	"errors"
	"time"

	"github.com/twmb/franz-go/pkg/kerr"

	"github.com/pawlmq/pawl/internal/concurrency/iolock"
	"github.com/pawlmq/pawl/internal/protocol/errcode"
	"github.com/pawlmq/pawl/internal/replica/diskhealth"
	"github.com/pawlmq/pawl/internal/storage/batch"
	"github.com/pawlmq/pawl/internal/storage/commitlog"
	"github.com/pawlmq/pawl/purgatory"
)

// An appendLock is held for each change to a log, so that no change of role falls inside one.
// It also guards what is checked before a producer's batch is appended.
type appendLock struct {
	iolock.Mutex
	guards        txnGuards
	refusedFirsts refusedFirsts
}

// lockUnlessHung takes the lock, unless its holder is stuck on the disk.
func (l *appendLock) lockUnlessHung(disk *diskhealth.Monitor) bool {
	return l.TryLock() || l.LockUnless(disk.Hung())
}

// A Write is one partition's part of a produce. Unless Err is nil, BaseOffset
// and LogAppendTime are -1.
type Write struct {
	Err                                       error
	BaseOffset, LogAppendTime, LogStartOffset int64

	partition     *Partition // nil once nothing more is awaited
	leaderEpoch   int32
	lastOffset    int64
	syncRequested bool
	// If the partition has followers, awaitsFollowers is set for acks=all, and leaderOnly otherwise.
	leaderOnly, awaitsFollowers bool
}

// refused returns the Write of records that were not appended.
func refused(err error) Write {
	return Write{Err: err, BaseOffset: -1, LogAppendTime: -1, LogStartOffset: -1}
}

// Produce is one partition's step of Manager.Produce. It validates a client's records, which it
// may change in place, and appends them. Records of a transaction need a guard.
func (p *Partition) Produce(records []byte, produceVersion, acks int16, guard *TxnGuard, allowance *batch.Allowance) Write {
	v, err := p.lead(AnyEpoch)
	if err != nil {
		return refused(err)
	}
	now, wall := p.manager.Clock.NowAndWall()
	rules := batchRules(v.Settings, produceVersion, now, wall)
	rules.Allowance = allowance
	b, err := batch.Accept(records, &rules)
	if err == nil {
		err = p.observers.screen(b)
	}
	if err != nil {
		return p.refuse(err)
	}
	origin := commitlog.FromClient
	if guard != nil && guard.version2 {
		origin = commitlog.FromClientV2
	}
	return p.append(b, origin, AnyEpoch, guard, now, acks < 0 || p.policy.alwaysAcksAll)
}

// refuse gives the log start offset where Kafka does: with the errors from which
// a producer might conclude that retention made the broker forget it.
func (p *Partition) refuse(err error) Write {
	w := refused(err)
	for _, plain := range []error{kerr.MessageTooLarge, kerr.RecordListTooLarge, kerr.CorruptMessage, kerr.KafkaStorageError} {
		if errors.Is(err, plain) {
			return w
		}
	}
	w.LogStartOffset = p.log.StartOffset()
	return w
}

// append writes a valid batch to the leader's log, and does not sync it.
// It calls no purgatory, so a coordinator may hold its own lock around it.
func (p *Partition) append(b batch.Batch, origin commitlog.Origin, leaderEpoch int32, guard *TxnGuard, now int64, acksAll bool) Write {
	if !p.appends.lockUnlessHung(p.manager.disk) {
		return refused(errcode.Errorf(kerr.KafkaStorageError, "the disk of node %d does not answer", p.manager.nodeID))
	}
	v := p.view()
	err := v.CheckAppend(leaderEpoch, acksAll)
	if err != nil {
		p.appends.Unlock()
		return refused(err)
	}
	var appended commitlog.Appended
	if err = cmp.Or(p.appends.guards.check(p, b, origin, guard), p.appends.refusedFirsts.check(p.log, b)); err == nil {
		fromProducer := origin == commitlog.FromClient || origin == commitlog.FromClientV2
		err = p.manager.disk.Write(len(b), fromProducer, func() (err error) {
			appended, err = p.log.Append(b, origin, v.Record.LeaderEpoch, now)
			return err
		})
	}
	p.appends.Unlock()
	if err != nil {
		p.reportStorageError("cannot append", err)
		return p.refuse(err)
	}

	w := Write{
		BaseOffset: appended.BaseOffset, LogAppendTime: -1, LogStartOffset: p.log.StartOffset(),
		partition: p, leaderEpoch: v.Record.LeaderEpoch, lastOffset: appended.LastOffset,
		leaderOnly: !acksAll && v.Replicated(), awaitsFollowers: acksAll && v.Replicated(),
	}
	// Kafka gives a duplicate its original's timestamp, whichever kind that is.
	if v.Settings.LogAppendTime || appended.Duplicate {
		w.LogAppendTime = appended.Timestamp
	}
	return w
}

// coordinatorTimeout is Kafka's default for the writes of a group coordinator.
const coordinatorTimeout = 5 * time.Second

// AwaitWrites must follow every append but those of Manager.Produce. It calls done, maybe before
// it returns, once each write is as durable as it asked to be, or has failed and has its Err.
// Until then it owns writes. A timeout of zero is the coordinators' own.
func (m *Manager) AwaitWrites(writes []Write, timeout time.Duration, done func()) purgatory.Ticket {
	requestSyncs(writes)
	return parkForAll(m.produces, "", writes, cmp.Or(timeout, coordinatorTimeout), done)
}

func requestSyncs(writes []Write) {
	for i := range writes {
		if w := &writes[i]; w.partition != nil && !w.syncRequested {
			w.syncRequested = true
			w.partition.syncer.request()
		}
	}
}

func (w *Write) awaits() (*Partition, bool) { return w.partition, w.awaitsFollowers }

var errNotYetDurable = errcode.Errorf(kerr.RequestTimedOut, "the records were appended, but are not yet known to be durable")

func (w *Write) giveUp() { *w = refused(errNotYetDurable) }

func (w *Write) resolve() bool {
	p := w.partition
	if p == nil {
		return true
	}
	// This is read before the epoch is checked, so that it is known to belong to that epoch.
	synced := w.leaderOnly && p.log.Synced().Offset > w.lastOffset
	v, err := p.lead(AnyEpoch)
	switch {
	case err != nil:
		*w = refused(err)
	case v.Record.LeaderEpoch != w.leaderEpoch:
		// Another leader may have put other records at these offsets meanwhile.
		*w = refused(errcode.Errorf(kerr.NotLeaderForPartition, "the leadership of %v changed", p))
	case synced || v.HighWatermark.Offset > w.lastOffset:
		w.partition = nil
	case v.Unwritable != nil:
		*w = refused(v.Unwritable)
	case v.UnderMinISR && !w.leaderOnly:
		*w = refused(errcode.Errorf(kerr.NotEnoughReplicasAfterAppend,
			"the records were appended, but %v now has fewer replicas in sync than min.insync.replicas", p))
	}
	return w.partition == nil
}
