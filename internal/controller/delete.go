package controller

import (
	"context"
	"slices"

	"github.com/google/uuid"
	"github.com/twmb/franz-go/pkg/kerr"

	"github.com/pawlmq/pawl/internal/errcode"
	"github.com/pawlmq/pawl/internal/meta"
)

// A TopicRef points to a topic by its name or by its id.
type TopicRef struct {
	Name    string
	HasName bool
	ID      uuid.UUID
}

// A Deletion says what became of one TopicRef, and completes it if the topic
// was found.
type Deletion struct {
	TopicRef
	Err error
}

var errDeletionOff = errcode.Errorf(kerr.TopicDeletionDisabled, "topics cannot be deleted while delete.topic.enable is false")

// DeleteTopics deletes the topics that refs point to. It returns one Deletion
// for each distinct ref, in the request's order. A topic that is given both by
// name and by id stays, and is answered once.
func (c *Controller) DeleteTopics(ctx context.Context, refs []TopicRef) []Deletion {
	refs, repeated := unique(refs, func(ref TopicRef) TopicRef { return ref })
	found := slices.Clone(refs)
	verdicts := c.commit(ctx, len(refs), false, func(edit *meta.Edit, verdicts []error) error {
		if !c.settings.Broker().DeleteTopics {
			return errDeletionOff
		}
		topics, mentions := make([]*meta.Topic, len(refs)), map[uuid.UUID]int{}
		for i, ref := range refs {
			if found[i], verdicts[i] = ref, errRepeated; !repeated[ref] {
				topics[i], verdicts[i] = c.find(ref)
			}
			if topic := topics[i]; topic != nil {
				found[i] = TopicRef{topic.Name, true, topic.ID}
				mentions[topic.ID]++
			}
		}
		for i, topic := range topics {
			switch {
			case topic == nil:
			case mentions[topic.ID] > 1 || repeated[TopicRef{ID: topic.ID}]:
				verdicts[i] = errRepeated
			case meta.Internal(topic.Name):
				verdicts[i] = reservedTopic(topic.Name)
			default:
				edit.DeleteTopic(topic)
			}
		}
		return nil
	})
	deletions := make([]Deletion, len(refs))
	for i, err := range verdicts {
		deletions[i] = Deletion{found[i], err}
	}
	deletions, _ = unique(deletions, func(d Deletion) TopicRef { return d.TopicRef })
	return deletions
}

func (c *Controller) find(ref TopicRef) (*meta.Topic, error) {
	if ref.HasName == (ref.ID != uuid.Nil) {
		return nil, invalidRequest("give either the topic's name or its id")
	}
	if ref.HasName {
		if topic := c.cluster.Topic(ref.Name); topic != nil {
			return topic, nil
		}
		return nil, unknownTopic(ref.Name)
	}
	if topic := c.cluster.TopicByID(ref.ID); topic != nil {
		return topic, nil
	}
	return nil, errcode.Errorf(kerr.UnknownTopicID, "no topic has the id %s", idText(ref.ID))
}
