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

func (l localLog) leading() int32 {
	if leader := l.Leadership(); leader != nil {
		return leader.Epoch
	}
	return notLeading
}

func (l localLog) append(epoch int32, b batch.Batch) error {
	w := (&replica.Leadership{Partition: l.Partition, Epoch: epoch}).Append(b, nil)
	if w.Err == nil {
		l.manager.AwaitWrites([]replica.Write{w}, 0, func() {}) // the engine watches the high watermark instead
	}
	return w.Err
}

func (l localLog) deleteBefore(epoch int32, offset int64) error {
	return (&replica.Leadership{Partition: l.Partition, Epoch: epoch}).DeleteBefore(offset)
}

type targetObserver struct{ *runner }

func (o targetObserver) Screen(batch.Batch) error { return nil }
func (o targetObserver) RetainFrom() int64        { return o.status.Load().checkpointedTo }

func (o targetObserver) HighWatermarkMoved() {
	if o.watchesTarget.Load() {
		o.wake(0)
	} else if o.status.Load().leads {
		o.checkpoints.arm()
	}
}

type scheduleTopicObserver struct{ *runner }

func (o scheduleTopicObserver) Screen(b batch.Batch) error { return o.screen(b) }
func (o scheduleTopicObserver) RetainFrom() int64          { return o.status.Load().neededFrom }
func (o scheduleTopicObserver) HighWatermarkMoved()        { o.wake(0) }
