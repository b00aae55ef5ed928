package api

import (
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/pawlmq/pawl/internal/cluster/controller"
	"github.com/pawlmq/pawl/internal/protocol/wire"
	"github.com/pawlmq/pawl/internal/settings"
)

func (h *Handler) alterConfigs(call *wire.Request, req *kmsg.AlterConfigsRequest, resp *kmsg.AlterConfigsResponse) error {
	alterations := make([]controller.Alteration, len(req.Resources))
	for i, resource := range req.Resources {
		a := &alterations[i]
		a.Type, a.Name, a.Replace = int8(resource.ResourceType), resource.ResourceName, true
		for _, config := range resource.Configs {
			a.Changes = append(a.Changes, settings.Change{Name: config.Name, Value: config.Value})
		}
	}
	resp.Resources = make([]kmsg.AlterConfigsResponseResource, len(alterations))
	for i, err := range h.Controller.AlterSettings(call.Context(), alterations, req.ValidateOnly) {
		result := &resp.Resources[i]
		result.ResourceType, result.ResourceName = req.Resources[i].ResourceType, req.Resources[i].ResourceName
		result.ErrorCode, result.ErrorMessage = itemError(i, err)
	}
	return nil
}

func screenAlterConfigs(req *kmsg.AlterConfigsRequest, resp *kmsg.AlterConfigsResponse) denial {
	type item = kmsg.AlterConfigsRequestResource
	return screenItems(&req.Resources, func(r item) error { return checkResource(r.ResourceType, r.ResourceName) },
		func(r item, code int16, message *string) {
			resp.Resources = append(resp.Resources, kmsg.AlterConfigsResponseResource{
				ResourceType: r.ResourceType, ResourceName: r.ResourceName, ErrorCode: code, ErrorMessage: message,
			})
		})
}
