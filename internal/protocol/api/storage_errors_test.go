package api_test

import (
	"strings"
	"syscall"
	"testing"

	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/pawlmq/pawl/internal/storage/vfs"
	"github.com/pawlmq/pawl/internal/testkit/nodetest"
)

// The answers to these requests have no room for a message.
func TestAStorageErrorsCauseIsLogged(t *testing.T) {
	for _, req := range []kmsg.Request{
		nodetest.FetchRequest("t", 1),
		deleteRecordsRequest("t", 0, 1),
		&kmsg.ListOffsetsRequest{Version: 1, Topics: []kmsg.ListOffsetsRequestTopic{{
			Topic: "t", Partitions: []kmsg.ListOffsetsRequestTopicPartition{{Timestamp: 1}},
		}}},
	} {
		onNode(t, func(t *testing.T, n *nodetest.Node) {
			n.Produce("t", 0, "a", "b")
			n.FS.SetHook(func(vfs.Op) error { return syscall.EIO })
			n.Do(req)
			if !strings.Contains(n.Log(), syscall.EIO.Error()) {
				t.Errorf("%T logged: %s", req, n.Log())
			}
		})
	}
}
