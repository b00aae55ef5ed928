package controller

import (
	"context"
	"slices"

	"github.com/google/uuid"
	"github.com/twmb/franz-go/pkg/kerr"

	"github.com/pawlmq/pawl/internal/cluster/meta"
	"github.com/pawlmq/pawl/internal/protocol/errcode"
)

// A TopicRef points to a topic by its name or by its id.
type TopicRef struct {
	Name    string
	HasName bool
	ID      uuid.UUID
}

// A Deletion is the result for one TopicRef. If the topic was found, the TopicRef has both its name and its id.
type Deletion struct {
	TopicRef
	Err error
}

var errDeletionOff = errcode.Errorf(kerr.TopicDeletionDisabled, "topics cannot be deleted while delete.topic.enable is false")

// DeleteTopics deletes the topics that refs point to. It returns one Deletion for each distinct ref, in the
// request's order. A topic that is given both by name and by id is not deleted, and gets one error.
func (c *Controller) DeleteTopics(ctx context.Context, refs []TopicRef) []Deletion {
	refs, repeated := unique(refs, func(ref TopicRef) TopicRef { return ref })
	found := slices.Clone(refs)
	refusals, deletable := make([]error, len(refs)), map[uuid.UUID]int{}
	results := c.commit(ctx, request{items: len(refs)}, func(r *round) error {
		if !c.settings.Broker().DeleteTopics {
			return errDeletionOff
		}
		if r.first() {
			deletable = c.resolveDeletions(refs, repeated, found, refusals)
		}
		return r.each(func(i int) error {
			if refusals[i] != nil {
				return refusals[i]
			}
			switch topic := c.cluster.TopicByID(found[i].ID); {
			case topic == nil: // it has gone since the request began
			case topic.IsScheduleTopic():
				c.deleteScheduleTopic(r.edit, topic, deletable)
			default:
				r.edit.DeleteTopic(topic)
			}
			return nil
		})
	})
	c.shareDeletionResults(deletable, results)
	deletions := make([]Deletion, len(refs))
	for i, err := range results {
		deletions[i] = Deletion{found[i], err}
	}
	deletions, _ = unique(deletions, func(d Deletion) TopicRef { return d.TopicRef })
	return deletions
}

// resolveDeletions looks up each ref, and fills in either found or refusals. It returns the topics that can be
// deleted, each with its index in refs.
func (c *Controller) resolveDeletions(refs []TopicRef, repeated map[TopicRef]bool, found []TopicRef, refusals []error) map[uuid.UUID]int {
	topics, mentions := make([]*meta.Topic, len(refs)), map[uuid.UUID]int{}
	for i, ref := range refs {
		found[i], refusals[i] = ref, errRepeated
		if !repeated[ref] {
			topics[i], refusals[i] = c.find(ref)
		}
		if topic := topics[i]; topic != nil {
			found[i] = TopicRef{topic.Name, true, topic.ID}
			mentions[topic.ID]++
		}
	}
	deletable := map[uuid.UUID]int{}
	for i, topic := range topics {
		switch {
		case topic == nil:
		case mentions[topic.ID] > 1 || repeated[TopicRef{ID: topic.ID}]:
			refusals[i] = errRepeated
		case meta.Internal(topic.Name):
			refusals[i] = reservedTopic(topic.Name)
		default:
			deletable[topic.ID] = i
		}
	}
	return deletable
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
