package replica_test

import (
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/twmb/franz-go/pkg/kerr"

	"github.com/pawlmq/pawl/internal/storage/batch"
	"github.com/pawlmq/pawl/internal/testkit/nodetest"
)

type observer struct {
	moves, retainFrom atomic.Int64
	refusal           error
}

func (o *observer) HighWatermarkMoved()      { o.moves.Add(1) }
func (o *observer) Screen(batch.Batch) error { return o.refusal }
func (o *observer) RetainFrom() int64        { return o.retainFrom.Load() }

func TestEachObserverOfAPartitionIsHeard(t *testing.T) {
	inCluster(t, func(t *testing.T, c *nodetest.Cluster) {
		p, first, second := partitionOn(c, 1), new(observer), new(observer)
		p.AddObserver(first)
		p.AddObserver(second)
		c.Client(1).Produce("t", 0, "a")
		synctest.Wait()
		want(t, "the moves that each saw", []int64{first.moves.Load(), second.moves.Load()}, []int64{1, 1})

		refuser := &observer{refusal: kerr.PolicyViolation}
		p.AddObserver(refuser)
		want[error](t, "a refused produce", code(c.Client(1).Do(produce(-1, time.Second, "b"))), kerr.PolicyViolation)
		p.RemoveObserver(refuser)
		c.Client(1).Produce("t", 0, "b")

		first.retainFrom.Store(2)
		want(t, "a deletion of what one retains", deleteRecords(c.Client(1), 2).ErrorCode, kerr.RequestTimedOut.Code)
		second.retainFrom.Store(2)
		want(t, "a deletion of what neither retains", deleteRecords(c.Client(1), 2).LowWatermark, 2)
	})
}
