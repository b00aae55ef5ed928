package compare

import (
	"slices"

	"github.com/twmb/franz-go/pkg/kmsg"
)

var incrementalAlterConfigs = kind{
	key: kmsg.IncrementalAlterConfigs, weight: 12, changes: metadata, generate: generateIncrementalAlterConfigs,
}

func generateIncrementalAlterConfigs(w *world, version int16) kmsg.Request {
	if w.chance(2) {
		// Kafka throws an exception on an undefined operation, and fails the rest of the request too.
		const undefined = 9
		return &kmsg.IncrementalAlterConfigsRequest{Version: version, Resources: []kmsg.IncrementalAlterConfigsRequestResource{{
			ResourceType: kmsg.ConfigResourceTypeTopic, ResourceName: w.topic().name,
			Configs: []kmsg.IncrementalAlterConfigsRequestResourceConfig{{Name: "flush.ms", Op: undefined, Value: new("1")}},
		}}}
	}
	return &kmsg.IncrementalAlterConfigsRequest{
		Version: version, ValidateOnly: w.chance(20),
		Resources: several(w, func() kmsg.IncrementalAlterConfigsRequestResource {
			r := w.resource()
			return kmsg.IncrementalAlterConfigsRequestResource{
				ResourceType: r.kind, ResourceName: r.name,
				Configs: several(w, func() kmsg.IncrementalAlterConfigsRequestResourceConfig { return w.alteration(r) }),
			}
		}),
	}
}

func (w *world) alteration(r resource) kmsg.IncrementalAlterConfigsRequestResourceConfig {
	const set, remove, add, subtract kmsg.IncrementalAlterConfigOp = 0, 1, 2, 3
	name, value := w.setting(r.settings)
	w.noteSetting(r.name, name)
	op := mostly(w, oneOf(w, set, set, set, remove), add, subtract)
	if name == "cleanup.policy" || name == "log.cleanup.policy" {
		op = oneOf(w, set, remove, add, add, subtract, subtract)
	}
	// The brokers differ in which of two faults they report: the name, or a list operation on a scalar.
	if op >= add && r.kind == kmsg.ConfigResourceTypeTopic && slices.Contains(invalidNames, r.name) {
		op = set
	}
	if op == remove {
		value = mostly(w, nil, value)
	}
	return kmsg.IncrementalAlterConfigsRequestResourceConfig{Name: name, Op: op, Value: value}
}
