package compare

import "github.com/twmb/franz-go/pkg/kmsg"

var alterConfigs = kind{key: kmsg.AlterConfigs, weight: 8, changes: metadata, generate: generateAlterConfigs}

func generateAlterConfigs(w *world, version int16) kmsg.Request {
	request := &kmsg.AlterConfigsRequest{Version: version, ValidateOnly: w.chance(20)}
	named := map[string]bool{}
	for _, r := range several(w, w.resource) {
		// Kafka never answers a request that names a resource twice.
		if named[r.name] {
			continue
		}
		named[r.name] = true
		request.Resources = append(request.Resources, kmsg.AlterConfigsRequestResource{
			ResourceType: r.kind, ResourceName: r.name,
			Configs: several(w, func() kmsg.AlterConfigsRequestResourceConfig {
				name, value := w.setting(r.settings)
				w.noteSetting(r.name, name)
				return kmsg.AlterConfigsRequestResourceConfig{Name: name, Value: value}
			}),
		})
	}
	return request
}
