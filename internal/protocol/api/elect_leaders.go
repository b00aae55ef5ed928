package api

import (
	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/pawlmq/pawl/internal/cluster/controller"
	"github.com/pawlmq/pawl/internal/protocol/errcode"
	"github.com/pawlmq/pawl/internal/protocol/wire"
)

// The kinds of election.
const (
	preferredElection = 0
	uncleanElection   = 1
)

var errElectionType = errcode.Errorf(kerr.InvalidRequest, "the election type is neither preferred (0) nor unclean (1)")

func (h *Handler) electLeaders(call *wire.Request, req *kmsg.ElectLeadersRequest, resp *kmsg.ElectLeadersResponse) error {
	if req.Topics == nil {
		if err := h.reserveAllPartitions(call); err != nil {
			return err
		}
	}
	refs := partitionRefs(req.Topics, func(t kmsg.ElectLeadersRequestTopic) (string, []int32) { return t.Topic, t.Partitions })
	var elections []controller.Election
	err := errElectionType
	if req.ElectionType == preferredElection || req.ElectionType == uncleanElection {
		ctx, cancel := h.adminContext(call, req.TimeoutMillis)
		defer cancel()
		elections, err = h.Controller.ElectLeaders(ctx, refs, req.ElectionType == uncleanElection)
	}
	resp.ErrorCode = errcode.Of(err)
	if err != nil {
		for _, ref := range refs {
			elections = append(elections, controller.Election{PartitionRef: ref, Err: err})
		}
	}
	for i, election := range elections {
		if i == 0 || election.Topic != elections[i-1].Topic {
			resp.Topics = append(resp.Topics, kmsg.ElectLeadersResponseTopic{Topic: election.Topic})
		}
		topic, result := &resp.Topics[len(resp.Topics)-1], kmsg.ElectLeadersResponseTopicPartition{Partition: election.Index}
		result.ErrorCode, result.ErrorMessage = itemError(i, election.Err)
		topic.Partitions = append(topic.Partitions, result)
	}
	return nil
}

// partitionRefs flattens a request's topics. A null list asks for everything and
// gives nil; an empty one asks for nothing, and does not.
func partitionRefs[T any](topics []T, unpack func(T) (name string, partitions []int32)) []controller.PartitionRef {
	if topics == nil {
		return nil
	}
	refs := []controller.PartitionRef{}
	for _, topic := range topics {
		name, partitions := unpack(topic)
		for _, index := range partitions {
			refs = append(refs, controller.PartitionRef{Topic: name, Index: index})
		}
	}
	return refs
}
