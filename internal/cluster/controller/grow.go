package controller

import (
	"context"
	"errors"
	"slices"

	"github.com/google/uuid"
	"github.com/twmb/franz-go/pkg/kerr"

	"github.com/pawlmq/pawl/internal/cluster/meta"
	"github.com/pawlmq/pawl/internal/protocol/errcode"
)

// A Growth asks that a topic have more partitions.
type Growth struct {
	Name     string
	Total    int32
	Replicas [][]int32 // of each new partition; nil leaves the choice to the controller
}

// CreatePartitions grows the topics whose requests are valid, and their schedule topics,
// and waits until every live node has acted on that. It returns one Outcome for
// each name, in the request's order.
func (c *Controller) CreatePartitions(ctx context.Context, wanted []Growth, validateOnly bool) []Outcome {
	wanted, repeated := unique(wanted, func(g Growth) string { return g.Name })
	req := request{items: len(wanted), validateOnly: validateOnly, creates: func(i int) string { return wanted[i].Name }}
	verdicts := c.commit(ctx, req, func(r *round) error {
		if r.first() {
			var total int64
			for _, want := range wanted {
				if topic := c.cluster.Topic(want.Name); topic != nil && !topic.IsScheduleTopic() && !repeated[want.Name] {
					total += max(int64(want.Total)-int64(len(topic.Partitions)), 0)
				}
			}
			if err := checkNewPartitions(total); err != nil {
				return err
			}
		}
		layout := c.layout()
		return r.each(func(i int) error {
			if repeated[wanted[i].Name] {
				return errRepeated
			}
			return c.grow(r.edit, layout, wanted[i])
		})
	})
	positions := map[string]int{}
	for i, want := range wanted {
		positions[want.Name] = i
	}
	outcomes := make([]Outcome, len(wanted))
	for i, err := range verdicts {
		target, _ := targetOf(wanted[i].Name)
		if at, ok := positions[target]; ok && errors.Is(err, errInStep) && wanted[i].agreesWith(wanted[at]) {
			err = verdicts[at]
		}
		outcomes[i] = Outcome{Name: wanted[i].Name, Err: err}
	}
	return outcomes
}

func (g Growth) agreesWith(other Growth) bool {
	return g.Total == other.Total && (g.Replicas == nil || slices.EqualFunc(g.Replicas, other.Replicas, slices.Equal))
}

func (c *Controller) grow(edit *meta.Edit, layout *layout, want Growth) error {
	topic := c.cluster.Topic(want.Name)
	switch {
	case topic == nil:
		return unknownTopic(want.Name)
	case topic.IsScheduleTopic():
		return errInStep
	case meta.Internal(want.Name):
		// A coordinator finds its state by the partition count.
		return reservedTopic(want.Name)
	}
	added, err := layout.morePartitions(topic.Partitions, want)
	if err != nil {
		return err
	}
	grown, count := *topic, len(added)
	grown.Partitions = slices.Concat(topic.Partitions, added)
	if topic.ScheduleTopicID != uuid.Nil {
		count *= 2
	}
	return layout.putTopic(edit, &grown, count)
}

func (l *layout) morePartitions(existing []meta.Partition, want Growth) ([]meta.Partition, error) {
	have, model := len(existing), destination(existing[0])
	if int(want.Total) <= have {
		return nil, errcode.Errorf(kerr.InvalidPartitions, "the new count of partitions is %d, and must be above the %d that %s has", want.Total, have, want.Name)
	}
	count := int(want.Total) - have
	if err := checkNewPartitions(int64(count)); err != nil {
		return nil, err
	}
	if want.Replicas == nil {
		if err := l.checkFactor(len(model)); err != nil {
			return nil, err
		}
		return newPartitions(l.Extend(model, have, count)), nil
	}
	if len(want.Replicas) != count {
		return nil, badAssignment("%d partitions are added, but replicas are assigned for %d", count, len(want.Replicas))
	}
	return l.assign(have, want.Replicas, len(model))
}
