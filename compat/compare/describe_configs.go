package compare

import "github.com/twmb/franz-go/pkg/kmsg"

var describeConfigs = kind{key: kmsg.DescribeConfigs, weight: 16, generate: generateDescribeConfigs}

func generateDescribeConfigs(w *world, version int16) kmsg.Request {
	return &kmsg.DescribeConfigsRequest{
		Version: version, IncludeSynonyms: w.chance(60), IncludeDocumentation: w.chance(30),
		Resources: several(w, func() kmsg.DescribeConfigsRequestResource {
			r := w.resource()
			entry := kmsg.DescribeConfigsRequestResource{ResourceType: r.kind, ResourceName: r.name}
			switch {
			case r.kind == kmsg.ConfigResourceTypeBroker:
				// Most broker settings describe the implementation rather than the protocol, so ask for only
				// some.
				entry.ConfigNames = append(names(brokerSettings), settingsThatToolsRead...)
			case w.chance(40):
				entry.ConfigNames = several(w, func() string { return oneOf(w, names(topicSettings)...) })
			}
			return entry
		}),
	}
}

var settingsThatToolsRead = []string{"num.partitions", "default.replication.factor", "delete.topic.enable", "compression.type"}

func (w *world) describeAllTopicSettings() kmsg.Request {
	request := &kmsg.DescribeConfigsRequest{Version: 4, IncludeSynonyms: true}
	for _, t := range w.topics {
		request.Resources = append(request.Resources, kmsg.DescribeConfigsRequestResource{
			ResourceType: kmsg.ConfigResourceTypeTopic, ResourceName: t.name,
		})
	}
	return request
}
