package api_test

import (
	"fmt"
	"math"
	"reflect"
	"strings"
	"testing"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/pawlmq/pawl/internal/testkit/nodetest"
)

type pageCursor = kmsg.DescribeTopicPartitionsRequestCursor

func describePage(n *nodetest.Node, limit int32, cursor *pageCursor, names ...string) *kmsg.DescribeTopicPartitionsResponse {
	req := &kmsg.DescribeTopicPartitionsRequest{ResponsePartitionLimit: limit, Cursor: cursor}
	for _, name := range names {
		req.Topics = append(req.Topics, kmsg.DescribeTopicPartitionsRequestTopic{Topic: name})
	}
	return n.Do(req).(*kmsg.DescribeTopicPartitionsResponse)
}

func describedTopic(n *nodetest.Node, name string) kmsg.DescribeTopicPartitionsResponseTopic {
	return describePage(n, 100, nil, name).Topics[0]
}

func TestPagesOfAnySizeCoverEachPartitionOnce(t *testing.T) {
	n := nodetest.Start(t, "max.request.partition.size.limit=4")
	n.CreateTopic("c", 1)
	n.CreateTopic("a", 3)
	n.CreateTopic("b", 2)
	for _, names := range [][]string{nil, {"b", "c", "a", "b"}} {
		for limit, want := range map[int32]string{
			-1: "a0|a1|a2|b0|b1|c0", 2: "a0a1|a2b0|b1c0", 3: "a0a1a2|b0b1c0", math.MaxInt32: "a0a1a2b0|b1c0",
		} {
			var pages []string
			for cursor := (*pageCursor)(nil); len(pages) < 10; {
				page, text := describePage(n, limit, cursor, names...), ""
				for _, topic := range page.Topics {
					for _, p := range topic.Partitions {
						text += fmt.Sprint(*topic.Topic, p.Partition)
					}
				}
				pages = append(pages, text)
				if page.NextCursor == nil {
					break
				}
				cursor = &pageCursor{Topic: page.NextCursor.Topic, Partition: page.NextCursor.Partition}
			}
			if got := strings.Join(pages, "|"); got != want {
				t.Errorf("%v by %d: got %s, want %s", names, limit, got, want)
			}
		}
	}
}

func TestADescribedPartitionHasItsLeaderAndReplicas(t *testing.T) {
	n := nodetest.Start(t)
	want := kmsg.DescribeTopicPartitionsResponseTopic{
		Topic: new("t"), TopicID: n.CreateTopic("t", 1), AuthorizedOperations: 3576,
		Partitions: []kmsg.DescribeTopicPartitionsResponseTopicPartition{{
			LeaderID: 1, Replicas: []int32{1}, ISR: []int32{1}, EligibleLeaderReplicas: []int32{}, LastKnownELR: []int32{},
		}},
	}
	if got := describedTopic(n, "t"); !reflect.DeepEqual(got, want) {
		t.Errorf("got %#v\nwant %#v", got, want)
	}
}

func TestBadTopicsAndCursorsAreRefused(t *testing.T) {
	n := nodetest.Start(t)
	n.CreateTopic("t", 1)
	for _, c := range []struct {
		name   string
		cursor *pageCursor
		want   *kerr.Error
	}{
		{"absent", nil, kerr.UnknownTopicOrPartition},
		{"a b", nil, kerr.InvalidTopicException},
		{"t", &pageCursor{Topic: "s"}, kerr.InvalidRequest},
		{"t", &pageCursor{Topic: "t", Partition: -1}, kerr.InvalidRequest},
		{"t", &pageCursor{Topic: "t", Partition: math.MaxInt32}, nil},
	} {
		page := describePage(n, 10, c.cursor, c.name)
		if got := page.Topics[0]; kerr.TypedErrorForCode(got.ErrorCode) != c.want || len(got.Partitions) > 0 || page.NextCursor != nil {
			t.Errorf("%+v: got %+v", c, page)
		}
	}
}
