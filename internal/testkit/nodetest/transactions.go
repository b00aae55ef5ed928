package nodetest

import (
	"slices"
	"time"

	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/pawlmq/pawl/internal/storage/batch"
)

// A Producer sends a transactional producer's requests, in version 1 or 2 of the transaction protocol. Its
// methods return the response's error code. A copy of a Producer keeps the old epoch, as a zombie would.
type Producer struct {
	TransactionalID string
	ID              int64
	Epoch           int16
	Version2        bool
	TimeoutMs       int32
	Client          *Client

	sequences map[topicPartition]int32
}

type topicPartition struct {
	topic string
	index int32
}

// Producer finds the coordinator of a transactional id and initializes the id, which fences any earlier
// producer. Its transactions time out after a minute.
func (c *Client) Producer(transactionalID string, version2 bool) *Producer {
	c.t.Helper()
	c.Do(&kmsg.FindCoordinatorRequest{Version: 3, CoordinatorKey: transactionalID, CoordinatorType: 1})
	p := &Producer{TransactionalID: transactionalID, ID: -1, Epoch: -1, Version2: version2, TimeoutMs: 60_000, Client: c}
	if code := p.Init(); code != 0 {
		c.t.Fatalf("taking over %s: error %d", transactionalID, code)
	}
	return p
}

// version takes the first version of a request that follows KIP-890. It returns that version if the producer
// uses protocol version 2, and otherwise the version before.
func (p *Producer) version(first int16) int16 {
	if p.Version2 {
		return first
	}
	return first - 1
}

func (p *Producer) become(id int64, epoch int16) {
	p.ID, p.Epoch, p.sequences = id, epoch, map[topicPartition]int32{}
}

// Init sends an InitProducerId to bump the producer's epoch.
func (p *Producer) Init() int16 {
	p.Client.t.Helper()
	resp := p.Client.Do(&kmsg.InitProducerIDRequest{
		Version: 5, TransactionalID: &p.TransactionalID, TransactionTimeoutMillis: p.TimeoutMs, ProducerID: p.ID, ProducerEpoch: p.Epoch,
	}).(*kmsg.InitProducerIDResponse)
	if resp.ErrorCode == 0 {
		p.become(resp.ProducerID, resp.ProducerEpoch)
	}
	return resp.ErrorCode
}

// AddRequest returns an AddPartitionsToTxn v3.
func (p *Producer) AddRequest(topic string, partitions ...int32) *kmsg.AddPartitionsToTxnRequest {
	return &kmsg.AddPartitionsToTxnRequest{
		Version: 3, TransactionalID: p.TransactionalID, ProducerID: p.ID, ProducerEpoch: p.Epoch,
		Topics: []kmsg.AddPartitionsToTxnRequestTopic{{Topic: topic, Partitions: partitions}},
	}
}

// Add adds a partition to the transaction.
func (p *Producer) Add(topic string, partition int32) int16 {
	p.Client.t.Helper()
	return p.Client.Do(p.AddRequest(topic, partition)).(*kmsg.AddPartitionsToTxnResponse).Topics[0].Partitions[0].ErrorCode
}

// ProduceRequest returns a Produce of one record, whose key is its value.
func (p *Producer) ProduceRequest(topic string, partition, sequence int32, value string) *kmsg.ProduceRequest {
	builder := batch.Builder{ProducerID: p.ID, ProducerEpoch: p.Epoch, BaseSequence: sequence, Transactional: true}
	builder.Add(time.Now().UnixMilli(), []byte(value), []byte(value))
	req := ProduceRequest(topic, partition, builder.Build())
	req.Version, req.TransactionID = p.version(12), &p.TransactionalID
	return req
}

// Produce sends the partition's next record, without an AddPartitionsToTxn.
func (p *Producer) Produce(topic string, partition int32, value string) int16 {
	p.Client.t.Helper()
	to := topicPartition{topic, partition}
	code := Produced(p.Client.Do(p.ProduceRequest(topic, partition, p.sequences[to], value))).ErrorCode
	if code == 0 {
		p.sequences[to]++
	}
	return code
}

// Write is Produce, after Add if the protocol needs it.
func (p *Producer) Write(topic string, partition int32, value string) int16 {
	p.Client.t.Helper()
	if !p.Version2 {
		if code := p.Add(topic, partition); code != 0 {
			return code
		}
	}
	return p.Produce(topic, partition, value)
}

// OffsetRequest returns a TxnOffsetCommit for partition 0, from outside the group.
func (p *Producer) OffsetRequest(group, topic string, offset int64) *kmsg.TxnOffsetCommitRequest {
	return &kmsg.TxnOffsetCommitRequest{
		Version: p.version(5), TransactionalID: p.TransactionalID, ProducerID: p.ID, ProducerEpoch: p.Epoch, Group: group, Generation: -1,
		Topics: []kmsg.TxnOffsetCommitRequestTopic{
			{Topic: topic, Partitions: []kmsg.TxnOffsetCommitRequestTopicPartition{{Offset: offset}}},
		},
	}
}

// WriteOffset commits an offset of partition 0 as part of the transaction.
func (p *Producer) WriteOffset(group, topic string, offset int64) int16 {
	p.Client.t.Helper()
	if !p.Version2 {
		req := &kmsg.AddOffsetsToTxnRequest{
			Version: 4, TransactionalID: p.TransactionalID, ProducerID: p.ID, ProducerEpoch: p.Epoch, Group: group,
		}
		if code := p.Client.Do(req).(*kmsg.AddOffsetsToTxnResponse).ErrorCode; code != 0 {
			return code
		}
	}
	p.Client.Do(&kmsg.FindCoordinatorRequest{Version: 3, CoordinatorKey: group})
	return p.Client.Do(p.OffsetRequest(group, topic, offset)).(*kmsg.TxnOffsetCommitResponse).Topics[0].Partitions[0].ErrorCode
}

// EndRequest returns an EndTxn.
func (p *Producer) EndRequest(commit bool) *kmsg.EndTxnRequest {
	return &kmsg.EndTxnRequest{
		Version: p.version(5), TransactionalID: p.TransactionalID, ProducerID: p.ID, ProducerEpoch: p.Epoch, Commit: commit,
	}
}

// End commits or aborts.
func (p *Producer) End(commit bool) int16 {
	p.Client.t.Helper()
	resp := p.Client.Do(p.EndRequest(commit)).(*kmsg.EndTxnResponse)
	if resp.ErrorCode == 0 && p.Version2 {
		p.become(resp.ProducerID, resp.ProducerEpoch)
	}
	return resp.ErrorCode
}

// Transaction returns what DescribeTransactions says of an id.
func (c *Client) Transaction(id string) kmsg.DescribeTransactionsResponseTransactionState {
	c.t.Helper()
	return c.Do(&kmsg.DescribeTransactionsRequest{TransactionalIDs: []string{id}}).(*kmsg.DescribeTransactionsResponse).TransactionStates[0]
}

// StableOffset returns a group's committed offset for partition 0, or the error code which says that an open
// transaction may still change it.
func (c *Client) StableOffset(group, topic string) (offset int64, code int16) {
	c.t.Helper()
	c.Do(&kmsg.FindCoordinatorRequest{Version: 3, CoordinatorKey: group})
	answer := c.Do(&kmsg.OffsetFetchRequest{
		Version: 7, Group: group, RequireStable: true, Topics: []kmsg.OffsetFetchRequestTopic{{Topic: topic, Partitions: []int32{0}}},
	}).(*kmsg.OffsetFetchResponse).Topics[0].Partitions[0]
	return answer.Offset, answer.ErrorCode
}

// Committed returns the values that a read_committed consumer takes from a fetch.
func (c *Client) Committed(answer kmsg.FetchResponseTopicPartition) (values []string) {
	c.t.Helper()
	aborted := slices.Clone(answer.AbortedTransactions)
	for rest := answer.RecordBatches; len(rest) > 0; rest = rest[batch.Batch(rest).Size():] {
		b := batch.Batch(rest[:batch.Batch(rest).Size()])
		covers := func(a kmsg.FetchResponseTopicPartitionAbortedTransaction) bool {
			return a.ProducerID == b.ProducerID() && a.FirstOffset <= b.LastOffset()
		}
		if commit, _, err := b.Marker(); b.Control() && err == nil && !commit {
			aborted = slices.DeleteFunc(aborted, covers)
		} else if !b.Transactional() || !slices.ContainsFunc(aborted, covers) {
			values = append(values, c.Values(b)...)
		}
	}
	return values
}

// ReadCommitted returns all that a read_committed consumer gets of a partition,
// and whether an open transaction holds back more.
func (c *Client) ReadCommitted(topic string, partition int32) (values []string, open bool) {
	c.t.Helper()
	req := FetchRequest(topic, 0)
	req.IsolationLevel = 1
	last := c.fetchToEnd(req, partition, func(answer kmsg.FetchResponseTopicPartition) {
		values = append(values, c.Committed(answer)...)
	})
	return values, last.LastStableOffset < last.HighWatermark
}
