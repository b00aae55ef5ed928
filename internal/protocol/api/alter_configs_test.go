package api_test

import (
	"testing"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/pawlmq/pawl/internal/testkit/nodetest"
)

func TestAlterConfigsReplacesAllOfAResourcesSettings(t *testing.T) {
	atAdminVersions(t, kmsg.AlterConfigs, func(t *testing.T, n *nodetest.Node, version int16) {
		n.CreateTopic("t", 1, "retention.bytes=5")
		replace := func(kind kmsg.ConfigResourceType, name, key string, value *string, validateOnly bool, want *kerr.Error) {
			t.Helper()
			result := n.Do(&kmsg.AlterConfigsRequest{Version: version,
				ValidateOnly: validateOnly, Resources: []kmsg.AlterConfigsRequestResource{{
					ResourceType: kind, ResourceName: name, Configs: []kmsg.AlterConfigsRequestResourceConfig{{Name: key, Value: value}},
				}}}).(*kmsg.AlterConfigsResponse).Resources[0]
			wantItemError(t, key, result.ErrorCode, result.ErrorMessage, want)
			if result.ResourceType != kind || result.ResourceName != name {
				t.Errorf("got %+v", result)
			}
		}
		wantTopic := func(want string) {
			t.Helper()
			if got := settingOf(t, n, topicConfigs, "t", "retention.bytes") + " " + settingOf(t,
				n, topicConfigs, "t", "segment.ms"); got != want {
				t.Errorf("retention.bytes and segment.ms are %s, want %s", got, want)
			}
		}
		replace(topicConfigs, "t", "segment.ms", new("9"), true, nil)
		replace(topicConfigs, "t", "segment.ms", new("0"), false, kerr.InvalidConfig)
		replace(topicConfigs, "t", "segment.ms", nil, false, kerr.InvalidRequest)
		wantTopic("5 604800000")
		replace(topicConfigs, "t", "segment.ms", new("9"), false, nil)
		wantTopic("-1 9")
		replace(brokerConfigs, "1", "log.retention.bytes", new("6"), false, nil)
		wantTopic("6 9")
		replace(brokerConfigs, "1", "log.roll.ms", new("7"), false, nil)
		wantTopic("-1 9")
	})
}
