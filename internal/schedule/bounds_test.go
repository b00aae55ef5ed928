package schedule

import (
	"bytes"
	"testing"

	"github.com/pawlmq/pawl/internal/storage/batch"
)

// putLater schedules one record of zeros, an hour ahead. The model does not know of it.
func (w *world) putLater(codec batch.Codec, valueBytes int, headers ...batch.Header) {
	builder := batch.NewBuilder()
	builder.Codec = codec
	builder.Add(w.now, nil, make([]byte, valueBytes), append(headers, batch.Header{Key: deliverAfter, Value: []byte("1h")})...)
	w.put(scheduleTopicLog, builder.Build())
}

// beginSweep has the leader sweep, whatever that would free.
func (w *world) beginSweep() *engine {
	w.settle(w.now)
	w.faulty = false
	e := w.engines[w.leader]
	e.leader.sweep = &sweep{to: w.logs[scheduleTopicLog].End().Offset, begun: true}
	return e
}

func TestASweepHoldsLittleOfCompressedRecordsAtOnce(t *testing.T) {
	const count, valueBytes = 30, 3000
	w := newWorld(t, 0)
	for range count {
		w.putLater(batch.Zstd, valueBytes)
	}
	w.beginSweep()
	before := w.logs[scheduleTopicLog].End().Bytes
	w.round(w.leader, 0)
	if copied := w.logs[scheduleTopicLog].End().Bytes - before; copied < valueBytes || copied > 2*valueBytes {
		t.Errorf("one step has copied %d bytes", copied)
	}
	w.settle(w.now)
	if start, pending := w.logs[scheduleTopicLog].StartOffset(), w.listed(); start != count || len(pending) != count {
		t.Errorf("the schedule topic starts at %d, with %v pending", start, pending)
	}
}

// A schedule topic's segments follow its target's max.message.bytes, which may be lowered.
func TestARecordThatIsLargerThanASegmentIsCarriedForward(t *testing.T) {
	w := newWorld(t, 0)
	w.putLater(batch.Zstd, 2*int(worldSettings.SegmentBytes))
	w.beginSweep()
	w.settle(w.now)
	if start, pending := w.logs[scheduleTopicLog].StartOffset(), w.listed(); start != 1 || len(pending) != 1 {
		t.Errorf("the schedule topic starts at %d, with %v pending", start, pending)
	}
}

// A rationed partition takes only so many batches, as a disk that fills up does.
type rationed struct {
	partitionRole
	left int
}

func (r *rationed) append(epoch int32, b batch.Batch) error {
	if r.left == 0 {
		return errInjected
	}
	r.left--
	return r.partitionRole.append(epoch, b)
}

func TestASweepThatMeetsAFullDiskGoesOnWhereItStopped(t *testing.T) {
	const count = 20
	w := newWorld(t, 0)
	w.settle(w.now)
	for range count {
		w.putLater(batch.None, 250)
	}
	e := w.beginSweep()
	disk := &rationed{partitionRole: e.scheduleTopic.partitionRole}
	e.scheduleTopic.partitionRole = disk
	for range 2 * count {
		disk.left = 1
		w.round(w.leader, cleanup)
		w.logs[scheduleTopicLog].committed = w.logs[scheduleTopicLog].End()
	}
	if start, end := w.logs[scheduleTopicLog].StartOffset(), w.logs[scheduleTopicLog].End().Offset; start != count || end != 2*count+1 {
		t.Errorf("the schedule topic has the offsets from %d to %d", start, end)
	}
}

func TestTheWindowKeepsNoMoreOfARecordThanItCounts(t *testing.T) {
	for _, name := range []string{dueHeader, sourceHeader, scheduleID, deliverAfter} {
		w := newWorld(t, 0)
		w.putLater(batch.Zstd, 1, batch.Header{Key: name, Value: append(bytes.Repeat([]byte(" "), 3000), "1h"...)})
		w.now += 3_599_000
		w.settle(w.now)
		window := &w.engines[w.leader].leader.window
		first := window.first()
		kept := len(first.record.Value) + len(first.entry.id)
		for key, value := range first.record.HeaderFields() {
			kept += len(key) + len(value)
		}
		if !first.read || int64(kept) > window.sizeBytes {
			t.Errorf("with a long %s, it counts %d bytes and keeps %d", name, window.sizeBytes, kept)
		}
	}
}

func TestLargeRecordsThatAreReplacedAmongSmallOnesDoNotPileUp(t *testing.T) {
	const small, valueBytes = 100, 3000
	w := newWorld(t, 0)
	for range small {
		w.putLater(batch.None, 1)
	}
	// As the estimate has them, which is more than they take.
	const pendingBytes = small*(recordOverheadBytes+1) + 2*valueBytes
	for i := range 40 {
		w.putLater(batch.None, valueBytes, batch.Header{Key: scheduleID, Value: []byte("large")})
		w.settle(w.now)
		if size, err := w.engines[w.leader].scheduleTopicBytes(); err != nil || size > int64(2*pendingBytes) {
			t.Fatalf("after %d replacements the schedule topic has %d bytes (%v)", i, size, err)
		}
		if i%7 == 0 {
			w.must(w.engines[w.leader].close(true))
			w.startEngine(w.leader)
		}
	}
}
