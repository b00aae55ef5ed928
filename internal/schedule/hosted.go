package schedule

import (
	"github.com/pawlmq/pawl/internal/replica"
	"github.com/pawlmq/pawl/internal/storage/batch"
)

// hosted is a side of this node.
type hosted struct {
	*replica.Partition
	manager *replica.Manager
}

func (h hosted) leading() int32 {
	if term := h.Leadership(); term != nil {
		return term.Epoch
	}
	return notLeading
}

func (h hosted) append(epoch int32, b batch.Batch) error {
	w := (&replica.Leadership{Partition: h.Partition, Epoch: epoch}).Append(b, nil)
	if w.Err == nil {
		h.manager.AwaitWrites([]replica.Write{w}, 0, func() {}) // the high watermark tells of the outcome
	}
	return w.Err
}

func (h hosted) deleteBefore(epoch int32, offset int64) error {
	return (&replica.Leadership{Partition: h.Partition, Epoch: epoch}).DeleteBefore(offset)
}

type targetAttachment struct{ *queue }

func (a targetAttachment) Screen(batch.Batch) error { return nil }
func (a targetAttachment) RetainFrom() int64        { return a.status.Load().checkpointedTo }

func (a targetAttachment) Advanced() {
	if a.watchesTarget.Load() {
		a.wake(0)
	} else if a.status.Load().leads {
		a.recordings.arm()
	}
}

type scheduleTopicAttachment struct{ *queue }

func (a scheduleTopicAttachment) Screen(b batch.Batch) error { return a.screen(b) }
func (a scheduleTopicAttachment) RetainFrom() int64          { return a.status.Load().neededFrom }
func (a scheduleTopicAttachment) Advanced()                  { a.wake(0) }
