package replica

import (
	"sync/atomic"
	"time"

	"github.com/pawlmq/pawl/wheel"
)

// A flushTimer fsyncs a log within flush.ms of an append that was not fsynced.
type flushTimer struct {
	partition *Partition
	armed     atomic.Bool
	timer     wheel.Timer
}

// arm follows a Sync. A checkpoint fsyncs every log, so a longer flush.ms needs no timer.
func (t *flushTimer) arm() {
	m := t.partition.manager
	broker := m.Settings.Broker()
	if broker.Fsync || t.armed.Load() {
		return
	}
	afterMs := t.partition.Settings().FlushMs
	if afterMs <= 2*broker.CheckpointInterval.Milliseconds() && !t.armed.Swap(true) {
		m.Wheel.Start(&t.timer, time.Duration(afterMs)*time.Millisecond, t)
	}
}

// Expire has the log fsynced.
func (t *flushTimer) Expire() {
	p := t.partition
	p.manager.disk.Submit(func() {
		defer p.manager.hangs.begin().end()
		t.armed.Store(false)
		if p.Log() != nil {
			err := p.log.Flush()
			p.noteFailure(err)
			p.reportStorageError("cannot sync", err)
		}
	})
}
