package controller

import (
	"context"

	"github.com/twmb/franz-go/pkg/kerr"

	"github.com/pawlmq/pawl/internal/cluster/meta"
	"github.com/pawlmq/pawl/internal/protocol/errcode"
)

const producerIDBlock = 1000

type idBlock struct {
	next, end int64
	// cluster is the id that the cluster had. It changes when a single node's data
	// comes in, whose producers may have had the same ids.
	cluster string
}

// NextProducerID returns an id that no producer of this cluster has had.
func (c *Controller) NextProducerID(ctx context.Context) (int64, error) {
	ctx, cancel := c.Within(ctx, unaskedTimeout)
	defer cancel()
	var block idBlock
	select {
	case block = <-c.producerIDs:
		defer func() { c.producerIDs <- block }()
	case <-ctx.Done():
		return 0, c.noProducerID(ctx.Err())
	}
	if block.next == block.end || block.cluster != c.cluster.ID() {
		var reserved idBlock
		err := c.cluster.Update(ctx, func(edit *meta.Edit) error {
			reserved = reserveBlock(edit, c.cluster.ID())
			return nil
		})
		if err != nil {
			return 0, c.noProducerID(err)
		}
		block = reserved
	}
	block.next++
	return block.next - 1, nil
}

func reserveBlock(edit *meta.Edit, clusterID string) idBlock {
	first := edit.ReserveProducerIDs(producerIDBlock)
	return idBlock{first, first + producerIDBlock, clusterID}
}

// noProducerID has Kafka's code for a broker that waits for a block, on which
// every producer asks again.
func (c *Controller) noProducerID(err error) error {
	if c.cluster.Shared() {
		return errcode.Errorf(kerr.CoordinatorLoadInProgress, "reserving producer ids: %w", err)
	}
	return notStored(err)
}

// stockProducerIDs reserves a block before the node serves, so that new producers
// can start even if the store then loses its quorum.
func (c *Controller) stockProducerIDs(edit *meta.Edit, clusterID string) {
	block := reserveBlock(edit, clusterID)
	edit.Then(func() {
		select {
		case <-c.producerIDs:
			c.producerIDs <- block
		default: // someone is reserving another
		}
	})
}
