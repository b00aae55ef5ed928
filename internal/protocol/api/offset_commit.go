package api

import (
	"slices"

	"github.com/google/uuid"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/pawlmq/pawl/internal/coordinator/group"
	"github.com/pawlmq/pawl/internal/protocol/errcode"
	"github.com/pawlmq/pawl/internal/protocol/wire"
	"github.com/pawlmq/pawl/internal/replica"
)

func (h *Handler) offsetCommit(_ *wire.Request, req *kmsg.OffsetCommitRequest, resp *kmsg.OffsetCommitResponse, done func()) error {
	commit := &group.Commit{
		Caller:        group.Caller{Group: req.Group, MemberID: req.MemberID, InstanceID: req.InstanceID, Generation: req.Generation},
		ReportMissing: req.Version >= 9,
	}
	if req.RetentionTimeMillis != -1 {
		commit.RetentionMs = &req.RetentionTimeMillis
	}
	for _, topic := range req.Topics {
		o := h.offsetOfTopic(topic.Topic, topic.TopicID, req.Version >= 10)
		commit.Offsets = slices.Grow(commit.Offsets, len(topic.Partitions))
		for _, p := range topic.Partitions {
			o.Partition, o.Offset, o.LeaderEpoch, o.Timestamp, o.Metadata = p.Partition, p.Offset, p.LeaderEpoch, p.Timestamp, ""
			if p.Metadata != nil {
				o.Metadata = *p.Metadata
			}
			commit.Offsets = append(commit.Offsets, o)
		}
	}
	h.Groups.Commit(commit, func() {
		results := commit.Offsets
		for _, topic := range req.Topics {
			answers := kmsg.OffsetCommitResponseTopic{Topic: topic.Topic, TopicID: topic.TopicID}
			answers.Partitions = make([]kmsg.OffsetCommitResponseTopicPartition, len(topic.Partitions))
			for i, o := range results[:len(topic.Partitions)] {
				answers.Partitions[i].Partition, answers.Partitions[i].ErrorCode = o.Partition, errcode.Of(o.Err)
			}
			resp.Topics, results = append(resp.Topics, answers), results[len(topic.Partitions):]
		}
		done()
	})
	return nil
}

// offsetOfTopic starts an Offset of the topic that a request gives by name or by id.
func (h *Handler) offsetOfTopic(name string, id uuid.UUID, byID bool) group.Offset {
	if !byID {
		return group.Offset{Topic: name}
	}
	if topic := h.Cluster.TopicByID(id); topic != nil {
		return group.Offset{Topic: topic.Name, TopicID: id}
	}
	return group.Offset{TopicID: id, Err: replica.ErrUnknownTopicID}
}
