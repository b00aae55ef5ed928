package api

import (
	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/pawlmq/pawl/internal/protocol/errcode"
	"github.com/pawlmq/pawl/internal/protocol/wire"
)

// The kinds of listener that DescribeCluster may ask about.
const (
	brokerEndpoint     = 1
	controllerEndpoint = 2
)

func (h *Handler) describeCluster(call *wire.Request, req *kmsg.DescribeClusterRequest, resp *kmsg.DescribeClusterResponse) error {
	if req.EndpointType != brokerEndpoint {
		code := kerr.UnsupportedEndpointType
		if req.EndpointType == controllerEndpoint {
			code = kerr.MismatchedEndpointType
		}
		err := errcode.Errorf(code, "Pawl has only broker endpoints (type %d), not type %d: use bootstrap.servers",
			brokerEndpoint, req.EndpointType)
		resp.ErrorCode, resp.ErrorMessage = errcode.Of(err), errcode.Message(err)
		return nil
	}
	resp.ClusterID, resp.ControllerID = h.Cluster.ID(), h.Controller.ID()
	for _, node := range h.Cluster.Nodes() {
		node, fenced := node.On(call.Listener), h.Cluster.Registration(node.ID).Epoch == 0
		if !fenced || req.IncludeFencedBrokers {
			resp.Brokers = append(resp.Brokers, kmsg.DescribeClusterResponseBroker{
				NodeID: node.ID, Host: node.Host, Port: node.Port, IsFenced: fenced,
			})
		}
	}
	if req.IncludeClusterAuthorizedOperations {
		resp.ClusterAuthorizedOperations = clusterOperations
	}
	return nil
}
