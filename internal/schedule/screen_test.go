package schedule_test

import (
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/twmb/franz-go/pkg/kerr"

	"github.com/pawlmq/pawl/internal/storage/batch"
	"github.com/pawlmq/pawl/internal/storage/vfs"
	"github.com/pawlmq/pawl/internal/testkit/nodetest"
)

// To refuse it would tell the producer that a pending record was never scheduled.
func TestARetryOfTheBatchThatReachedTheLimitIsAcknowledged(t *testing.T) {
	onNode(t, nil, func(t *testing.T, s *single) {
		numbered := func(sequence int32) *batch.Builder {
			return add(&batch.Builder{ProducerID: 7, BaseSequence: sequence}, "a", "deliver-after=1m")
		}
		first := s.send(numbered(0))
		time.Sleep(time.Second)
		if again := s.send(numbered(0)); again.BaseOffset != first.BaseOffset || again.LogAppendTime != first.LogAppendTime {
			t.Errorf("got %+v, and then %+v", first, again)
		}
		s.wantRefusal(numbered(1), kerr.PolicyViolation.Code, "has 1 pending")
		s.after(2*time.Minute, "a")
	}, "schedule.max.pending.records=1")
}

func TestADelayCountsFromTheAppendOfAProduceThatWaitedAtTheLimit(t *testing.T) {
	onNode(t, nil, func(t *testing.T, s *single) {
		s.schedule("a", "deliver-after=1h", "schedule-id=a")
		synctest.Wait()
		var slowed atomic.Bool
		s.node.FS.SetHook(nodetest.WithoutRedo(func(op vfs.Op) error {
			if op.Kind == vfs.OpRead && strings.Contains(op.Path, scheduleTopic) && !slowed.Swap(true) {
				time.Sleep(3 * time.Second)
			}
			return nil
		}))
		s.schedule("", "schedule-cancel=a")
		sent := time.Now()
		s.schedule("b", "deliver-after=5s")
		if waited := time.Since(sent); waited < 2*time.Second {
			t.Fatalf("it has waited only %v for the cancel to be read", waited)
		}
		s.after(5*time.Second - tick)
		s.after(2*tick, "b")
	}, "schedule.max.pending.records=1")
}
