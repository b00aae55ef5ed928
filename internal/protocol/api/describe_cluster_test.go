package api_test

import (
	"math"
	"reflect"
	"testing"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/pawlmq/pawl/internal/testkit/nodetest"
)

func TestDescribeClusterAgreesWithMetadata(t *testing.T) {
	atAdminVersions(t, kmsg.DescribeCluster, func(t *testing.T, n *nodetest.Node, version int16) {
		metadata := n.Do(&kmsg.MetadataRequest{Version: 12}).(*kmsg.MetadataResponse)
		self := metadata.Brokers[0]
		brokers := []kmsg.DescribeClusterResponseBroker{{NodeID: 1, Host: self.Host, Port: self.Port}}
		for ask, operations := range map[bool]int32{false: math.MinInt32, true: 8096} {
			req := &kmsg.DescribeClusterRequest{Version: version, EndpointType: 1, IncludeClusterAuthorizedOperations: ask}
			got := n.Do(req).(*kmsg.DescribeClusterResponse)
			wantItemError(t, "the cluster", got.ErrorCode, got.ErrorMessage, nil)
			if got.ClusterID != *metadata.ClusterID || got.ControllerID != 1 || got.EndpointType != 1 ||
				got.ClusterAuthorizedOperations != operations || !reflect.DeepEqual(got.Brokers, brokers) {
				t.Errorf("got %+v", got)
			}
		}
	})
}

func TestDescribeClusterHasOnlyBrokerEndpoints(t *testing.T) {
	n := nodetest.Start(t)
	for endpoint, want := range map[int8]*kerr.Error{
		0: kerr.UnsupportedEndpointType, 2: kerr.MismatchedEndpointType, 3: kerr.UnsupportedEndpointType,
	} {
		got := n.Do(&kmsg.DescribeClusterRequest{Version: 1, EndpointType: endpoint}).(*kmsg.DescribeClusterResponse)
		wantItemError(t, endpoint, got.ErrorCode, got.ErrorMessage, want)
	}
}
