package api

import (
	"github.com/twmb/franz-go/pkg/kerr"

	"github.com/pawlmq/pawl/internal/protocol/errcode"
	"github.com/pawlmq/pawl/internal/protocol/wire"
)

var errMutationQuota = errcode.Errorf(kerr.ThrottlingQuotaExceeded,
	"the client has created or deleted more partitions than its controller_mutation_rate allows: try again after the throttle time")

// overMutationQuota reports that the client must wait before it creates or deletes
// further partitions.
func (h *Handler) overMutationQuota(call *wire.Request) bool {
	return h.Quotas.Mutated(call.User, call.ClientID, 0) > 0
}

// chargeMutations counts the partitions that a request created or deleted, and has
// its connection wait if they were too many. It returns the throttle time.
func (h *Handler) chargeMutations(call *wire.Request, partitions int) int32 {
	throttle := h.Quotas.Mutated(call.User, call.ClientID, partitions)
	call.Mute(throttle)
	return int32(throttle.Milliseconds())
}

// partitionCount returns 0 if there is no such topic.
func (h *Handler) partitionCount(name string) int {
	if topic := h.Cluster.Topic(name); topic != nil {
		return len(topic.Partitions)
	}
	return 0
}
