package api

import (
	"cmp"
	"context"
	"errors"
	"slices"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/pawlmq/pawl/internal/cluster/meta"
	"github.com/pawlmq/pawl/internal/coordinator/group"
	"github.com/pawlmq/pawl/internal/protocol/errcode"
	"github.com/pawlmq/pawl/internal/protocol/wire"
	"github.com/pawlmq/pawl/internal/replica"
)

func (h *Handler) txnOffsetCommit(
	call *wire.Request, req *kmsg.TxnOffsetCommitRequest, resp *kmsg.TxnOffsetCommitResponse, done func(),
) error {
	commit := &group.Commit{
		Caller:        group.Caller{Group: req.Group, MemberID: req.MemberID, InstanceID: req.InstanceID, Generation: req.Generation},
		Offsets:       h.txnOffsets(req),
		ReportMissing: req.Version >= 6,
	}
	finish := func(refusal error) {
		offsets := commit.Offsets
		for _, topic := range req.Topics {
			answer := kmsg.TxnOffsetCommitResponseTopic{Topic: topic.Topic, TopicID: topic.TopicID}
			for _, o := range offsets[:len(topic.Partitions)] {
				code := errcode.Of(cmp.Or(o.Err, refusal))
				if req.Version < 2 && code == kerr.CoordinatorLoadInProgress.Code {
					code = kerr.CoordinatorNotAvailable.Code // the Java clients of that time do not retry COORDINATOR_LOAD_IN_PROGRESS
				}
				answer.Partitions = append(answer.Partitions,
					kmsg.TxnOffsetCommitResponseTopicPartition{Partition: o.Partition, ErrorCode: code})
			}
			// Like Kafka, it leaves out a topic that exists and was sent with no partitions.
			if known, _ := h.txnTopic(req, &topic); known == nil || len(answer.Partitions) > 0 {
				offsets, resp.Topics = offsets[len(topic.Partitions):], append(resp.Topics, answer)
			}
		}
		done()
	}
	if !slices.ContainsFunc(commit.Offsets, func(o group.Offset) bool { return o.Err == nil }) {
		finish(nil)
	} else if err := h.commitInTxn(clientContext(call), req, commit, func() { finish(nil) }); err != nil {
		finish(err)
	}
	return nil
}

// txnTopic returns the topic, or nil and the error for its offsets.
func (h *Handler) txnTopic(req *kmsg.TxnOffsetCommitRequest, t *kmsg.TxnOffsetCommitRequestTopic) (topic *meta.Topic, ifNil error) {
	if req.Version >= 6 {
		return h.Cluster.TopicByID(t.TopicID), kerr.UnknownTopicID
	}
	return h.Cluster.Topic(t.Topic), kerr.UnknownTopicOrPartition
}

// txnOffsets lists the request's offsets. Those of partitions that do not exist
// are refused here, so that they alone open no transaction.
func (h *Handler) txnOffsets(req *kmsg.TxnOffsetCommitRequest) (offsets []group.Offset) {
	for _, t := range req.Topics {
		topic, unknown := h.txnTopic(req, &t)
		for _, p := range t.Partitions {
			o := group.Offset{TopicID: t.TopicID, Partition: p.Partition, Offset: p.Offset, LeaderEpoch: p.LeaderEpoch}
			if p.Metadata != nil {
				o.Metadata = *p.Metadata
			}
			switch {
			case topic == nil:
				o.Err = unknown
			case p.Partition < 0 || int(p.Partition) >= len(topic.Partitions):
				o.Err = kerr.UnknownTopicOrPartition
			default:
				o.Topic = topic.Name
			}
			offsets = append(offsets, o)
		}
	}
	return offsets
}

// commitInTxn either returns an error or has done called.
func (h *Handler) commitInTxn(ctx context.Context, req *kmsg.TxnOffsetCommitRequest, commit *group.Commit, done func()) error {
	if req.Group == "" {
		return kerr.InvalidGroupID
	}
	partition, err := h.Groups.PartitionFor(req.Group)
	if err != nil {
		return err
	}
	p := producer(req.TransactionalID, req.ProducerID, req.ProducerEpoch, req.Version >= 5)
	guards, refusals := h.Txns.Enlist(ctx, p, []*replica.Partition{partition}, req.Version >= 4)
	defer guards[0].Release()
	if errors.Is(refusals[0], kerr.NotLeaderForPartition) {
		return errcode.Errorf(kerr.NotCoordinator, "%w", refusals[0])
	} else if refusals[0] == nil {
		commit.Txn = &group.Txn{ProducerID: p.ID, ProducerEpoch: p.Epoch, Guard: guards[0]}
		h.Groups.Commit(commit, done)
	}
	return refusals[0]
}
