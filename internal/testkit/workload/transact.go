package workload

import (
	"context"
	"net"
	"sync/atomic"
	"time"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kgo"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/pawlmq/pawl/internal/testkit/history"
)

// transactionTimeout is below stepTimeout, so that some transactions time out.
const transactionTimeout = 4 * time.Second

// A transactor is one client of a transactional id.
type transactor struct {
	*actor
	client   *kgo.Client
	producer string
	version2 bool
	// disconnected says that a connection has closed, so an abandoned request may still reach the broker.
	disconnected atomic.Bool
}

// OnBrokerDisconnect implements kgo.HookBrokerDisconnect.
func (t *transactor) OnBrokerDisconnect(kgo.BrokerMetadata, net.Conn) { t.disconnected.Store(true) }

// transact runs a transactional producer. After any error, a new client takes over the transactional id.
func (a *actor) transact(version2 bool) {
	versions := map[kmsg.Key]int16{kmsg.TxnOffsetCommit: 5}
	if !version2 {
		versions = map[kmsg.Key]int16{kmsg.TxnOffsetCommit: 4, kmsg.Produce: 11, kmsg.EndTxn: 4}
	}
	for done := false; !done && a.ctx.Err() == nil; {
		t := &transactor{actor: a, producer: a.unique(), version2: version2}
		t.client = a.client(kgo.TransactionalID(a.name), kgo.TransactionTimeout(transactionTimeout), upTo(versions), kgo.WithHooks(t))
		done = t.work()
		t.client.Close()
	}
	for a.failed("looking up offsets", a.probeOffsets()) {
		if !a.pause(1) {
			return
		}
	}
}

// work runs transactions until one fails, or one is committed after the faults have ended.
func (t *transactor) work() (done bool) {
	for t.pause(3) {
		last := t.finishing()
		if t.failed("a transaction", t.runOne(last)) {
			return false
		} else if last {
			return true
		}
		if t.random.IntN(3) == 0 {
			t.failed("looking up offsets", t.probeOffsets())
		}
		// In the old protocol, a late EndTxn would end the next transaction, as in Kafka.
		if !t.version2 && t.disconnected.Load() {
			return false
		}
	}
	return false
}

// runOne runs a transaction. The last one commits, and schedules nothing.
func (t *transactor) runOne(last bool) error {
	ctx, cancel := context.WithTimeout(t.ctx, stepTimeout)
	defer cancel()
	if _, _, err := t.client.ProducerID(ctx); err != nil {
		return err
	}
	if err := t.client.BeginTransaction(); err != nil {
		return err
	}
	transaction := &history.Transaction{Name: t.unique()}
	t.record(func(h *history.History) { h.Transactions = append(h.Transactions, transaction) })
	writes := make([]*history.Write, 1+t.random.IntN(4))
	for i := range writes {
		writes[i] = t.compose(!last)
		writes[i].Transaction = transaction
	}
	if err := t.sendAll(ctx, t.client, t.producer, writes); err != nil {
		return err
	}
	if t.random.IntN(2) == 0 {
		if err := t.writeOffset(ctx, transaction); err != nil {
			return err
		}
	}
	if !last && t.random.IntN(3) == 0 {
		t.pause(1) // so that records fall due, and consumers wait, while it is open
	}
	if !last && t.random.IntN(4) == 0 {
		return t.client.EndTransaction(ctx, kgo.TryAbort)
	}
	t.record(func(*history.History) { transaction.Start, transaction.Committing = time.Now(), true })
	err := t.client.EndTransaction(ctx, kgo.TryCommit)
	t.end(&transaction.Call, err)
	return err
}

// writeOffset commits an offset in the transaction, for a group of the actor's name.
func (t *transactor) writeOffset(ctx context.Context, transaction *history.Transaction) error {
	id, epoch, err := t.client.ProducerID(ctx)
	if err != nil {
		return err
	}
	if !t.version2 {
		add := &kmsg.AddOffsetsToTxnRequest{TransactionalID: t.name, ProducerID: id, ProducerEpoch: epoch, Group: t.name}
		resp, err := add.RequestWith(ctx, t.client)
		if err != nil {
			return err
		} else if resp.ErrorCode != 0 {
			return kerr.ErrorForCode(resp.ErrorCode)
		}
	}
	commit := t.beginCommit(t.name, history.Partition{Topic: mainTopic}, int64(t.serial), transaction)
	req := &kmsg.TxnOffsetCommitRequest{
		TransactionalID: t.name, ProducerID: id, ProducerEpoch: epoch, Group: t.name, Generation: -1,
		Topics: []kmsg.TxnOffsetCommitRequestTopic{{Topic: mainTopic, Partitions: []kmsg.TxnOffsetCommitRequestTopicPartition{
			{Offset: commit.Offset, LeaderEpoch: -1, Metadata: &commit.Tag},
		}}},
	}
	resp, err := req.RequestWith(ctx, t.client)
	if err == nil {
		err = kerr.ErrorForCode(resp.Topics[0].Partitions[0].ErrorCode)
	}
	t.end(&commit.Call, err)
	return err
}

// probeOffsets looks up the offsets of the actor's own group.
func (a *actor) probeOffsets() error {
	return a.commitAndLookUp(membership{group: a.name, generation: -1}, history.Partition{Topic: trimmedTopic}, int64(a.serial))
}
