package api_test

import (
	"testing"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/pawlmq/pawl/internal/cluster/controller"
	"github.com/pawlmq/pawl/internal/testkit/nodetest"
)

// Older nodes send the catch-up request without its tag, and ignore the tag when they get it.
func TestACatchUpRequestMeansTheSameWithoutItsTag(t *testing.T) {
	amongNodes(t, 3, func(t *testing.T, c *nodetest.Cluster) {
		client, untagged := c.Client(2), controller.NewCatchUpRequest(0)
		untagged.UnknownTags = kmsg.Tags{}
		for _, want := range []*kerr.Error{nil, kerr.RequestTimedOut} {
			c.SetQuorum(want == nil)
			for _, req := range []*kmsg.ListPartitionReassignmentsRequest{controller.NewCatchUpRequest(0), untagged} {
				var received kmsg.ListPartitionReassignmentsRequest
				err := received.ReadFrom(req.AppendTo(nil))
				if err != nil || received.Topics == nil || controller.IsCatchUpRequest(&received) == (req == untagged) {
					t.Errorf("%+v is received as %+v, with the error %v", req, received, err)
				}
				wantCode(t, "catching up", client.Do(req).(*kmsg.ListPartitionReassignmentsResponse).ErrorCode, want)
			}
		}
	})
}
