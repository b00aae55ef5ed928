package api_test

import (
	"fmt"
	"testing"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/pawlmq/pawl/internal/cluster/controller"
	"github.com/pawlmq/pawl/internal/testkit/nodetest"
)

// atAdminVersions runs test on a fresh node for each version that kmsg knows of a request.
func atAdminVersions(t *testing.T, key kmsg.Key, test func(t *testing.T, n *nodetest.Node, version int16)) {
	for version := range key.Request().MaxVersion() + 1 {
		t.Run(fmt.Sprint("v", version), func(t *testing.T) { test(t, nodetest.Start(t), version) })
	}
}

// wantItemError checks a code, and that a message comes with a refusal only.
func wantItemError(t *testing.T, what any, code int16, message *string, want *kerr.Error) {
	t.Helper()
	if got := kerr.TypedErrorForCode(code); got != want {
		t.Errorf("%v: got %v, want %v", what, got, want)
	} else if (message != nil) != (want != nil) {
		t.Errorf("%v: code %d, yet having a message is %t", what, code, message != nil)
	}
}

func TestTooManyItemsAreRefusedWholeWithASmallAnswer(t *testing.T) {
	n := nodetest.Start(t)
	n.CreateTopic("kept", 1)
	names := append(make([]string, 20*controller.MaxItems), "kept")
	results := n.Do(&kmsg.DeleteTopicsRequest{Version: 5, TopicNames: names}).(*kmsg.DeleteTopicsResponse).Topics
	wantItemError(t, "the first", results[0].ErrorCode, results[0].ErrorMessage, kerr.PolicyViolation)
	if len(results) != len(names) || results[len(names)-1].ErrorCode != kerr.PolicyViolation.Code || n.ReceivedBytes > 10*n.SentBytes {
		t.Errorf("%d results in %d bytes, for %d bytes", len(results), n.ReceivedBytes, n.SentBytes)
	}
	n.Produce("kept", 0, "still here")
}
