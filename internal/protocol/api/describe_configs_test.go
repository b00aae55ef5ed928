package api_test

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/pawlmq/pawl/internal/testkit/nodetest"
)

const (
	topicConfigs  = kmsg.ConfigResourceTypeTopic
	brokerConfigs = kmsg.ConfigResourceTypeBroker
)

func configsOf(kind kmsg.ConfigResourceType, name string, keys ...string) kmsg.DescribeConfigsRequestResource {
	return kmsg.DescribeConfigsRequestResource{ResourceType: kind, ResourceName: name, ConfigNames: keys}
}

func sendDescribeConfigs(
	n *nodetest.Node, version int16, details bool, resources ...kmsg.DescribeConfigsRequestResource,
) []kmsg.DescribeConfigsResponseResource {
	req := &kmsg.DescribeConfigsRequest{Version: version, Resources: resources, IncludeSynonyms: details, IncludeDocumentation: details}
	return n.Do(req).(*kmsg.DescribeConfigsResponse).Resources
}

// settingOf returns one setting's value, or "absent".
func settingOf(t *testing.T, n *nodetest.Node, kind kmsg.ConfigResourceType, name, key string) string {
	t.Helper()
	result := sendDescribeConfigs(n, 4, false, configsOf(kind, name, key))[0]
	if result.ErrorCode != 0 {
		t.Fatalf("describing %s: error %d", name, result.ErrorCode)
	}
	if len(result.Configs) == 0 {
		return "absent"
	}
	return *result.Configs[0].Value
}

func TestDescribeConfigsGivesValuesSourcesAndNoErrorText(t *testing.T) {
	atAdminVersions(t, kmsg.DescribeConfigs, func(t *testing.T, n *nodetest.Node, version int16) {
		n.CreateTopic("t", 1, "retention.bytes=5")
		for _, details := range []bool{false, true} {
			result := sendDescribeConfigs(n, version, details, configsOf(topicConfigs, "t", "segment.bytes", "retention.bytes", "novel"))[0]
			wantItemError(t, "t", result.ErrorCode, result.ErrorMessage, nil)
			if len(result.Configs) != 2 {
				t.Fatalf("got %+v", result)
			}
			own, inherited := result.Configs[0], result.Configs[1]
			for what, ok := range map[string]bool{
				"values":  *own.Value == "5" && *inherited.Value == "1073741824" && !own.ReadOnly,
				"default": version > 0 || !own.IsDefault && inherited.IsDefault,
				"source": version < 1 ||
					own.Source == kmsg.ConfigSourceDynamicTopicConfig && inherited.Source == kmsg.ConfigSourceDefaultConfig,
				"synonyms": (version >= 1 && details) == (len(own.ConfigSynonyms) == 2 &&
					own.ConfigSynonyms[1].Name == "log.retention.bytes"),
				"type": version < 3 || own.ConfigType == kmsg.ConfigTypeLong && inherited.ConfigType == kmsg.ConfigTypeInt,
				"doc":  version < 3 || details == (own.Documentation != nil && *own.Documentation != ""),
			} {
				if !ok {
					t.Errorf("wrong %s in %+v", what, result.Configs)
				}
			}
		}
	})
}

func TestTheBrokerDescribesWhatToolsRead(t *testing.T) {
	n := nodetest.Start(t, "node.id=7", "num.partitions=4")
	for key, want := range map[string]string{
		"default.replication.factor": "1", "min.insync.replicas": "1", "num.partitions": "4", "broker.id": "7", "node.id": "7",
		"auto.create.topics.enable": "true", "delete.topic.enable": "true", "message.max.bytes": "1048588",
		"log.retention.hours": "168", "log.cleanup.policy": "delete", "log.message.timestamp.type": "CreateTime",
	} {
		if got := settingOf(t, n, brokerConfigs, "7", key); got != want {
			t.Errorf("%s is %s, want %s", key, got, want)
		}
	}
	configs := sendDescribeConfigs(n, 4, false, configsOf(brokerConfigs, "7", "log.retention.ms", "num.partitions"))[0].Configs
	if unset, static := configs[0], configs[1]; unset.Value != nil || unset.ReadOnly || !static.ReadOnly ||
		static.Source != kmsg.ConfigSourceStaticBrokerConfig {
		t.Errorf("got %+v", configs)
	}
}

func TestDescribeConfigsRefusesEachBadResource(t *testing.T) {
	n := nodetest.Start(t)
	want := []*kerr.Error{
		kerr.UnknownTopicOrPartition, kerr.InvalidTopicException, kerr.InvalidRequest, kerr.InvalidRequest, nil, kerr.InvalidRequest,
	}
	for i, result := range sendDescribeConfigs(n, 4, false,
		configsOf(topicConfigs, "absent"), configsOf(topicConfigs, "a b"), configsOf(brokerConfigs, "2"), configsOf(brokerConfigs, "one"),
		configsOf(brokerConfigs, ""), configsOf(kmsg.ConfigResourceTypeGroupConfig, "g"),
	) {
		wantItemError(t, result.ResourceName, result.ErrorCode, result.ErrorMessage, want[i])
	}
	for _, result := range sendDescribeConfigs(n, 4, false, configsOf(brokerConfigs, "1"), configsOf(3, "undefined")) {
		wantItemError(t, result.ResourceName, result.ErrorCode, result.ErrorMessage, kerr.InvalidRequest)
	}
}

func TestRepeatingAResourceCannotInflateTheAnswer(t *testing.T) {
	n := nodetest.Start(t)
	n.CreateTopic("t", 1)
	resources := append(slices.Repeat([]kmsg.DescribeConfigsRequestResource{configsOf(brokerConfigs, "1")}, 20_000),
		configsOf(topicConfigs, "t"))
	results := sendDescribeConfigs(n, 4, true, resources...)
	for i, want := range map[int]*kerr.Error{0: nil, 1: nil, 1000: kerr.PolicyViolation, 20_000: nil} {
		wantItemError(t, i, results[i].ErrorCode, results[i].ErrorMessage, want)
	}
	if n.ReceivedBytes > 2<<20 {
		t.Errorf("the answer has %d bytes", n.ReceivedBytes)
	}
}

func TestAConfigAnswerStopsAtItsLimit(t *testing.T) {
	n := nodetest.Start(t)
	long := kmsg.CreateTopicsRequestTopicConfig{
		Name: "leader.replication.throttled.replicas", Value: new(strings.Repeat("1", 32_000) + ":1"),
	}
	var resources []kmsg.DescribeConfigsRequestResource
	for batch := range 17 {
		var topics []creatable
		for i := range 30 {
			name := fmt.Sprint(batch, "-", i)
			topics, resources = append(topics, counted(name, 1, 1, long)), append(resources, configsOf(topicConfigs, name))
		}
		sendCreateTopics(n, 4, false, topics...)
	}
	results := sendDescribeConfigs(n, 4, true, resources...)
	for i, want := range map[int]*kerr.Error{400: nil, len(results) - 1: kerr.PolicyViolation} {
		wantItemError(t, i, results[i].ErrorCode, results[i].ErrorMessage, want)
	}
	if n.ReceivedBytes > 32<<20 {
		t.Errorf("the answer has %d bytes", n.ReceivedBytes)
	}
}
