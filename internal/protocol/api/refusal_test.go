package api_test

import (
	"bytes"
	"testing"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/pawlmq/pawl/internal/cluster/controller"
	"github.com/pawlmq/pawl/internal/testkit/nodetest"
)

func TestADeniedRequestIsAnsweredForEachOfItsItems(t *testing.T) {
	code := kerr.ClusterAuthorizationFailed.Code
	quotas, credentials := new("only super.users may change quotas"), new("only super.users may change credentials")
	placement := new("only super.users may choose where replicas go and which one leads")
	onGuardedNode(t, func(t *testing.T, n *nodetest.Node) {
		ann := connectAs(t, n, "ann")
		for req, want := range map[kmsg.Request]kmsg.Response{
			&kmsg.WriteTxnMarkersRequest{Markers: []kmsg.WriteTxnMarkersRequestMarker{{
				ProducerID: 7, Topics: []kmsg.WriteTxnMarkersRequestMarkerTopic{{Topic: "t", Partitions: []int32{3}}},
			}}}: &kmsg.WriteTxnMarkersResponse{Markers: []kmsg.WriteTxnMarkersResponseMarker{{
				ProducerID: 7, Topics: []kmsg.WriteTxnMarkersResponseMarkerTopic{{
					Topic: "t", Partitions: []kmsg.WriteTxnMarkersResponseMarkerTopicPartition{{Partition: 3, ErrorCode: code}},
				}},
			}}},

			&kmsg.AddPartitionsToTxnRequest{
				Version: 4, Transactions: []kmsg.AddPartitionsToTxnRequestTransaction{{TransactionalID: "id"}},
			}: &kmsg.AddPartitionsToTxnResponse{Version: 4, ErrorCode: code},

			&kmsg.AlterClientQuotasRequest{Entries: []kmsg.AlterClientQuotasRequestEntry{{
				Entity: []kmsg.AlterClientQuotasRequestEntryEntity{{Type: "user", Name: new("u")}},
			}}}: &kmsg.AlterClientQuotasResponse{Entries: []kmsg.AlterClientQuotasResponseEntry{{
				ErrorCode: code, ErrorMessage: quotas,
				Entity: []kmsg.AlterClientQuotasResponseEntryEntity{{Type: "user", Name: new("u")}},
			}}},

			&kmsg.AlterUserSCRAMCredentialsRequest{
				Deletions:  []kmsg.AlterUserSCRAMCredentialsRequestDeletion{{Name: "a"}},
				Upsertions: []kmsg.AlterUserSCRAMCredentialsRequestUpsertion{upsertion("b", 1), upsertion("a", 1)},
			}: &kmsg.AlterUserSCRAMCredentialsResponse{Results: []kmsg.AlterUserSCRAMCredentialsResponseResult{
				{User: "a", ErrorCode: code, ErrorMessage: credentials}, {User: "b", ErrorCode: code, ErrorMessage: credentials},
			}},

			&kmsg.AlterPartitionAssignmentsRequest{Version: 1, Topics: []kmsg.AlterPartitionAssignmentsRequestTopic{{
				Topic: "t", Partitions: []kmsg.AlterPartitionAssignmentsRequestTopicPartition{{Partition: 3}},
			}}}: &kmsg.AlterPartitionAssignmentsResponse{
				Version: 1, ErrorCode: code, ErrorMessage: placement, AllowReplicationFactorChange: true,
				Topics: []kmsg.AlterPartitionAssignmentsResponseTopic{{
					Topic: "t", Partitions: []kmsg.AlterPartitionAssignmentsResponseTopicPartition{{Partition: 3, ErrorCode: code}},
				}},
			},

			&kmsg.ElectLeadersRequest{
				Version: 2, Topics: []kmsg.ElectLeadersRequestTopic{{Topic: "t", Partitions: []int32{3}}},
			}: &kmsg.ElectLeadersResponse{Version: 2, ErrorCode: code, Topics: []kmsg.ElectLeadersResponseTopic{{
				Topic: "t", Partitions: []kmsg.ElectLeadersResponseTopicPartition{{Partition: 3, ErrorCode: code, ErrorMessage: placement}},
			}}},
		} {
			if got := ann.Do(req); !bytes.Equal(got.AppendTo(nil), want.AppendTo(nil)) {
				t.Errorf("got %+v, want %+v", got, want)
			}
		}
	})
}

func TestOnlyTheFirstItemsOfADeniedRequestGetAMessage(t *testing.T) {
	onGuardedNode(t, func(t *testing.T, n *nodetest.Node) {
		req := &kmsg.ElectLeadersRequest{Topics: []kmsg.ElectLeadersRequestTopic{{Partitions: make([]int32, controller.MaxItems+1)}}}
		results := connectAs(t, n, "ann").Do(req).(*kmsg.ElectLeadersResponse).Topics[0].Partitions
		if last := results[controller.MaxItems]; results[0].ErrorMessage == nil || last.ErrorMessage != nil || last.ErrorCode == 0 {
			t.Errorf("the first item got %+v, and the last %+v", results[0], last)
		}
	})
}
