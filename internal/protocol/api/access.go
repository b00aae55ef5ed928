package api

import (
	"slices"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/pawlmq/pawl/internal/cluster/meta"
	"github.com/pawlmq/pawl/internal/protocol/errcode"
	"github.com/pawlmq/pawl/internal/protocol/wire"
)

// mayActAsNode reports whether the caller may do what only replicas and
// coordinators do. Without authentication anyone may.
func (h *Handler) mayActAsNode(call *wire.Request) bool { return call.MayActAsNode }

// screened holds the request types that any user may send: each is harmless, or
// screen or its own file takes out what is not. A new type is thus closed to all
// but super users until it is listed here.
var screened = func() (is [kmsg.MaxKey + 1]bool) {
	for _, key := range []kmsg.Key{
		kmsg.ApiVersions, kmsg.SASLHandshake, kmsg.SASLAuthenticate, kmsg.Metadata, kmsg.FindCoordinator,
		kmsg.Produce, kmsg.Fetch, kmsg.ListOffsets, kmsg.OffsetForLeaderEpoch, kmsg.DeleteRecords, kmsg.DeleteTopics,
		kmsg.InitProducerID, kmsg.AddOffsetsToTxn, kmsg.TxnOffsetCommit, kmsg.EndTxn,
		kmsg.JoinGroup, kmsg.SyncGroup, kmsg.Heartbeat, kmsg.LeaveGroup, kmsg.OffsetCommit, kmsg.OffsetFetch, kmsg.OffsetDelete, kmsg.DeleteGroups,
		kmsg.DescribeGroups, kmsg.ListGroups, kmsg.DescribeProducers, kmsg.DescribeTransactions, kmsg.ListTransactions,
		kmsg.DescribeConfigs, kmsg.DescribeCluster, kmsg.DescribeTopicPartitions, kmsg.DescribeLogDirs, kmsg.DescribeClientQuotas,
		kmsg.DescribeUserSCRAMCredentials, kmsg.ListPartitionReassignments,

		kmsg.WriteTxnMarkers, kmsg.AddPartitionsToTxn, kmsg.AlterUserSCRAMCredentials, kmsg.AlterClientQuotas,
		kmsg.AlterConfigs, kmsg.IncrementalAlterConfigs, kmsg.CreateTopics, kmsg.CreatePartitions,
		kmsg.AlterPartitionAssignments, kmsg.ElectLeaders, kmsg.UnregisterBroker,
	} {
		is[key] = true
	}
	return is
}()

// A refusal is the part of a request that its caller has no right to.
type refusal struct {
	whole bool   // nothing is left to serve
	fill  func() // adds it to the response
}

func (r refusal) write() {
	if r.fill != nil {
		r.fill()
	}
}

func superOnly(what string) error {
	return errcode.Errorf(kerr.ClusterAuthorizationFailed, "only super.users may %s", what)
}

var (
	errCredentials = superOnly("change credentials")
	errQuotas      = superOnly("change quotas")
	errSettings    = superOnly("change broker settings")
	errPlacement   = superOnly("choose where replicas go and which one leads")

	errCoordinatorsTopic = errcode.Errorf(kerr.TopicAuthorizationFailed, "only super.users may change the coordinators' topics")
)

// screen takes out of req what the caller has no right to.
func screen(call *wire.Request, req kmsg.Request, resp kmsg.Response) refusal {
	if call.IsSuperUser {
		return refusal{}
	}
	whole := func(fill func()) refusal { return refusal{true, fill} }
	switch req := req.(type) {
	case *kmsg.WriteTxnMarkersRequest:
		if !call.MayActAsNode {
			return whole(func() { refuseMarkers(req, resp.(*kmsg.WriteTxnMarkersResponse)) })
		}
	case *kmsg.AddPartitionsToTxnRequest:
		if req.Version >= 4 && !call.MayActAsNode {
			return whole(func() { resp.(*kmsg.AddPartitionsToTxnResponse).ErrorCode = kerr.ClusterAuthorizationFailed.Code })
		}
	case *kmsg.AlterUserSCRAMCredentialsRequest:
		return whole(func() { refuseCredentials(req, resp.(*kmsg.AlterUserSCRAMCredentialsResponse)) })
	case *kmsg.AlterClientQuotasRequest:
		return whole(func() { refuseQuotas(req, resp.(*kmsg.AlterClientQuotasResponse)) })
	case *kmsg.AlterPartitionAssignmentsRequest:
		return whole(func() { refuseReassignments(req, resp.(*kmsg.AlterPartitionAssignmentsResponse)) })
	case *kmsg.ElectLeadersRequest:
		return whole(func() { refuseElections(req, resp.(*kmsg.ElectLeadersResponse)) })
	case *kmsg.UnregisterBrokerRequest:
		resp := resp.(*kmsg.UnregisterBrokerResponse)
		return whole(func() { resp.ErrorCode, resp.ErrorMessage = verdict(0, superOnly("unregister a node")) })
	case *kmsg.AlterConfigsRequest:
		return screenAlterConfigs(req, resp.(*kmsg.AlterConfigsResponse))
	case *kmsg.IncrementalAlterConfigsRequest:
		return screenIncrementalAlterConfigs(req, resp.(*kmsg.IncrementalAlterConfigsResponse))
	case *kmsg.CreateTopicsRequest:
		return screenCreateTopics(req, resp.(*kmsg.CreateTopicsResponse))
	case *kmsg.CreatePartitionsRequest:
		return screenCreatePartitions(req, resp.(*kmsg.CreatePartitionsResponse))
	}
	return refusal{}
}

// screenItems takes out the items that judge refuses. answer is given each, later.
func screenItems[T any](items *[]T, judge func(T) error, answer func(item T, code int16, message *string)) refusal {
	var refused []T
	*items = slices.DeleteFunc(*items, func(item T) bool {
		bad := judge(item) != nil
		if bad {
			refused = append(refused, item)
		}
		return bad
	})
	return refusal{len(refused) > 0 && len(*items) == 0, func() {
		for i, item := range refused {
			code, message := verdict(i, judge(item))
			answer(item, code, message)
		}
	}}
}

// judgeResource guards the coordinators' topics too, since their settings could
// make retention delete every group's offsets.
func judgeResource(kind kmsg.ConfigResourceType, name string) error {
	switch {
	case kind != kmsg.ConfigResourceTypeTopic:
		return errSettings
	case meta.Internal(name):
		return errCoordinatorsTopic
	}
	return nil
}

func judgeTopic(name string, placesReplicas bool) error {
	switch {
	case meta.Internal(name):
		return errCoordinatorsTopic
	case placesReplicas:
		return errPlacement
	}
	return nil
}
