package released

import (
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/twmb/franz-go/pkg/kadm"
	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kgo"
	"github.com/twmb/franz-go/pkg/kmsg"
)

// What every release's directories hold. These names and numbers cannot change.
const (
	ordersTopic    = "orders"    // many partitions, from idempotent producers
	trimmedTopic   = "trimmed"   // many segments and every codec, with its start deleted
	compactedTopic = "compacted" // overwritten keys and a tombstone
	finishedTopic  = "finished"  // committed and aborted transactions
	openTopic      = "open"      // a transaction that has not ended
	remindersTopic = "reminders" // one scheduled record delivered, one cancelled, and many pending

	orderPartitions  = 18
	pendingReminders = 300

	consumerGroup, finishedGroup, openGroup = "billing", "finished-group", "open-group"
	finishedID, openID                      = "finished-id", "open-id"
	openOffset                              = 7

	user, password = "alice", "a password for tests"
)

var (
	firstTimestamp = time.Date(2020, 1, 1, 0, 0, 0, 0, time.UTC)
	remindersDueAt = time.Date(2120, 1, 1, 0, 0, 0, 0, time.UTC)
)

func (c client) produce(records ...*kgo.Record) {
	c.t.Helper()
	must(c.t, c.ProduceSync(c.ctx, records...).FirstErr())
}

// createTopic makes a topic whose records never expire. Each setting is "key=value".
func (c client) createTopic(name string, partitions int32, settings ...string) {
	c.t.Helper()
	configs := map[string]*string{"retention.ms": new("-1")}
	for _, setting := range settings {
		key, value, _ := strings.Cut(setting, "=")
		configs[key] = &value
	}
	_, err := c.admin.CreateTopic(c.ctx, partitions, -1, configs, name)
	must(c.t, err)
}

func (c client) fillMetadata() {
	set := func(key, value string, nodes ...int32) {
		_, err := c.admin.AlterBrokerConfigs(c.ctx, []kadm.AlterConfig{{Name: key, Value: &value}}, nodes...)
		must(c.t, err)
	}
	set("schedule.max.delay.ms", "3155760000000")
	set("log.retention.ms", "-1")
	set("message.max.bytes", "2000000", 1)
	// These have no effect in the first release, and a later one might refuse to set them.
	set("leader.replication.throttled.rate", "1000000", 1)
	set("log.cleaner.threads", "0")

	for entity, key := range map[string]string{
		"user": "producer_byte_rate", "client-id": "request_percentage", "ip": "connection_creation_rate",
	} {
		_, err := c.admin.AlterClientQuotas(c.ctx, []kadm.AlterClientQuotaEntry{{
			Entity: kadm.ClientQuotaEntity{{Type: entity, Name: new("192.0.2.1")}},
			Ops:    []kadm.AlterClientQuotaOp{{Key: key, Value: 50}},
		}})
		must(c.t, err)
	}
	for _, mechanism := range []kadm.ScramMechanism{kadm.ScramSha256, kadm.ScramSha512} {
		altered, err := c.admin.AlterUserSCRAMs(c.ctx, nil, []kadm.UpsertSCRAM{
			{User: user, Mechanism: mechanism, Iterations: 4096, Password: password},
		})
		must(c.t, errors.Join(err, altered.Error()))
	}

	c.createTopic("deleted", 1)
	c.produce(&kgo.Record{Topic: "deleted", Value: []byte("gone")})
	_, err := c.admin.DeleteTopic(c.ctx, "deleted")
	must(c.t, err)
	c.createTopic("empty", 2, "flush.ms=60000", "preallocate=true", "leader.replication.throttled.replicas=*", "local.retention.ms=1000")
}

// churnMetadata makes so many changes that the embedded etcd takes a snapshot.
func (c client) churnMetadata() {
	for i := range 2100 {
		_, err := c.admin.AlterTopicConfigs(c.ctx, []kadm.AlterConfig{{Name: "segment.jitter.ms", Value: new(fmt.Sprint(i % 2))}}, "empty")
		must(c.t, err)
	}
}

func (c client) fillLogs() {
	c.createTopic(ordersTopic, orderPartitions)
	c.produceOrders("first")

	c.createTopic(trimmedTopic, 1, "internal.segment.bytes=1024", "index.interval.bytes=128")
	codecs := []kgo.CompressionCodec{
		kgo.NoCompression(), kgo.GzipCompression(), kgo.SnappyCompression(), kgo.Lz4Compression(), kgo.ZstdCompression(),
	}
	for i, codec := range codecs {
		producer := c.another(kgo.ProducerBatchCompression(codec))
		for n := 8 * i; n < 8*(i+1); n++ {
			producer.produce(&kgo.Record{
				Topic: trimmedTopic, Value: fmt.Append(nil, n, strings.Repeat("z", 100)),
				Timestamp: firstTimestamp.Add(time.Duration(n) * time.Second),
				Headers:   []kgo.RecordHeader{{Key: "n", Value: fmt.Append(nil, n)}},
			})
		}
	}
	deleted, err := c.admin.DeleteRecords(c.ctx, kadm.OffsetsList{{Topic: trimmedTopic, At: 7}}.Offsets())
	must(c.t, errors.Join(err, deleted.Error()))

	c.createTopic(compactedTopic, 1, "cleanup.policy=compact", "internal.segment.bytes=256",
		"min.cleanable.dirty.ratio=0", "delete.retention.ms=6311520000000")
	for n := range 20 {
		c.produce(&kgo.Record{Topic: compactedTopic, Key: fmt.Append(nil, "key-", n%4), Value: fmt.Append(nil, n)})
	}
	c.produce(&kgo.Record{Topic: compactedTopic, Key: []byte("key-0")})
	for n := range 8 {
		c.produce(&kgo.Record{Topic: compactedTopic, Key: fmt.Append(nil, "unique-", n), Value: []byte("kept")})
	}
	c.eventually("compaction to leave each key once", func() error {
		if left := len(c.read(compactedTopic, kgo.ReadUncommitted())); left != 4+8 {
			return fmt.Errorf("%d records are left", left)
		}
		return nil
	})
}

// produceOrders writes to every partition at once, so that they share an fsync.
func (c client) produceOrders(value string) {
	var records []*kgo.Record
	for partition := range int32(orderPartitions) {
		records = append(records, &kgo.Record{
			Topic: ordersTopic, Partition: partition, Key: fmt.Append(nil, partition), Value: []byte(value),
		})
	}
	c.produce(records...)
}

func (c client) fillGroup() {
	member := c.another(kgo.ConsumerGroup(consumerGroup), kgo.ConsumeTopics(ordersTopic), kgo.DisableAutoCommit())
	defer member.Close()
	for read := 0; read < orderPartitions; {
		fetches := member.PollFetches(c.ctx)
		must(c.t, fetches.Err())
		read += fetches.NumRecords()
	}
	must(c.t, member.CommitUncommittedOffsets(c.ctx))
}

func (c client) fillFinishedTransactions() {
	c.createTopic(finishedTopic, 1)
	producer := c.another(kgo.TransactionalID(finishedID))
	for n, commit := range []kgo.TransactionEndTry{kgo.TryCommit, kgo.TryAbort, kgo.TryCommit, kgo.TryAbort} {
		producer.beginTransaction(finishedID, finishedTopic, finishedGroup, int64(n))
		must(c.t, producer.EndTransaction(c.ctx, commit))
	}
}

func (c client) leaveTransactionOpen() {
	c.createTopic(openTopic, 1)
	c.another(kgo.TransactionalID(openID), kgo.TransactionTimeout(15*time.Minute)).beginTransaction(openID,
		openTopic, openGroup, openOffset)
}

// beginTransaction writes a record to the topic, and an offset for the group.
func (c client) beginTransaction(transactionalID, topic, group string, offset int64) {
	must(c.t, c.BeginTransaction())
	c.produce(&kgo.Record{Topic: topic, Value: fmt.Append(nil, "transaction ", offset)})
	id, epoch, err := c.ProducerID(c.ctx)
	must(c.t, err)
	c.eventually("the offset to be taken", func() error {
		resp, err := (&kmsg.TxnOffsetCommitRequest{
			TransactionalID: transactionalID, ProducerID: id, ProducerEpoch: epoch, Group: group, Generation: -1,
			Topics: []kmsg.TxnOffsetCommitRequestTopic{
				{Topic: ordersTopic, Partitions: []kmsg.TxnOffsetCommitRequestTopicPartition{{Offset: offset}}},
			},
		}).RequestWith(c.ctx, c)
		must(c.t, err)
		return kerr.ErrorForCode(resp.Topics[0].Partitions[0].ErrorCode)
	})
}

func (c client) fillSchedule() {
	const scheduleTopic = "__scheduled." + remindersTopic
	c.createTopic(remindersTopic, 1)
	_, err := c.admin.CreateTopic(c.ctx, -1, -1, nil, scheduleTopic)
	must(c.t, err)
	scheduled := func(id string, at time.Time) *kgo.Record {
		return &kgo.Record{Topic: scheduleTopic, Value: []byte(id), Headers: []kgo.RecordHeader{
			{Key: "schedule-id", Value: []byte(id)}, {Key: "deliver-at", Value: fmt.Append(nil, at.UnixMilli())},
		}}
	}
	records := []*kgo.Record{scheduled("delivered", firstTimestamp), scheduled("cancelled", remindersDueAt)}
	for n := range pendingReminders {
		records = append(records, scheduled(fmt.Sprint("pending-", n), remindersDueAt))
	}
	c.produce(records...)
	c.produce(&kgo.Record{Topic: scheduleTopic, Headers: []kgo.RecordHeader{{Key: "schedule-cancel", Value: []byte("cancelled")}}})

	// Once the finished records outweigh the pending ones, the broker copies the pending ones to the end of
	// the log.
	filler := scheduled("filler", remindersDueAt)
	filler.Value = make([]byte, 512<<10)
	c.another(kgo.ProducerBatchCompression(kgo.NoCompression())).produce(filler)
	c.produce(&kgo.Record{Topic: scheduleTopic, Headers: []kgo.RecordHeader{{Key: "schedule-cancel", Value: []byte("filler")}}})
	c.eventually("the pending records to be carried forward", func() error {
		starts, err := c.admin.ListStartOffsets(c.ctx, scheduleTopic)
		if err == nil && starts[scheduleTopic][0].Offset <= 0 {
			err = errors.New("the schedule topic still starts at 0")
		}
		return err
	})
}
