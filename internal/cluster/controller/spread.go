package controller

import (
	"cmp"
	"context"
	"fmt"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kmsg"
	"golang.org/x/sync/errgroup"

	"github.com/pawlmq/pawl/internal/cluster/meta"
	"github.com/pawlmq/pawl/internal/protocol/errcode"
)

// spread waits until the other nodes have acted on a request's changes, so that the
// client finds them wherever it goes next. Only new partitions are worth a long
// wait, or an error: a client takes their creation for leave to produce.
func (c *Controller) spread(ctx context.Context, req request, verdicts []error) {
	if req.creates == nil {
		ctx, cancel := c.Within(ctx, glanceTimeout)
		defer cancel()
		_ = c.announce(ctx) // the change is made, and reaches them in any case
		return
	}
	// The active controller would take absent nodes out of sync too, but it may be one.
	s := sweep{Controller: c, decide: func(r rules, topic *meta.Topic, index int) meta.Partition { return r.mend(topic.Partitions[index]) }}
	for i, verdict := range verdicts {
		if topic := c.cluster.Topic(req.creates(i)); verdict == nil && topic != nil && !topic.IsScheduleTopic() {
			s.topics = append(s.topics, topic.ID)
		}
	}
	err := c.cluster.Update(ctx, func(edit *meta.Edit) error { s.fill(edit); return nil })
	if err == nil {
		err = c.announce(ctx)
	}
	if err != nil {
		err = errcode.Errorf(kerr.RequestTimedOut, "the change is made, but some partitions may not take a produce yet: %w", err)
		for i, verdict := range verdicts {
			verdicts[i] = cmp.Or(verdict, err)
		}
	}
}

// announce returns once every other node has acted on all that is committed, or is
// no longer live.
func (c *Controller) announce(ctx context.Context) error {
	var asking errgroup.Group
	for node, registration := range c.cluster.Registrations() {
		if node == c.settings.Broker().NodeID {
			continue
		}
		asking.Go(func() error {
			for c.cluster.Registration(node).Epoch == registration.Epoch {
				err := c.prompt(ctx, node)
				if err == nil || c.pause(ctx, retryPause) != nil {
					return err
				}
			}
			return nil
		})
	}
	return asking.Wait()
}

// prompt has a node refresh its view, which it does before it lists reassignments.
func (c *Controller) prompt(ctx context.Context, node int32) error {
	resp, err := c.peers.Do(ctx, node, &kmsg.ListPartitionReassignmentsRequest{Topics: []kmsg.ListPartitionReassignmentsRequestTopic{}})
	if err != nil {
		return err
	}
	if resp.(*kmsg.ListPartitionReassignmentsResponse).ErrorCode != 0 {
		return fmt.Errorf("node %d has not caught up with the metadata", node)
	}
	return nil
}
