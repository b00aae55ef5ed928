package api

import (
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/pawlmq/pawl/internal/cluster/controller"
	"github.com/pawlmq/pawl/internal/protocol/wire"
	"github.com/pawlmq/pawl/internal/settings"
)

func (h *Handler) incrementalAlterConfigs(
	call *wire.Request, req *kmsg.IncrementalAlterConfigsRequest, resp *kmsg.IncrementalAlterConfigsResponse,
) error {
	alterations := make([]controller.Alteration, len(req.Resources))
	for i, resource := range req.Resources {
		a := &alterations[i]
		a.Type, a.Name = int8(resource.ResourceType), resource.ResourceName
		for _, config := range resource.Configs {
			a.Changes = append(a.Changes, settings.Change{Name: config.Name, Op: settings.Op(config.Op), Value: config.Value})
		}
	}
	resp.Resources = make([]kmsg.IncrementalAlterConfigsResponseResource, len(alterations))
	for i, err := range h.Controller.AlterSettings(call.Context(), alterations, req.ValidateOnly) {
		result := &resp.Resources[i]
		result.ResourceType, result.ResourceName = req.Resources[i].ResourceType, req.Resources[i].ResourceName
		result.ErrorCode, result.ErrorMessage = itemError(i, err)
	}
	return nil
}

func screenConfigEdits(req *kmsg.IncrementalAlterConfigsRequest, resp *kmsg.IncrementalAlterConfigsResponse) denial {
	type item = kmsg.IncrementalAlterConfigsRequestResource
	return screenItems(&req.Resources, func(r item) error { return checkResource(r.ResourceType, r.ResourceName) },
		func(r item, code int16, message *string) {
			resp.Resources = append(resp.Resources, kmsg.IncrementalAlterConfigsResponseResource{
				ResourceType: r.ResourceType, ResourceName: r.ResourceName, ErrorCode: code, ErrorMessage: message,
			})
		})
}
