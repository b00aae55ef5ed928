package schedule

import (
	"github.com/pawlmq/pawl/internal/replica"
	"github.com/pawlmq/pawl/internal/storage/batch"
)

// localLog adapts a partition on this node to what the engine reads and appends to.
type localLog struct {
	*replica.Partition
	manager *replica.Manager
}

func (h localLog) leading() int32 {
	if leader := h.Leadership(); leader != nil {
		return leader.Epoch
	}
	return notLeading
}

func (h localLog) append(epoch int32, b batch.Batch) error {
	w := (&replica.Leadership{Partition: h.Partition, Epoch: epoch}).Append(b, nil)
	if w.Err == nil {
		h.manager.AwaitWrites([]replica.Write{w}, 0, func() {}) // the engine watches the high watermark instead
	}
	return w.Err
}

func (h localLog) deleteBefore(epoch int32, offset int64) error {
	return (&replica.Leadership{Partition: h.Partition, Epoch: epoch}).DeleteBefore(offset)
}

type targetAttachment struct{ *runner }

func (a targetAttachment) Screen(batch.Batch) error { return nil }
func (a targetAttachment) RetainFrom() int64        { return a.status.Load().checkpointedTo }

func (a targetAttachment) Advanced() {
	if a.watchesTarget.Load() {
		a.wake(0)
	} else if a.status.Load().leads {
		a.checkpoints.arm()
	}
}

type scheduleTopicAttachment struct{ *runner }

func (a scheduleTopicAttachment) Screen(b batch.Batch) error { return a.screen(b) }
func (a scheduleTopicAttachment) RetainFrom() int64          { return a.status.Load().neededFrom }
func (a scheduleTopicAttachment) Advanced()                  { a.wake(0) }
