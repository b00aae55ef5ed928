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
	refusals, doomed := make([]error, len(refs)), map[uuid.UUID]int{}
	verdicts := c.commit(ctx, request{items: len(refs)}, func(r *round) error {
		if !c.settings.Broker().DeleteTopics {
			return errDeletionOff
		}
		if r.first() {
			doomed = c.condemn(refs, repeated, found, refusals)
		}
		return r.each(func(i int) error {
			if refusals[i] != nil {
				return refusals[i]
			}
			switch topic := c.cluster.TopicByID(found[i].ID); {
			case topic == nil: // it has gone since the request began
			case !topic.IsScheduleTopic():
				r.edit.DeleteTopic(topic)
			default:
				if _, too := doomed[topic.TargetID]; !too {
					c.deleteScheduleTopic(r.edit, topic)
				}
			}
			return nil
		})
	})
	for _, i := range doomed {
		// A schedule topic that was left to go with its target stays if that does.
		if topic := c.cluster.TopicByID(found[i].ID); topic != nil && topic.IsScheduleTopic() {
			if target, too := doomed[topic.TargetID]; too {
				verdicts[i] = verdicts[target]
			}
		}
	}
	deletions := make([]Deletion, len(refs))
	for i, err := range verdicts {
		deletions[i] = Deletion{found[i], err}
	}
	deletions, _ = unique(deletions, func(d Deletion) TopicRef { return d.TopicRef })
	return deletions
}

// condemn completes each ref in found, or says why its topic cannot be deleted. It
// returns the position in refs of each topic that can.
func (c *Controller) condemn(refs []TopicRef, repeated map[TopicRef]bool, found []TopicRef, refusals []error) map[uuid.UUID]int {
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
	doomed := map[uuid.UUID]int{}
	for i, topic := range topics {
		switch {
		case topic == nil:
		case mentions[topic.ID] > 1 || repeated[TopicRef{ID: topic.ID}]:
			refusals[i] = errRepeated
		case meta.Internal(topic.Name):
			refusals[i] = reservedTopic(topic.Name)
		default:
			doomed[topic.ID] = i
		}
	}
	return doomed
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
