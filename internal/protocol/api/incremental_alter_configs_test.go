package api_test

import (
	"strings"
	"testing"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/pawlmq/pawl/internal/testkit/nodetest"
)

type (
	configEdit  = kmsg.IncrementalAlterConfigsRequestResourceConfig
	configEdits = kmsg.IncrementalAlterConfigsRequestResource
)

func editsOf(kind kmsg.ConfigResourceType, name string, edits ...configEdit) configEdits {
	return configEdits{ResourceType: kind, ResourceName: name, Configs: edits}
}

func setTo(key, value string) configEdit { return configEdit{Name: key, Value: &value} }

func unsetConfig(key string) configEdit {
	return configEdit{Name: key, Op: kmsg.IncrementalAlterConfigOpDelete}
}

func editConfigs(t *testing.T, n *nodetest.Node, version int16, validateOnly bool, want *kerr.Error, resources ...configEdits) {
	t.Helper()
	req := &kmsg.IncrementalAlterConfigsRequest{Version: version, ValidateOnly: validateOnly, Resources: resources}
	results := n.Do(req).(*kmsg.IncrementalAlterConfigsResponse).Resources
	for i, resource := range resources {
		wantItemError(t, resource, results[i].ErrorCode, results[i].ErrorMessage, want)
	}
}

func TestIncrementalAlterConfigsTouchesOnlyWhatItNames(t *testing.T) {
	atAdminVersions(t, kmsg.IncrementalAlterConfigs, func(t *testing.T, n *nodetest.Node, version int16) {
		n.CreateTopic("t", 1, "retention.bytes=5", "segment.ms=9")
		edits := editsOf(topicConfigs, "t", setTo("flush.ms", "3"), unsetConfig("retention.bytes"), unsetConfig("novel"),
			configEdit{Name: "cleanup.policy", Op: kmsg.IncrementalAlterConfigOpAppend, Value: new("compact")})
		editConfigs(t, n, version, true, nil, edits)
		if got := settingOf(t, n, topicConfigs, "t", "retention.bytes"); got != "5" {
			t.Errorf("validation changed retention.bytes to %s", got)
		}
		editConfigs(t, n, version, false, nil, edits)
		n = n.PowerCut(1)
		for key, want := range map[string]string{
			"flush.ms": "3", "retention.bytes": "-1", "segment.ms": "9", "cleanup.policy": "delete,compact",
		} {
			if got := settingOf(t, n, topicConfigs, "t", key); got != want {
				t.Errorf("%s is %s, want %s", key, got, want)
			}
		}
	})
}

func TestAChangedSettingGovernsTheNextProduce(t *testing.T) {
	n := nodetest.Start(t)
	n.CreateTopic("t", 1)
	for i, step := range []struct {
		edits configEdits
		fits  bool
	}{
		{editsOf(brokerConfigs, "", setTo("message.max.bytes", "100")), false},
		{editsOf(brokerConfigs, "1", setTo("message.max.bytes", "1000")), true},
		{editsOf(topicConfigs, "t", setTo("max.message.bytes", "100")), false},
		{editsOf(topicConfigs, "t", unsetConfig("max.message.bytes")), true},
		{editsOf(brokerConfigs, "1", unsetConfig("message.max.bytes")), false},
		{editsOf(brokerConfigs, "", unsetConfig("message.max.bytes")), true},
	} {
		editConfigs(t, n, 1, false, nil, step.edits)
		for _, restart := range []bool{false, true} {
			if restart {
				n = n.Restart()
			}
			code := nodetest.Produced(n.Do(nodetest.ProduceRequest("t", 0, nodetest.Batch(strings.Repeat("x", 100))))).ErrorCode
			if want := map[bool]int16{false: kerr.MessageTooLarge.Code}[step.fits]; code != want {
				t.Errorf("step %d, restarted %t: error %d, want %d", i, restart, code, want)
			}
		}
	}
}

func TestBadConfigEditsAreRefusedWhole(t *testing.T) {
	n := nodetest.Start(t)
	n.CreateTopic("t", 1)
	good, goodDefault := setTo("retention.bytes", "5"), setTo("log.retention.bytes", "5")
	for want, cases := range map[*kerr.Error][]configEdits{
		kerr.InvalidConfig: {
			editsOf(topicConfigs, "t", good, setTo("novel", "1")),
			editsOf(topicConfigs, "t", good, setTo("retention.ms", "soon")),
			editsOf(topicConfigs, "t", setTo("min.compaction.lag.ms", "2"), setTo("max.compaction.lag.ms", "1")),
			editsOf(topicConfigs, "t", configEdit{Name: "retention.ms", Op: kmsg.IncrementalAlterConfigOpSubtract, Value: new("1")}),
			editsOf(topicConfigs, "absent", setTo("novel", "1")),
			editsOf(brokerConfigs, "", goodDefault, setTo("novel", "1")),
			editsOf(brokerConfigs, "1", setTo("log.cleaner.min.compaction.lag.ms", "2"), setTo("log.cleaner.max.compaction.lag.ms", "1")),
		},
		kerr.InvalidRequest: {
			editsOf(topicConfigs, "t", good, good),
			editsOf(topicConfigs, "t", configEdit{Name: "retention.ms"}),
			editsOf(topicConfigs, "t", configEdit{Name: "retention.ms", Op: 9, Value: new("1")}),
			editsOf(topicConfigs, "", good),
			editsOf(brokerConfigs, "2", goodDefault),
			editsOf(brokerConfigs, "1", goodDefault, setTo("num.partitions", "2")),
			editsOf(brokerConfigs, "1", setTo("log.retention.hours", "2")),
			editsOf(brokerConfigs, "", setTo("log.retention.ms", "soon")),
			editsOf(3, "undefined", good),
		},
		kerr.InvalidTopicException:   {editsOf(topicConfigs, "a b", good)},
		kerr.UnknownTopicOrPartition: {editsOf(topicConfigs, "absent", good)},
	} {
		for _, edits := range cases {
			editConfigs(t, n, 1, false, want, edits)
		}
	}
	editConfigs(t, n, 1, false, kerr.InvalidRequest, editsOf(topicConfigs, "t", good), editsOf(topicConfigs, "t", good))
	if got := settingOf(t, n, topicConfigs, "t", "retention.bytes"); got != "-1" {
		t.Errorf("a refused edit changed retention.bytes to %s", got)
	}
}
