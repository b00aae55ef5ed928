package api

import (
	"slices"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/pawlmq/pawl/internal/cluster/controller"
	"github.com/pawlmq/pawl/internal/cluster/meta"
	"github.com/pawlmq/pawl/internal/protocol/errcode"
	"github.com/pawlmq/pawl/internal/protocol/wire"
)

// describeTopicPartitions answers one page of partitions, ordered by topic name
// and number, with a cursor to the next page if there is one.
func (h *Handler) describeTopicPartitions(
	call *wire.Request, req *kmsg.DescribeTopicPartitionsRequest, resp *kmsg.DescribeTopicPartitionsResponse,
) error {
	var cursor kmsg.DescribeTopicPartitionsRequestCursor
	if req.Cursor != nil {
		cursor = *req.Cursor
	}
	all := len(req.Topics) == 0
	if all { // every name is listed before the page is cut out
		if err := h.reserveAllPartitions(call); err != nil {
			return err
		}
	}
	names := h.namesToDescribe(req)
	start, listed := slices.BinarySearch(names, cursor.Topic)
	if cursor.Partition < 0 || req.Cursor != nil && !all && !listed {
		for _, topic := range req.Topics {
			result := kmsg.NewDescribeTopicPartitionsResponseTopic()
			result.Topic, result.ErrorCode = new(topic.Topic), kerr.InvalidRequest.Code
			resp.Topics = append(resp.Topics, result)
		}
		return nil
	}

	live := h.liveNodes()
	room := max(min(int(req.ResponsePartitionLimit), h.Settings.Broker().DescribedPartitionMax), 1)
	for _, name := range names[start:] {
		if room == 0 {
			resp.NextCursor = &kmsg.DescribeTopicPartitionsResponseNextCursor{Topic: name}
			break
		}
		result := kmsg.DescribeTopicPartitionsResponseTopic{
			Topic: &name, IsInternal: meta.Internal(name), AuthorizedOperations: topicOperations,
		}
		topic := h.Cluster.Topic(name)
		if topic == nil {
			if result.ErrorCode = errcode.Of(controller.CheckTopicName(name)); result.ErrorCode == 0 {
				result.ErrorCode = kerr.UnknownTopicOrPartition.Code
			}
			if !all {
				resp.Topics = append(resp.Topics, result)
			}
			continue
		}
		first := 0
		if name == cursor.Topic {
			first = min(int(cursor.Partition), len(topic.Partitions))
		}
		end := first + min(room, len(topic.Partitions)-first)
		if err := reserveReply(call, 1+end-first, len(name)); err != nil {
			return err
		}
		result.TopicID, result.IsInternal, result.Partitions = topic.ID, listedAsInternal(topic), live.partitionPage(topic, first, end)
		resp.Topics = append(resp.Topics, result)
		room -= end - first
		if end < len(topic.Partitions) {
			resp.NextCursor = &kmsg.DescribeTopicPartitionsResponseNextCursor{Topic: name, Partition: int32(end)}
			break
		}
	}
	return nil
}

// namesToDescribe returns the request's topics, or else all, sorted and each once.
func (h *Handler) namesToDescribe(req *kmsg.DescribeTopicPartitionsRequest) (names []string) {
	if len(req.Topics) == 0 {
		for _, topic := range h.Cluster.Topics() {
			names = append(names, topic.Name)
		}
		return names
	}
	for _, topic := range req.Topics {
		names = append(names, topic.Topic)
	}
	slices.Sort(names)
	return slices.Compact(names)
}

func (live liveNodes) partitionPage(topic *meta.Topic, first, end int) []kmsg.DescribeTopicPartitionsResponseTopicPartition {
	page := make([]kmsg.DescribeTopicPartitionsResponseTopicPartition, end-first)
	for i, p := range topic.Partitions[first:end] {
		page[i] = kmsg.DescribeTopicPartitionsResponseTopicPartition{
			Partition: int32(first + i), LeaderID: live.leader(&p), LeaderEpoch: p.LeaderEpoch, Replicas: p.Replicas, ISR: p.ISR,
			OfflineReplicas: live.offline(p.Replicas),
			// Kafka sends these empty, not null.
			EligibleLeaderReplicas: append([]int32{}, p.ELR...), LastKnownELR: []int32{},
		}
	}
	return page
}
