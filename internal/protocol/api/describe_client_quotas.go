package api

import (
	"cmp"
	"maps"
	"slices"

	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/pawlmq/pawl/internal/cluster/controller"
	"github.com/pawlmq/pawl/internal/coordinator"
	"github.com/pawlmq/pawl/internal/protocol/errcode"
	"github.com/pawlmq/pawl/internal/protocol/wire"
)

func (h *Handler) describeClientQuotas(
	call *wire.Request, req *kmsg.DescribeClientQuotasRequest, resp *kmsg.DescribeClientQuotasResponse,
) error {
	filters := make([]controller.QuotaFilter, len(req.Components))
	for i, component := range req.Components {
		filters[i] = controller.QuotaFilter{Type: component.EntityType, Match: int8(component.MatchType), Name: component.Match}
	}
	_ = h.Controller.QuickRefresh(call.Context()) // without a quorum, this node's metadata is used as it is
	var size coordinator.Size
	for _, quota := range h.Cluster.Quotas() {
		for _, name := range quota.Entity {
			size.Add(len(*cmp.Or(name, new(""))))
		}
	}
	if err := reserveReply(call, size.Entries, size.TextBytes); err != nil {
		return err
	}
	quotas, err := h.Controller.DescribeQuotas(filters, req.Strict)
	resp.ErrorCode, resp.ErrorMessage = errcode.Of(err), errcode.Message(err)
	if err == nil {
		resp.Entries = make([]kmsg.DescribeClientQuotasResponseEntry, len(quotas))
	}
	for i, quota := range quotas {
		result := &resp.Entries[i]
		for _, kind := range slices.Sorted(maps.Keys(quota.Entity)) {
			result.Entity = append(result.Entity, kmsg.DescribeClientQuotasResponseEntryEntity{Type: kind, Name: quota.Entity[kind]})
		}
		for _, key := range slices.Sorted(maps.Keys(quota.Limits)) {
			result.Values = append(result.Values, kmsg.DescribeClientQuotasResponseEntryValue{Key: key, Value: quota.Limits[key]})
		}
	}
	return nil
}
