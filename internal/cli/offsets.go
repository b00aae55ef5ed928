package cli

import (
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/twmb/franz-go/pkg/kadm"
	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/pawlmq/pawl/internal/concurrency/worker"
)

// Isolation levels and the special times of ListOffsets, as in Kafka's protocol.
const (
	readUncommitted int8 = 0
	readCommitted   int8 = 1

	latest   int64 = -1
	earliest int64 = -2
)

const placeHelp = "start, end, an offset, -N for the last N offsets, a time such as 2026-01-31T09:00:00Z, or an age such as 15m"

// A place is a position in each partition, as --from or --to gives it. The zero value is the start.
type place struct {
	text   string
	kind   placeKind
	number int64
}

type placeKind int

const (
	atStart   placeKind = iota
	beforeEnd           // by number offsets
	atOffset
	atTime // number is in epoch milliseconds
)

func (p *place) String() string { return p.text }
func (p *place) Type() string   { return "place" }

func (p *place) Set(text string) error {
	number, numberErr := strconv.ParseInt(text, 10, 63)
	age, ageErr := time.ParseDuration(text)
	moment, timeErr := time.Parse(time.RFC3339, text)
	switch word := strings.ToLower(text); {
	case word == "start" || word == "earliest" || word == "beginning":
		*p = place{text, atStart, 0}
	case word == "end" || word == "latest":
		*p = place{text, beforeEnd, 0}
	case numberErr == nil && text[0] == '-':
		*p = place{text, beforeEnd, -number}
	case numberErr == nil:
		*p = place{text, atOffset, number}
	case ageErr == nil:
		*p = place{text, atTime, max(time.Now().Add(-age.Abs()).UnixMilli(), 0)}
	case timeErr == nil:
		*p = place{text, atTime, max(moment.UnixMilli(), 0)}
	default:
		return errors.New("it must be " + placeHelp)
	}
	return nil
}

// A span is the offsets that a partition holds: from start, up to but not
// including end.
type span struct{ start, end int64 }

func withLeaders(partitions []kadm.PartitionDetail) []kadm.PartitionDetail {
	return slices.DeleteFunc(slices.Clone(partitions), func(p kadm.PartitionDetail) bool { return p.Leader < 0 })
}

// spansOf returns the spans that it could find, even with an error.
func (s *session) spansOf(partitions []kadm.PartitionDetail, isolation int8) (map[partitionID]span, error) {
	starts, err := s.listOffsets(partitions, earliest, isolation)
	found := slices.DeleteFunc(slices.Clone(partitions), func(p kadm.PartitionDetail) bool { _, ok := starts[idOf(p)]; return !ok })
	ends, endErr := s.listOffsets(found, latest, isolation)
	spans := map[partitionID]span{}
	for id, end := range ends {
		spans[id] = span{starts[id], end}
	}
	return spans, errors.Join(err, endErr)
}

// locate returns the offset of a place in each partition, kept within its span.
func (s *session) locate(at place, partitions []kadm.PartitionDetail, spans map[partitionID]span) (map[partitionID]int64, error) {
	offsets := map[partitionID]int64{}
	if at.kind == atTime {
		var err error
		if offsets, err = s.listOffsets(partitions, at.number, readUncommitted); err != nil {
			return nil, err
		}
	}
	var lastEnd int64
	for id, held := range spans {
		offset := held.start
		switch {
		case at.kind == beforeEnd:
			offset = held.end - at.number
		case at.kind == atOffset:
			offset = at.number
		case at.kind == atTime && offsets[id] >= 0:
			offset = offsets[id]
		case at.kind == atTime:
			offset = held.end
		}
		offsets[id], lastEnd = min(max(offset, held.start), held.end), max(lastEnd, held.end)
	}
	if at.kind == atOffset && at.number > lastEnd {
		return nil, fmt.Errorf("offset %d is past the end, which is %d", at.number, lastEnd)
	}
	return offsets, nil
}

// listOffsets asks about the given partitions only. kadm asks about whole topics, so one leaderless partition
// would fail the rest. It retries during an election.
func (s *session) listOffsets(partitions []kadm.PartitionDetail, timestamp int64, isolation int8) (map[partitionID]int64, error) {
	const pause = 100 * time.Millisecond
	ctx := s.bounded()
	offsets := map[partitionID]int64{}
	for len(partitions) > 0 {
		req := kmsg.NewPtrListOffsetsRequest()
		req.IsolationLevel = isolation
		for topic, numbers := range setOf(partitions) {
			t := kmsg.ListOffsetsRequestTopic{Topic: topic}
			for number := range numbers {
				p := kmsg.NewListOffsetsRequestTopicPartition()
				p.Partition, p.Timestamp = number, timestamp
				t.Partitions = append(t.Partitions, p)
			}
			req.Topics = append(req.Topics, t)
		}
		var failure error
		for _, shard := range s.kafka.RequestSharded(ctx, req) {
			if shard.Err != nil {
				failure = fmt.Errorf("listing offsets: %w", shard.Err)
			} else if err := noteOffsets(offsets, shard.Resp.(*kmsg.ListOffsetsResponse)); err != nil {
				failure = err
			}
		}
		if !kerr.IsRetriable(failure) || errors.Is(failure, kerr.KafkaStorageError) {
			return offsets, failure
		}
		if !worker.Sleep(ctx, pause) {
			return offsets, errors.Join(s.ctx.Err(), failure)
		}
	}
	return offsets, nil
}

func noteOffsets(offsets map[partitionID]int64, resp *kmsg.ListOffsetsResponse) (failure error) {
	for _, t := range resp.Topics {
		for _, p := range t.Partitions {
			id := partitionID{t.Topic, p.Partition}
			if p.ErrorCode == 0 {
				offsets[id] = p.Offset
			} else {
				failure = brokerError(id.String(), kerr.ErrorForCode(p.ErrorCode), "")
			}
		}
	}
	return failure
}
