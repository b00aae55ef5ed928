package nodetest

import (
	"math"
	"strings"
	"time"

	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/pawlmq/pawl/internal/replica"
	"github.com/pawlmq/pawl/internal/storage/batch"
)

// CreateTopic creates a topic. Each setting is "key=value".
func (c *Client) CreateTopic(name string, partitions int32, settings ...string) (id [16]byte) {
	c.t.Helper()
	return c.create(kmsg.CreateTopicsRequestTopic{Topic: name, NumPartitions: partitions, ReplicationFactor: -1}, settings)
}

func (c *Client) create(topic kmsg.CreateTopicsRequestTopic, settings []string) (id [16]byte) {
	c.t.Helper()
	for _, setting := range settings {
		key, value, _ := strings.Cut(setting, "=")
		topic.Configs = append(topic.Configs, kmsg.CreateTopicsRequestTopicConfig{Name: key, Value: &value})
	}
	req := &kmsg.CreateTopicsRequest{Version: 7, TimeoutMillis: 30_000, Topics: []kmsg.CreateTopicsRequestTopic{topic}}
	created := c.Do(req).(*kmsg.CreateTopicsResponse).Topics[0]
	if created.ErrorCode != 0 {
		c.t.Fatalf("creating %s: error %d: %s", topic.Topic, created.ErrorCode, *created.ErrorMessage)
	}
	return created.TopicID
}

// Batch returns a batch of the values, each of which is also its record's key.
func Batch(values ...string) batch.Batch {
	builder := batch.NewBuilder()
	for _, value := range values {
		builder.Add(time.Now().UnixMilli(), []byte(value), []byte(value))
	}
	return builder.Build()
}

// ProduceRequest returns a Produce v12 of records to one partition, with acks=all.
func ProduceRequest(topic string, partition int32, records []byte) *kmsg.ProduceRequest {
	return &kmsg.ProduceRequest{Version: 12, Acks: -1, TimeoutMillis: 30_000, Topics: []kmsg.ProduceRequestTopic{{
		Topic: topic, Partitions: []kmsg.ProduceRequestTopicPartition{{Partition: partition, Records: records}},
	}}}
}

// Produced returns the first partition of a response to a Produce.
func Produced(resp kmsg.Response) kmsg.ProduceResponseTopicPartition {
	return resp.(*kmsg.ProduceResponse).Topics[0].Partitions[0]
}

// Produce appends one batch of values, and returns its offset.
func (c *Client) Produce(topic string, partition int32, values ...string) int64 {
	c.t.Helper()
	answer := Produced(c.Do(ProduceRequest(topic, partition, Batch(values...))))
	if answer.ErrorCode != 0 {
		c.t.Fatalf("producing to %s-%d: error %d: %s", topic, partition, answer.ErrorCode, *answer.ErrorMessage)
	}
	return answer.BaseOffset
}

// FetchRequest returns a Fetch v12 with no session, wait or byte limit, of
// partitions 0, 1 and so on from these offsets.
func FetchRequest(topic string, offsets ...int64) *kmsg.FetchRequest {
	req := kmsg.NewPtrFetchRequest()
	req.Version, req.MinBytes, req.Topics = 12, 1, []kmsg.FetchRequestTopic{{Topic: topic}}
	for i, offset := range offsets {
		p := kmsg.NewFetchRequestTopicPartition()
		p.Partition, p.FetchOffset, p.PartitionMaxBytes = int32(i), offset, math.MaxInt32
		req.Topics[0].Partitions = append(req.Topics[0].Partitions, p)
	}
	return req
}

// Fetched returns all the partitions of a response to a Fetch.
func Fetched(resp kmsg.Response) (partitions []kmsg.FetchResponseTopicPartition) {
	for _, topic := range resp.(*kmsg.FetchResponse).Topics {
		partitions = append(partitions, topic.Partitions...)
	}
	return partitions
}

// Values returns the values of the records in fetched batches, markers aside.
func (c *Client) Values(batches []byte) (values []string) {
	c.t.Helper()
	for len(batches) > 0 {
		b, rest, err := batch.Next(batches)
		if err == nil {
			err = b.Verify()
		}
		if err != nil {
			c.t.Fatalf("reading fetched batches: %v", err)
		}
		for record, err := range b.Records() {
			if err != nil {
				c.t.Fatalf("reading fetched records: %v", err)
			}
			if !b.Control() {
				values = append(values, string(record.Value))
			}
		}
		batches = rest
	}
	return values
}

// Offset returns what ListOffsets finds for a timestamp.
func (c *Client) Offset(topic string, partition int32, timestamp int64) int64 {
	c.t.Helper()
	answer := c.Do(&kmsg.ListOffsetsRequest{Version: 11, ReplicaID: -1, Topics: []kmsg.ListOffsetsRequestTopic{{
		Topic:      topic,
		Partitions: []kmsg.ListOffsetsRequestTopicPartition{{Partition: partition, CurrentLeaderEpoch: -1, Timestamp: timestamp}},
	}}}).(*kmsg.ListOffsetsResponse).Topics[0].Partitions[0]
	if answer.ErrorCode != 0 {
		c.t.Fatalf("listing an offset of %s-%d: error %d", topic, partition, answer.ErrorCode)
	}
	return answer.Offset
}

// ReadAll returns the values in every batch that a partition holds.
func (c *Client) ReadAll(topic string, partition int32) (values []string) {
	c.t.Helper()
	req := FetchRequest(topic, c.Offset(topic, partition, replica.Earliest))
	c.fetchToEnd(req, partition, func(answer kmsg.FetchResponseTopicPartition) {
		values = append(values, c.Values(answer.RecordBatches)...)
	})
	return values
}

// fetchToEnd repeats req for a partition at advancing offsets, and passes each response that has records
// to each. It returns the first response that has none.
func (c *Client) fetchToEnd(
	req *kmsg.FetchRequest, partition int32, each func(kmsg.FetchResponseTopicPartition),
) kmsg.FetchResponseTopicPartition {
	c.t.Helper()
	topic, wanted := req.Topics[0].Topic, &req.Topics[0].Partitions[0]
	wanted.Partition = partition
	for {
		answer := Fetched(c.Do(req))[0]
		if answer.ErrorCode != 0 {
			c.t.Fatalf("fetching %s-%d at %d: error %d", topic, partition, wanted.FetchOffset, answer.ErrorCode)
		}
		if len(answer.RecordBatches) == 0 {
			return answer
		}
		each(answer)
		for rest := answer.RecordBatches; len(rest) > 0; rest = rest[batch.Batch(rest).Size():] {
			wanted.FetchOffset = batch.Batch(rest).LastOffset() + 1
		}
	}
}
