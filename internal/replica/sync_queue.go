package replica

import (
	"runtime"
	"slices"
	"sync"
	"time"

	"github.com/pawlmq/pawl/internal/storage/commitlog"
)

// A syncQueue gathers the partitions that await an fsync, so that the logs can see how
// many there are, and give them one between them.
type syncQueue struct {
	m *Manager

	mu        sync.Mutex
	due       []*Partition
	gathering bool // a round is submitted, or has yet to finish with the disk
}

func (q *syncQueue) add(p *Partition) {
	if !p.log.CanShareSync() {
		q.m.disk.submit(p.syncAlone)
		return
	}
	q.mu.Lock()
	defer q.mu.Unlock()
	q.due = append(q.due, p)
	if !q.gathering {
		q.gathering = true
		q.m.disk.submit(q.round)
	}
}

// round syncs together the logs that can be, and has the rest synced side by side.
func (q *syncQueue) round() {
	runtime.Gosched() // requests that have arrived already get to join
	due := q.take()
	logs := make([]*commitlog.Log, len(due))
	for i, p := range due {
		p.beginRound()
		logs[i] = p.log
	}
	synced := q.m.syncTogether(logs)
	q.passOn()

	var alone *Partition // the last, which this worker keeps
	for i, p := range due {
		if synced[i] {
			p.synced()
			p.endRound()
			continue
		}
		if alone != nil {
			q.m.disk.submit(alone.syncAlone)
		}
		alone = p
	}
	if alone != nil {
		alone.syncAlone()
	}
}

func (q *syncQueue) take() (due []*Partition) {
	q.mu.Lock()
	defer q.mu.Unlock()
	n := min(len(q.due), q.m.Logs.MaxSharers())
	due, q.due = q.due[:n:n], q.due[n:]
	return due
}

// passOn lets the next round begin while this one answers its produces.
func (q *syncQueue) passOn() {
	q.mu.Lock()
	defer q.mu.Unlock()
	if q.gathering = len(q.due) > 0; q.gathering {
		q.m.disk.submit(q.round)
	}
}

func (m *Manager) syncTogether(logs []*commitlog.Log) (synced []bool) {
	defer m.hangs.begin().end()
	began := time.Now()
	if synced = m.Logs.SyncTogether(logs...); m.ObserveSync != nil && slices.Contains(synced, true) {
		m.ObserveSync(time.Since(began))
	}
	return synced
}
