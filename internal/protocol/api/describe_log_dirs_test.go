package api_test

import (
	"fmt"
	"maps"
	"testing"

	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/pawlmq/pawl/internal/testkit/nodetest"
)

func TestDescribeLogDirsGivesRealSizes(t *testing.T) {
	atAdminVersions(t, kmsg.DescribeLogDirs, func(t *testing.T, n *nodetest.Node, version int16) {
		n.CreateTopic("a", 2)
		n.CreateTopic("b", 1)
		n.Produce("a", 1, "one")
		n.Produce("a", 1, "two")
		n.Produce("b", 0, "six")
		size := int64(len(nodetest.Batch("one")))
		for _, c := range []struct {
			asked []kmsg.DescribeLogDirsRequestTopic
			want  map[string]int64
		}{
			{nil, map[string]int64{"a0": 0, "a1": 2 * size, "b0": size}},
			{[]kmsg.DescribeLogDirsRequestTopic{}, nil},
			{
				[]kmsg.DescribeLogDirsRequestTopic{
					{Topic: "a", Partitions: []int32{1, 1, 7}}, {Topic: "b"}, {Topic: "c", Partitions: []int32{0}},
				}, map[string]int64{"a1": 2 * size},
			},
		} {
			dir := n.Do(&kmsg.DescribeLogDirsRequest{Version: version, Topics: c.asked}).(*kmsg.DescribeLogDirsResponse).Dirs[0]
			got := map[string]int64{}
			for _, topic := range dir.Topics {
				for _, p := range topic.Partitions {
					got[fmt.Sprint(topic.Topic, p.Partition)] += p.Size
				}
			}
			if dir.ErrorCode != 0 || dir.Dir != n.DataDir || !maps.Equal(got, c.want) {
				t.Errorf("%v: got %+v, want %v", c.asked, dir, c.want)
			}
			if version >= 4 && (dir.UsableBytes <= 0 || dir.TotalBytes-dir.UsableBytes < 3*size) {
				t.Errorf("%d of %d bytes are usable", dir.UsableBytes, dir.TotalBytes)
			}
		}
	})
}
