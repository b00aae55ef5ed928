package controller

import (
	"context"

	"github.com/twmb/franz-go/pkg/kerr"

	"github.com/pawlmq/pawl/internal/cluster/meta"
	"github.com/pawlmq/pawl/internal/concurrency/iolock"
	"github.com/pawlmq/pawl/internal/protocol/errcode"
)

const producerIDBlock = 1000

// producerIDs hands out producer ids from a block that it has reserved in the metadata.
type producerIDs struct {
	env
	mu    iolock.Mutex // held while a block is being reserved
	block idBlock
}

type idBlock struct {
	next, end int64
	// cluster is the cluster id under which the block was reserved. That id changes when the cluster adopts a
	// single node's data, whose producers may have used the same ids.
	cluster string
}

// NextProducerID returns an id that no producer of this cluster has had.
func (p *producerIDs) NextProducerID(ctx context.Context) (int64, error) {
	ctx, cancel := p.WithTimeout(ctx, implicitTimeout)
	defer cancel()
	if !p.mu.LockUnless(ctx.Done()) {
		return 0, p.noProducerID(ctx.Err())
	}
	defer p.mu.Unlock()
	if p.block.next == p.block.end || p.block.cluster != p.cluster.ID() {
		var reserved idBlock
		err := p.cluster.Update(ctx, func(edit *meta.Edit) error {
			reserved = reserveBlock(edit, p.cluster.ID())
			return nil
		})
		if err != nil {
			return 0, p.noProducerID(err)
		}
		p.block = reserved
	}
	p.block.next++
	return p.block.next - 1, nil
}

func reserveBlock(edit *meta.Edit, clusterID string) idBlock {
	first := edit.ReserveProducerIDs(producerIDBlock)
	return idBlock{first, first + producerIDBlock, clusterID}
}

// noProducerID uses the code that Kafka returns while a broker waits for a block. Every producer retries on it.
func (p *producerIDs) noProducerID(err error) error {
	if p.cluster.Shared() {
		return errcode.Errorf(kerr.CoordinatorLoadInProgress, "reserving producer ids: %w", err)
	}
	return notStored(err)
}

// stock reserves a block before the node serves, so that new producers
// can start even if the store then loses its quorum.
func (p *producerIDs) stock(edit *meta.Edit, clusterID string) {
	block := reserveBlock(edit, clusterID)
	edit.Then(func() {
		if p.mu.TryLock() { // otherwise NextProducerID is reserving a block already
			p.block = block
			p.mu.Unlock()
		}
	})
}
