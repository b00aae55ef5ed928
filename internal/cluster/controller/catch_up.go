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

// propagate waits until the other nodes have applied a request's changes, so that the client finds them on any
// node. Only new partitions are worth a long wait, or an error, because a client produces to them as soon as it
// has the answer.
func (c *Controller) propagate(ctx context.Context, req request, results []error) {
	if req.creates == nil {
		ctx, cancel := c.WithTimeout(ctx, quickTimeout)
		defer cancel()
		_ = c.awaitOtherNodes(ctx) // the change is made, and reaches them in any case
		return
	}
	// Take absent nodes out of the new partitions' ISRs. The active controller does that
	// too, but it may be absent itself.
	s := sweep{env: c.env, decide: func(r rules, topic *meta.Topic, index int) meta.Partition {
		return r.reconcile(topic.Partitions[index])
	}}
	for i, result := range results {
		if topic := c.cluster.Topic(req.creates(i)); result == nil && topic != nil && !topic.IsScheduleTopic() {
			s.topics = append(s.topics, topic.ID)
		}
	}
	err := c.cluster.Update(ctx, func(edit *meta.Edit) error { s.fill(edit); return nil })
	if err == nil {
		err = c.awaitOtherNodes(ctx)
	}
	if err != nil {
		err = errcode.Errorf(kerr.RequestTimedOut, "the change is made, but some partitions may not take a produce yet: %w", err)
		for i, result := range results {
			results[i] = cmp.Or(result, err)
		}
	}
}

// awaitOtherNodes returns once every other node has acted on all that is committed, or is
// no longer live.
func (c *Controller) awaitOtherNodes(ctx context.Context) error {
	var asking errgroup.Group
	for node, registration := range c.cluster.Registrations() {
		if node == c.settings.Broker().NodeID {
			continue
		}
		asking.Go(func() error {
			for c.cluster.Registration(node).Epoch == registration.Epoch {
				err := c.askToCatchUp(ctx, node)
				if err == nil || c.pause(ctx, retryPause) != nil {
					return err
				}
			}
			return nil
		})
	}
	return asking.Wait()
}

// catchUpTag marks a ListPartitionReassignments that lists nothing, and asks only that the
// node catch up with the metadata. That request carries it because a node of any release
// catches up before it lists reassignments, whether or not it knows the tag.
const catchUpTag = 0x7061_0003

// NewCatchUpRequest asks a node to act on all committed metadata before it answers.
// With a timeout of 0, the node uses its default.
func NewCatchUpRequest(timeoutMillis int32) *kmsg.ListPartitionReassignmentsRequest {
	req := &kmsg.ListPartitionReassignmentsRequest{
		TimeoutMillis: timeoutMillis, Topics: []kmsg.ListPartitionReassignmentsRequestTopic{},
	}
	req.UnknownTags.Set(catchUpTag, nil)
	return req
}

// IsCatchUpRequest reports whether req was made by NewCatchUpRequest. CatchUp answers it.
func IsCatchUpRequest(req *kmsg.ListPartitionReassignmentsRequest) (tagged bool) {
	req.UnknownTags.Each(func(tag uint32, _ []byte) { tagged = tagged || tag == catchUpTag })
	return tagged
}

// CatchUp returns once this node has acted on all committed metadata.
func (c *Controller) CatchUp(ctx context.Context) error { return c.refresh(ctx) }

func (c *Controller) askToCatchUp(ctx context.Context, node int32) error {
	resp, err := c.peers.Do(ctx, node, NewCatchUpRequest(0))
	if err == nil && resp.(*kmsg.ListPartitionReassignmentsResponse).ErrorCode != 0 {
		err = fmt.Errorf("node %d has not caught up with the metadata", node)
	}
	return err
}
