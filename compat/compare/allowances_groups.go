package compare

import (
	"reflect"
	"slices"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kmsg"
)

func allowRepeatedGroups(_ *world, x *exchange) (applied bool) {
	seen := map[[4]any]bool{}
	repeated := func(key ...any) bool {
		k := [4]any(append(key, nil, nil, nil))
		before := seen[k]
		seen[k], applied = true, applied || before
		return before
	}
	switch kafka := x.kafka.(type) {
	case *kmsg.DescribeGroupsResponse:
		kafka.Groups = slices.DeleteFunc(kafka.Groups, func(g kmsg.DescribeGroupsResponseGroup) bool { return repeated(g.Group) })
	case *kmsg.DeleteGroupsResponse:
		kafka.Groups = slices.DeleteFunc(kafka.Groups, func(g kmsg.DeleteGroupsResponseGroup) bool { return repeated(g.Group) })
	case *kmsg.OffsetFetchResponse:
		kafka.Topics = filterAndEdit(kafka.Topics, func(t *kmsg.OffsetFetchResponseTopic) bool {
			return emptied(&t.Partitions, func(p kmsg.OffsetFetchResponseTopicPartition) bool { return repeated(t.Topic, p.Partition) })
		})
		for i := range kafka.Groups {
			g := &kafka.Groups[i]
			if repeated(g.Group) {
				*g = kmsg.OffsetFetchResponseGroup{Group: g.Group, ErrorCode: kerr.InvalidRequest.Code}
			}
			g.Topics = filterAndEdit(g.Topics, func(t *kmsg.OffsetFetchResponseGroupTopic) bool {
				return emptied(&t.Partitions, func(p kmsg.OffsetFetchResponseGroupTopicPartition) bool {
					return repeated(g.Group, t.Topic, t.TopicID, p.Partition)
				})
			})
		}
	}
	return applied
}

// filterAndEdit is slices.DeleteFunc for a function that also edits the elements.
func filterAndEdit[T any](list []T, drop func(*T) bool) (kept []T) {
	for _, element := range list {
		if !drop(&element) {
			kept = append(kept, element)
		}
	}
	return kept
}

// emptied deletes elements from list, and reports whether that has made it empty.
func emptied[T any](list *[]T, drop func(T) bool) bool {
	had := len(*list)
	*list = slices.DeleteFunc(*list, drop)
	return had > 0 && len(*list) == 0
}

func allowNoMessageWithSuccess(_ *world, x *exchange) bool {
	kafka, ok := x.kafka.(*kmsg.FindCoordinatorResponse)
	if !ok || kafka.ErrorCode != 0 || text(kafka.ErrorMessage) != "NONE" {
		return false
	}
	kafka.ErrorMessage = nil
	return true
}

func allowTopicsWithNoPartitions(_ *world, x *exchange) bool {
	if kafka, pawl, ok := answers[*kmsg.OffsetCommitResponse](x); ok {
		return dropBare(kafka.Topics, &pawl.Topics, func(t kmsg.OffsetCommitResponseTopic) int { return len(t.Partitions) })
	}
	if kafka, pawl, ok := answers[*kmsg.OffsetDeleteResponse](x); ok {
		return dropBare(kafka.Topics, &pawl.Topics, func(t kmsg.OffsetDeleteResponseTopic) int { return len(t.Partitions) })
	}
	return false
}

// dropBare removes those of Pawl's topics that have no partitions and that Kafka lacks.
func dropBare[T any](kafka []T, pawl *[]T, partitions func(T) int) bool {
	count := len(*pawl)
	*pawl = filterAndEdit(*pawl, func(p *T) bool {
		return partitions(*p) == 0 && !slices.ContainsFunc(kafka, func(k T) bool { return reflect.DeepEqual(k, *p) })
	})
	return len(*pawl) < count
}
