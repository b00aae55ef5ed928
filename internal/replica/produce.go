package replica

import (
	"cmp"
	"errors"
	"time"

	"github.com/twmb/franz-go/pkg/kerr"

	"github.com/pawlmq/pawl/internal/protocol/errcode"
	"github.com/pawlmq/pawl/internal/storage/batch"
	"github.com/pawlmq/pawl/internal/storage/commitlog"
	"github.com/pawlmq/pawl/purgatory"
)

// A Write is one partition's share of a produce. Unless Err is nil, BaseOffset
// and LogAppendTime are -1.
type Write struct {
	Err                                       error
	BaseOffset, LogAppendTime, LogStartOffset int64

	partition   *Partition // nil once nothing more is awaited
	leaderEpoch int32
	lastOffset  int64
	syncing     bool
	// With followers, one of these says whether they are awaited.
	ownDisk, replicated bool
}

// Refused returns the Write of records that were not appended.
func Refused(err error) Write {
	return Write{Err: err, BaseOffset: -1, LogAppendTime: -1, LogStartOffset: -1}
}

// Produce validates a client's records, which it may change in place, and
// appends them. They are not durable until AwaitWrites says so. Records of a
// transaction need a guard.
func (p *Partition) Produce(records []byte, produceVersion, acks int16, guard *TxnGuard, allowance *batch.Allowance) Write {
	v, err := p.lead(AnyEpoch)
	if err != nil {
		return Refused(err)
	}
	now, wall := p.manager.Clock.NowAndWall()
	rules := batchRules(v.settings, produceVersion, now, wall)
	rules.Allowance = allowance
	b, err := batch.Accept(records, &rules)
	if err == nil {
		err = p.screen(b)
	}
	if err != nil {
		return p.refuse(err)
	}
	origin := commitlog.FromClient
	if guard != nil && guard.version2 {
		origin = commitlog.FromClientV2
	}
	return p.append(b, origin, AnyEpoch, guard, now, acks < 0 || p.scheduleTopic)
}

// refuse gives the log start offset where Kafka does: with the errors from which
// a producer might conclude that retention made the broker forget it.
func (p *Partition) refuse(err error) Write {
	w := Refused(err)
	for _, plain := range []error{kerr.MessageTooLarge, kerr.RecordListTooLarge, kerr.CorruptMessage, kerr.KafkaStorageError} {
		if errors.Is(err, plain) {
			return w
		}
	}
	w.LogStartOffset = p.log.StartOffset()
	return w
}

// writable returns why a write that does or does not need all replicas is refused.
func (p *Partition) writable(leaderEpoch int32, all bool) (view, error) {
	v, err := p.lead(leaderEpoch)
	if err = cmp.Or(err, v.unwritable); err == nil && all && v.short {
		err = errcode.Errorf(kerr.NotEnoughReplicas, "%v has fewer replicas in sync than min.insync.replicas", p)
	}
	return v, err
}

// append calls no purgatory, so a coordinator may hold its own lock around it.
func (p *Partition) append(b batch.Batch, origin commitlog.Origin, leaderEpoch int32, guard *TxnGuard, now int64, all bool) Write {
	if !p.takeAppending() {
		return Refused(errcode.Errorf(kerr.KafkaStorageError, "the disk of node %d does not answer", p.manager.nodeID))
	}
	v, err := p.writable(leaderEpoch, all)
	if err != nil {
		p.appending.Unlock()
		return Refused(err)
	}
	var appended commitlog.Appended
	if err = cmp.Or(p.checkGuards(b, origin, guard), p.checkFirst(b)); err == nil {
		fromProducer := origin == commitlog.FromClient || origin == commitlog.FromClientV2
		err = p.manager.write(len(b), fromProducer, func() (err error) {
			appended, err = p.log.Append(b, origin, v.leaderEpoch, now)
			return err
		})
	}
	p.appending.Unlock()
	if err != nil {
		p.reportStorageError("cannot append", err)
		return p.refuse(err)
	}

	w := Write{
		BaseOffset: appended.BaseOffset, LogAppendTime: -1, LogStartOffset: p.log.StartOffset(),
		partition: p, leaderEpoch: v.leaderEpoch, lastOffset: appended.LastOffset,
		ownDisk: !all && v.replicated, replicated: all && v.replicated,
	}
	// Kafka gives a duplicate its original's timestamp, whichever kind that is.
	if v.settings.LogAppendTime || appended.Duplicate {
		w.LogAppendTime = appended.Timestamp
	}
	return w
}

// AwaitWrites must follow every append. It calls done, maybe before it returns,
// once each write is as durable as it asked to be, or has failed, which it then
// says. Until then it owns writes. A timeout of zero is the coordinators' own.
func (m *Manager) AwaitWrites(writes []Write, timeout time.Duration, done func()) purgatory.Ticket {
	return m.AwaitProduce("", writes, cmp.Or(timeout, coordinatorTimeout), done)
}

// coordinatorTimeout is Kafka's default for the writes of a group coordinator.
const coordinatorTimeout = 5 * time.Second

// AwaitProduce is AwaitWrites for a client's request.
func (m *Manager) AwaitProduce(clientID string, writes []Write, timeout time.Duration, done func()) purgatory.Ticket {
	BeginSyncs(writes)
	return awaitAll(m.produces, clientID, writes, timeout, done)
}

// BeginSyncs is the first step of AwaitProduce, for a caller that has more to append.
func BeginSyncs(writes []Write) {
	for i := range writes {
		if w := &writes[i]; w.partition != nil && !w.syncing {
			w.syncing = true
			w.partition.requestSync()
		}
	}
}

func (w *Write) awaits() (*Partition, bool) { return w.partition, w.replicated }

var errNotYetDurable = errcode.Errorf(kerr.RequestTimedOut, "the records were appended, but are not yet known to be durable")

func (w *Write) giveUp() { *w = Refused(errNotYetDurable) }

func (w *Write) settle() bool {
	p := w.partition
	if p == nil {
		return true
	}
	// This is read first, so that it is known to belong to the epoch.
	synced := w.ownDisk && p.log.Synced().Offset > w.lastOffset
	v, err := p.lead(AnyEpoch)
	switch {
	case err != nil:
		*w = Refused(err)
	case v.leaderEpoch != w.leaderEpoch:
		// Another leader may have put other records at these offsets meanwhile.
		*w = Refused(errcode.Errorf(kerr.NotLeaderForPartition, "the leadership of %v changed", p))
	case synced || v.highWatermark.Offset > w.lastOffset:
		w.partition = nil
	case v.unwritable != nil:
		*w = Refused(v.unwritable)
	case v.short && !w.ownDisk:
		*w = Refused(errcode.Errorf(kerr.NotEnoughReplicasAfterAppend,
			"the records were appended, but %v now has fewer replicas in sync than min.insync.replicas", p))
	}
	return w.partition == nil
}
