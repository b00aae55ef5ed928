package controller

import (
	"context"
	"slices"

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
	results := c.commit(ctx, req, func(r *round) error {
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
	shareGrowthResults(wanted, results)
	outcomes := make([]Outcome, len(wanted))
	for i, err := range results {
		outcomes[i] = Outcome{Name: wanted[i].Name, Err: err}
	}
	return outcomes
}

func (c *Controller) grow(edit *meta.Edit, layout *layout, want Growth) error {
	topic := c.cluster.Topic(want.Name)
	switch {
	case topic == nil:
		return unknownTopic(want.Name)
	case topic.IsScheduleTopic():
		return errFollowsTarget
	case meta.Internal(want.Name):
		// A coordinator finds its state by the partition count.
		return reservedTopic(want.Name)
	}
	added, err := layout.morePartitions(topic.Partitions, want)
	if err != nil {
		return err
	}
	grown := *topic
	grown.Partitions = slices.Concat(topic.Partitions, added)
	return layout.putTopic(edit, &grown, countWithScheduleTopic(topic, len(added)))
}

func (l *layout) morePartitions(existing []meta.Partition, want Growth) ([]meta.Partition, error) {
	have, model := len(existing), existing[0].TargetReplicas()
	if int(want.Total) <= have {
		return nil, errcode.Errorf(kerr.InvalidPartitions,
			"the new count of partitions is %d, and must be above the %d that %s has", want.Total, have, want.Name)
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
