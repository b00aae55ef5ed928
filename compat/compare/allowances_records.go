package compare

import (
	"bytes"
	"fmt"
	"reflect"
	"slices"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kmsg"
)

// eachFetched calls edit for each partition in both answers to a Fetch, and reports whether any call did.
func eachFetched(x *exchange, edit func(kafka, pawl *kmsg.FetchResponseTopicPartition) bool) (applied bool) {
	kafka, pawl, ok := answers[*kmsg.FetchResponse](x)
	if !ok {
		return false
	}
	for _, k := range kafka.Topics {
		for _, p := range pawl.Topics {
			for i := range k.Partitions {
				j := slices.IndexFunc(p.Partitions, func(f kmsg.FetchResponseTopicPartition) bool {
					return f.Partition == k.Partitions[i].Partition
				})
				if k.Topic == p.Topic && k.TopicID == p.TopicID && j >= 0 {
					applied = edit(&k.Partitions[i], &p.Partitions[j]) || applied
				}
			}
		}
	}
	return applied
}

// allowWholeBatches drops the partial batch with which Kafka fills a response up to a limit. If that was the
// whole request's limit, Pawl may use the room for later partitions.
func allowWholeBatches(_ *world, x *exchange) bool {
	request, _ := x.request.(*kmsg.FetchRequest)
	pawlBytes := 0
	cut := eachFetched(x, func(kafka, pawl *kmsg.FetchResponseTopicPartition) bool {
		pawlBytes += len(pawl.RecordBatches)
		_, piece := wholeBatches(kafka.RecordBatches)
		kafka.RecordBatches = kafka.RecordBatches[:len(kafka.RecordBatches)-len(piece)]
		return len(piece) > 0
	})
	if cut && request.MaxBytes < ampleBytes && pawlBytes <= int(request.MaxBytes) {
		eachFetched(x, func(kafka, pawl *kmsg.FetchResponseTopicPartition) bool {
			if _, piece := wholeBatches(pawl.RecordBatches); len(piece) == 0 && bytes.HasPrefix(pawl.RecordBatches, kafka.RecordBatches) {
				kafka.RecordBatches = pawl.RecordBatches
			}
			if len(kafka.AbortedTransactions)+len(pawl.AbortedTransactions) == 0 {
				kafka.AbortedTransactions = pawl.AbortedTransactions // null or empty depends on the room that was left
			}
			return true
		})
	}
	return cut
}

func allowZstdForOldConsumers(w *world, x *exchange) bool {
	return x.request.GetVersion() < firstFetchWithZstd &&
		eachFetched(x, func(kafka, pawl *kmsg.FetchResponseTopicPartition) (applied bool) {
			kafkas, _ := wholeBatches(kafka.RecordBatches)
			pawls, rest := wholeBatches(pawl.RecordBatches)
			for i := range min(len(kafkas), len(pawls)) {
				var k, p storedBatch
				if k.decode(kafkas[i]) == nil && p.decode(pawls[i]) == nil && k.Attributes&codecBits == zstd &&
					p.Attributes&codecBits == gzip &&
					slices.Equal(k.meaning(w.clock), p.meaning(w.clock)) {
					pawls[i], applied = kafkas[i], true
				}
			}
			if applied {
				pawl.RecordBatches = slices.Concat(append(pawls, rest)...)
			}
			return applied
		})
}

// meaning returns everything that a consumer learns from a batch.
func (b *storedBatch) meaning(c *clock) []string {
	lines := []string{fmt.Sprint(b.Attributes&(logAppendTimeBit|transactionalBit|controlBit),
		b.PartitionLeaderEpoch, b.FirstOffset, b.LastOffsetDelta, b.ProducerID, b.ProducerEpoch, b.FirstSequence)}
	for _, r := range b.Decoded {
		timestamp := b.FirstTimestamp + r.TimestampDelta64
		if b.Attributes&logAppendTimeBit != 0 {
			timestamp = c.round(b.MaxTimestamp)
		}
		lines = append(lines, render(reflect.ValueOf([]any{r.OffsetDelta, timestamp, r.Key, r.Value, r.Headers})))
	}
	return lines
}

// allowUndecodableRecords lets Pawl return a specific error where Kafka's decoder throws an exception. Both
// refuse the batch.
func allowUndecodableRecords(_ *world, x *exchange) (applied bool) {
	kafka, pawl, ok := answers[*kmsg.ProduceResponse](x)
	if !ok {
		return false
	}
	for _, t := range kafka.Topics {
		for i := range t.Partitions {
			k, p := &t.Partitions[i], written(pawl, t.Topic, t.TopicID, t.Partitions[i].Partition)
			if p != nil && rename(&k.ErrorCode, p.ErrorCode, kerr.CorruptMessage,
				kerr.InvalidRecord, kerr.MessageTooLarge, kerr.InvalidRequiredAcks) {
				k.LogStartOffset, applied = p.LogStartOffset, true
			}
		}
	}
	return applied
}

// allowDeletedRecordsAreGone covers the case where Kafka returns a deleted record as the one with the highest
// timestamp.
func allowDeletedRecordsAreGone(w *world, x *exchange) (applied bool) {
	kafka, pawl, ok := answers[*kmsg.ListOffsetsResponse](x)
	request, _ := x.request.(*kmsg.ListOffsetsRequest)
	if !ok || request == nil {
		return false
	}
	for _, t := range request.Topics {
		for _, asked := range t.Partitions {
			start := w.find(t.Topic, [16]byte{}).at(asked.Partition).start
			k, p := listed(kafka, t.Topic, asked.Partition), listed(pawl, t.Topic, asked.Partition)
			if asked.Timestamp == maxTimestamp && k != nil && p != nil && k.Offset >= 0 && k.Offset < start &&
				p.ErrorCode == 0 && (p.Offset >= start || p.Offset == -1) && w.clock.round(p.Timestamp) <= w.clock.round(k.Timestamp) {
				*k, applied = *p, true
			}
		}
	}
	return applied
}

func listed(answer *kmsg.ListOffsetsResponse, topic string, number int32) *kmsg.ListOffsetsResponseTopicPartition {
	for _, t := range answer.Topics {
		for i, p := range t.Partitions {
			if t.Topic == topic && p.Partition == number {
				return &t.Partitions[i]
			}
		}
	}
	return nil
}

// allowSpaceFreedAtOnce lets a partition be smaller after DeleteRecords.
func allowSpaceFreedAtOnce(w *world, x *exchange) (applied bool) {
	kafka, pawl, ok := answers[*kmsg.DescribeLogDirsResponse](x)
	if !ok || len(kafka.Dirs) != 1 || len(pawl.Dirs) != 1 {
		return false
	}
	sizes := map[*partition]int64{}
	for _, t := range pawl.Dirs[0].Topics {
		for _, p := range t.Partitions {
			sizes[w.find(t.Topic, [16]byte{}).at(p.Partition)] = p.Size
		}
	}
	for _, t := range kafka.Dirs[0].Topics {
		for i, k := range t.Partitions {
			known := w.find(t.Topic, [16]byte{}).at(k.Partition)
			if size := sizes[known]; known.start > 0 && size < k.Size && (size > 0 || known.start == known.end) {
				t.Partitions[i].Size, applied = size, true
			}
		}
	}
	return applied
}
