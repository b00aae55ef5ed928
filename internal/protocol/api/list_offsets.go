package api

import (
	"errors"
	"slices"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/pawlmq/pawl/internal/protocol/errcode"
	"github.com/pawlmq/pawl/internal/protocol/wire"
	"github.com/pawlmq/pawl/internal/replica"
)

// specialSince gives the version in which each special timestamp appeared.
var specialSince = map[int64]int16{
	replica.Latest: 0, replica.Earliest: 0, replica.MaxTimestamp: 7,
	replica.EarliestLocal: 8, replica.LatestTiered: 9, replica.EarliestPendingUpload: 11,
}

var errAbandoned = errors.New("the client hung up before the search was over")

func (h *Handler) listOffsets(call *wire.Request, req *kmsg.ListOffsetsRequest, resp *kmsg.ListOffsetsResponse) error {
	committed, err := committedOnly(req.IsolationLevel)
	if err != nil {
		return err
	}
	committed = committed && req.ReplicaID == -1 // isolation is for consumers only
	timesByTopic := map[string]map[int32]int{}
	for _, topic := range req.Topics {
		times := timesByTopic[topic.Topic]
		if times == nil && len(topic.Partitions) > 0 {
			times = map[int32]int{}
			timesByTopic[topic.Topic] = times
		}
		for _, wanted := range topic.Partitions {
			times[wanted.Partition]++
		}
	}
	searched := false
	for _, topic := range req.Topics {
		hosted, times := h.Replicas.Topic(topic.Topic), timesByTopic[topic.Topic]
		answers := kmsg.ListOffsetsResponseTopic{Topic: topic.Topic}
		for _, wanted := range topic.Partitions {
			// Each search by time may have to decompress a huge batch.
			if wanted.Timestamp >= 0 || wanted.Timestamp == replica.MaxTimestamp {
				if searched && call.Abandoned() {
					return errAbandoned
				}
				searched = true
			}
			answer := kmsg.NewListOffsetsResponseTopicPartition()
			answer.Partition = wanted.Partition
			p, err := hosted.Partition(wanted.Partition)
			since, special := specialSince[wanted.Timestamp]
			switch {
			case times[wanted.Partition] == 0: // it is repeated, and has already been refused
				continue
			case times[wanted.Partition] > 1:
				times[wanted.Partition], err = 0, kerr.InvalidRequest
			case wanted.Timestamp < 0 && (!special || req.Version < since):
				err = kerr.UnsupportedVersion
			case err != nil:
			case req.Version == 0:
				answer.OldStyleOffsets, err = offsetsBefore(p, wanted.Timestamp, int(wanted.MaxNumOffsets))
			default:
				found, findErr := p.FindOffset(wanted.Timestamp, committed, wanted.CurrentLeaderEpoch)
				answer.Offset, answer.Timestamp, answer.LeaderEpoch, err = found.Offset, found.Timestamp, found.LeaderEpoch, findErr
			}
			answer.ErrorCode = errcode.Of(err)
			if answer.ErrorCode == kerr.OffsetNotAvailable.Code && req.Version < 5 {
				answer.ErrorCode = kerr.LeaderNotAvailable.Code // the retriable error that these versions know
			}
			answers.Partitions = append(answers.Partitions, answer)
		}
		if len(answers.Partitions) > 0 {
			resp.Topics = append(resp.Topics, answers)
		}
	}
	return nil
}

// offsetsBefore answers v0, which asks for offsets from which a consumer misses nothing after
// a time, latest first. Kafka gave the starts of segments; here the first offset is exact.
func offsetsBefore(p *replica.Partition, timestamp int64, most int) ([]int64, error) {
	var offsets []int64
	for _, wanted := range []int64{timestamp, replica.Latest, replica.Earliest} {
		if wanted == replica.Latest && len(offsets) > 0 {
			continue // the log end is used only for a time after the last record
		}
		found, err := p.FindOffset(wanted, false, replica.AnyEpoch)
		if err != nil {
			return nil, err
		}
		if found.Offset >= 0 {
			offsets = append(offsets, found.Offset)
		}
	}
	offsets = slices.Compact(offsets)
	return offsets[:min(len(offsets), max(most, 0))], nil
}
