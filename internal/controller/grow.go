package controller

import (
	"context"
	"slices"

	"github.com/twmb/franz-go/pkg/kerr"

	"github.com/pawlmq/pawl/internal/errcode"
	"github.com/pawlmq/pawl/internal/meta"
)

// A Growth asks that a topic have more partitions.
type Growth struct {
	Name     string
	Total    int32
	Replicas [][]int32 // of each new partition; nil leaves the choice to the controller
}

// CreatePartitions grows the topics whose requests are valid. It returns one
// Outcome for each name, in the request's order.
func (c *Controller) CreatePartitions(ctx context.Context, wanted []Growth, validateOnly bool) []Outcome {
	wanted, repeated := unique(wanted, func(g Growth) string { return g.Name })
	verdicts := c.commit(ctx, len(wanted), validateOnly, func(edit *meta.Edit, verdicts []error) error {
		var total int64
		for _, want := range wanted {
			if topic := c.cluster.Topic(want.Name); topic != nil && !repeated[want.Name] {
				total += max(int64(want.Total)-int64(len(topic.Partitions)), 0)
			}
		}
		if err := checkNewPartitions(total); err != nil {
			return err
		}
		layout := c.layout()
		for i, want := range wanted {
			if verdicts[i] = errRepeated; !repeated[want.Name] {
				verdicts[i] = c.grow(edit, layout, want)
			}
		}
		return nil
	})
	outcomes := make([]Outcome, len(wanted))
	for i, err := range verdicts {
		outcomes[i] = Outcome{Name: wanted[i].Name, Err: err}
	}
	return outcomes
}

func (c *Controller) grow(edit *meta.Edit, layout *layout, want Growth) error {
	topic := c.cluster.Topic(want.Name)
	switch {
	case topic == nil:
		return unknownTopic(want.Name)
	case meta.Internal(want.Name):
		// A coordinator finds its state by the partition count.
		return reservedTopic(want.Name)
	}
	added, err := morePartitions(layout.nodes, topic.Partitions, want)
	if err != nil {
		return err
	}
	if err := layout.claim(len(added)); err != nil {
		return err
	}
	grown := *topic
	grown.Partitions = slices.Concat(topic.Partitions, added)
	edit.PutTopic(&grown)
	return nil
}

func morePartitions(nodes []int32, existing []meta.Partition, want Growth) ([]meta.Partition, error) {
	have, model := len(existing), existing[0].Replicas
	if int(want.Total) <= have {
		return nil, errcode.Errorf(kerr.InvalidPartitions, "the new count of partitions is %d, and must be above the %d that %s has", want.Total, have, want.Name)
	}
	count := int(want.Total) - have
	if want.Replicas == nil {
		// Go on round the nodes from where the topic began.
		return place(nodes, max(slices.Index(nodes, model[0]), 0)+have, count, len(model))
	}
	if len(want.Replicas) != count {
		return nil, badAssignment("%d partitions are added, but replicas are assigned for %d", count, len(want.Replicas))
	}
	return assign(nodes, have, want.Replicas, len(model))
}
