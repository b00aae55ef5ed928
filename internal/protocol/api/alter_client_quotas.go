package api

import (
	"maps"
	"slices"

	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/pawlmq/pawl/internal/cluster/controller"
	"github.com/pawlmq/pawl/internal/cluster/meta"
	"github.com/pawlmq/pawl/internal/protocol/wire"
)

func (h *Handler) alterClientQuotas(call *wire.Request, req *kmsg.AlterClientQuotasRequest, resp *kmsg.AlterClientQuotasResponse) error {
	alterations := make([]controller.QuotaAlteration, len(req.Entries))
	for i, entry := range req.Entries {
		a := &alterations[i]
		if len(entry.Entity) > 0 {
			a.Entity = meta.Entity{}
		}
		for _, part := range entry.Entity {
			a.Entity[part.Type] = part.Name
		}
		for _, op := range entry.Ops {
			a.Changes = append(a.Changes, controller.QuotaChange{Key: op.Key, Value: op.Value, Remove: op.Remove})
		}
	}
	outcomes := h.Controller.AlterQuotas(call.Context(), alterations, req.ValidateOnly)
	resp.Entries = make([]kmsg.AlterClientQuotasResponseEntry, len(outcomes))
	for i, outcome := range outcomes {
		result := &resp.Entries[i]
		result.ErrorCode, result.ErrorMessage = itemError(i, outcome.Err)
		for _, kind := range slices.Sorted(maps.Keys(outcome.Entity)) {
			result.Entity = append(result.Entity, kmsg.AlterClientQuotasResponseEntryEntity{Type: kind, Name: outcome.Entity[kind]})
		}
	}
	return nil
}
