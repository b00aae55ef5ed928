package schedule

import (
	"fmt"
	"testing"

	"github.com/pawlmq/pawl/internal/storage/batch"
)

// putFar appends a user's record that is far from due, or a cancel.
func (w *world) putFar(id string, cancel bool) {
	s := sent{offset: w.logs[scheduleTopicLog].End().Offset, due: w.now + farAhead, at: w.now, producer: -1, id: id, cancel: cancel}
	name := map[bool]string{false: scheduleID, true: CancelHeader}[cancel]
	builder := batch.NewBuilder()
	builder.Add(w.now, nil, nil, batch.Header{Key: deliverAt, Value: fmt.Append(nil, s.due)}, batch.Header{Key: name, Value: []byte(id)})
	w.put(scheduleTopicLog, builder.Build())
	w.sent = append(w.sent, s)
}

// overtakeCopy has a sweep copy the record with the id "a", after what race has
// appended and before any of that is committed.
func overtakeCopy(t *testing.T, race func(*world)) *world {
	w := newWorld(t, 0)
	w.faulty = false
	w.putFar("a", false)
	for range 10 {
		w.putFar("unknown", true)
	}
	l := &w.logs[scheduleTopicLog]
	for l.committed = l.End(); w.round(0, 0).more; {
		continue
	}
	w.round(0, cleanup)
	race(w)
	for i := range 2 * tinySizes.flushRows { // so that a new index has only the disk to remember that by
		w.putFar(fmt.Sprint(i), false)
	}
	before := l.End()
	w.round(0, 0)
	if l.End() == before {
		t.Fatal("nothing was copied")
	}
	return w
}

func (w *world) finishSweep() {
	for l := &w.logs[scheduleTopicLog]; w.engines[0].leader.sweep != nil; w.round(0, 0) {
		l.committed = l.End()
	}
}

// checkRebuilt has a replica with no index take over what is left of the schedule topic.
func (w *world) checkRebuilt() {
	if w.logs[scheduleTopicLog].StartOffset() == 0 {
		w.t.Fatal("the original is still there")
	}
	w.must(w.engines[1].close(false))
	w.leader, w.epoch = 1, 1
	for i := range w.logs {
		w.logs[i].BeginEpoch(w.epoch)
	}
	w.checkAtRest(w.now)
}

func TestARecordThatIsCancelledWhileItIsCopiedStaysCancelled(t *testing.T) {
	w := overtakeCopy(t, func(w *world) { w.putFar("a", true) })
	w.finishSweep()
	w.checkRebuilt()
}

func TestAScheduleTopicKeepsACancelledRecordUntilACheckpointFollowsItsCopy(t *testing.T) {
	w := overtakeCopy(t, func(w *world) {
		w.put(scheduleTopicLog, new(checkpoint).build(w.now))
		w.putFar("a", true)
	})
	w.logs[scheduleTopicLog].committed = w.logs[scheduleTopicLog].End()
	for w.round(1, counting).more {
		continue
	}
	if e := w.engines[1]; e.pending.Has(0) || e.neededFrom() != 0 {
		t.Errorf("it may be deleted up to %d; pending: %t", e.neededFrom(), e.pending.Has(0))
	}
}

func TestAStaleCopyDoesNotHideItsReplacementFromACancel(t *testing.T) {
	w := overtakeCopy(t, func(w *world) { w.putFar("a", false) })
	w.finishSweep()
	w.putFar("a", true)
	w.checkRebuilt()
}
