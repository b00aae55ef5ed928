package compare

import (
	"strconv"

	"github.com/twmb/franz-go/pkg/kmsg"
)

// A setting lists values that Kafka takes and values that it refuses. None
// makes a broker delete records in the time that an episode lasts.
type setting struct {
	name           string
	valid, invalid []string
}

var limit = strconv.Itoa(smallLimit)

// topicSettings come in two halves: those that change what Produce does are
// chosen as often as all the others.
var topicSettings = [][]setting{{
	{
		"cleanup.policy", []string{"compact", "delete", "compact,delete", "delete,compact"},
		[]string{"never", "Compact", "", "delete,delete"},
	},
	{"compression.type", []string{"producer", "uncompressed", "gzip", "snappy", "lz4", "zstd"}, []string{"none", "GZIP", ""}},
	{"max.message.bytes", []string{limit, limit, "1048588", "0"}, []string{"-1", "2147483648", "1k"}},
	{"message.timestamp.type", []string{"LogAppendTime", "LogAppendTime", "CreateTime"}, []string{"createtime", ""}},
	{"message.timestamp.before.max.ms", []string{"3600000", "9223372036854775807"}, []string{"-1"}},
	{"message.timestamp.after.max.ms", []string{"0", "9223372036854775807"}, []string{"-1"}},
}, {
	{"retention.ms", []string{"-1", "864000000", " 864000000 ", "+864000000"}, []string{"-2", "1.5", "soon", ""}},
	{"retention.bytes", []string{"-1", "-7", "1073741824"}, []string{"9223372036854775808"}},
	{"segment.bytes", []string{"1048576", "2147483647"}, []string{"1048575", "14", "0"}},
	{"segment.ms", []string{"864000000"}, []string{"0"}},
	{"segment.jitter.ms", []string{"0", "5"}, []string{"-1"}},
	{"segment.index.bytes", []string{"1048576"}, []string{"3"}},
	{"index.interval.bytes", []string{"0", "100"}, []string{"-1"}},
	{"delete.retention.ms", []string{"0", "1000"}, []string{"-1"}},
	{"min.compaction.lag.ms", []string{"0", "7200000"}, []string{"-1"}},
	{"max.compaction.lag.ms", []string{"3600000", "864000000"}, []string{"0"}},
	{"min.cleanable.dirty.ratio", []string{"0", "1", "0.25", ".5", "1e-4"}, []string{"1.1", "-0.1", "half"}},
	{"min.insync.replicas", []string{"1", "2"}, []string{"0"}},
	{"unclean.leader.election.enable", []string{"true", "FALSE"}, []string{"yes", "1"}},
	{"compression.gzip.level", []string{"-1", "1", "9"}, []string{"0", "10"}},
	{"compression.lz4.level", []string{"1", "17"}, []string{"0", "18"}},
	{"compression.zstd.level", []string{"-5", "6"}, []string{"23"}},
	{"flush.messages", []string{"1", "1000"}, []string{"0"}},
	{"flush.ms", []string{"0", "1000"}, []string{"-1"}},
	{"file.delete.delay.ms", []string{"0", "1000"}, []string{"-1"}},
	{"preallocate", []string{"false"}, []string{"no"}},
	{"leader.replication.throttled.replicas", []string{"", "*", "0:1,1:1"}, []string{"0", "a:b"}},
	{"remote.storage.enable", []string{"false"}, []string{"true"}},
	{"local.retention.ms", []string{"-2"}, []string{"-3"}},
	{"no.such.setting", []string{"1"}, []string{""}},
}}

var brokerSettings = [][]setting{{
	{"message.max.bytes", []string{limit, "1048588"}, []string{"-1", "big"}},
	{"log.message.timestamp.type", []string{"LogAppendTime", "CreateTime"}, []string{"now"}},
	{"log.cleanup.policy", []string{"compact", "delete"}, []string{"never"}},
	{"log.retention.ms", []string{"-1", "864000000"}, []string{"soon"}},
	{"log.retention.bytes", []string{"-1", "1073741824"}, []string{"big"}},
	{"log.segment.bytes", []string{"1048576"}, []string{"5"}},
	{"auto.create.topics.enable", []string{"false"}, []string{"maybe"}},
	{"log.retention.hours", []string{"200"}, []string{"x"}},
}}

func (w *world) setting(groups [][]setting) (name string, value *string) {
	s := oneOf(w, oneOf(w, groups...)...)
	if w.chance(2) {
		return s.name, nil
	}
	return s.name, new(mostly(w, oneOf(w, s.valid...), s.invalid...))
}

// noteSetting is called for every setting that a request tries to give a topic.
func (w *world) noteSetting(topic, setting string) {
	if setting == "compression.type" {
		w.recompressed[topic] = true
	}
}

// A resource is something that has settings.
type resource struct {
	kind     kmsg.ConfigResourceType
	name     string
	settings [][]setting
}

func (w *world) resource() resource {
	switch {
	case w.chance(20):
		return resource{kmsg.ConfigResourceTypeBroker, mostly(w, oneOf(w, "", "1"), "2", "one"), brokerSettings}
	case w.chance(3):
		return resource{oneOf[kmsg.ConfigResourceType](w, 0, 1, 99), prefix + "a", topicSettings}
	default:
		return resource{kmsg.ConfigResourceTypeTopic, w.topic().name, topicSettings}
	}
}

func (p *peer) resetBrokerSettings() error {
	request := &kmsg.IncrementalAlterConfigsRequest{}
	for _, name := range []string{"", "1"} {
		shown, err := ask[*kmsg.DescribeConfigsResponse](p,
			&kmsg.DescribeConfigsRequest{Version: 1, Resources: []kmsg.DescribeConfigsRequestResource{
				{ResourceType: kmsg.ConfigResourceTypeBroker, ResourceName: name, ConfigNames: names(brokerSettings)},
			}})
		if err != nil {
			return err
		}
		entry := kmsg.IncrementalAlterConfigsRequestResource{ResourceType: kmsg.ConfigResourceTypeBroker, ResourceName: name}
		for _, c := range shown.Resources[0].Configs {
			if c.Source == kmsg.ConfigSourceDynamicBrokerConfig || c.Source == kmsg.ConfigSourceDynamicDefaultBrokerConfig {
				entry.Configs = append(entry.Configs, kmsg.IncrementalAlterConfigsRequestResourceConfig{
					Name: c.Name, Op: kmsg.IncrementalAlterConfigOpDelete,
				})
			}
		}
		request.Resources = append(request.Resources, entry)
	}
	_, err := ask[*kmsg.IncrementalAlterConfigsResponse](p, request)
	return err
}

func names(groups [][]setting) []string {
	var names []string
	for _, group := range groups {
		for _, s := range group {
			names = append(names, s.name)
		}
	}
	return names
}
