package api

import (
	"slices"
	"testing"

	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/pawlmq/pawl/internal/cluster/meta"
	"github.com/pawlmq/pawl/internal/protocol/wire"
)

func TestEncodingMetadataAllocatesNothingForEachPartition(t *testing.T) {
	nodes := []int32{1, 2, 3}
	partition := meta.Partition{Replicas: nodes, Leadership: meta.Leadership{Leader: 1, ISR: nodes}}
	topic := &meta.Topic{Name: "wide", Partitions: slices.Repeat([]meta.Partition{partition}, 10_000)}
	for version := int16(0); version <= 13; version++ {
		reply := &metadataReply{
			resp:   &kmsg.MetadataResponse{Version: version, Topics: []kmsg.MetadataResponseTopic{{Topic: &topic.Name}}},
			topics: []*meta.Topic{topic}, live: nodes,
		}
		if allocations := testing.AllocsPerRun(1, func() { _ = reply.encode(new(wire.Reply)) }); allocations > 4 {
			t.Errorf("v%d made %v allocations", version, allocations)
		}
	}
}
