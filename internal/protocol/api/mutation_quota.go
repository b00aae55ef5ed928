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

// mutateWithinQuota returns the results of mutate. If the client is over its quota, it returns
// refuse's result for each item instead. mayRefuse is false for the versions that do not know
// the error, whose clients are only made to wait.
func mutateWithinQuota[Item, Result any](
	h *Handler, call *wire.Request, mayRefuse bool, items []Item, refuse func(Item, error) Result, mutate func() []Result,
) (results []Result) {
	if !mayRefuse || !h.overMutationQuota(call) {
		return mutate()
	}
	for _, item := range items {
		results = append(results, refuse(item, errMutationQuota))
	}
	return results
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
