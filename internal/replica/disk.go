package replica

import (
	"github.com/pawlmq/pawl/internal/concurrency/worker"
	"github.com/pawlmq/pawl/internal/storage/groupcommit"
)

// startDisk makes the workers for jobs that wait on the disk, and the group commit that uses them.
func (m *Manager) startDisk() {
	m.disk = worker.NewPool(groupcommit.MaxParallelSyncs)
	m.commits = groupcommit.New(groupcommit.Config{
		Logs: m.Logs, Workers: m.disk, Observe: m.ObserveSync, OnlyObserveShared: !m.Settings.Broker().Fsync,
		Watch: func() groupcommit.Operation { return m.hangs.begin() },
	})
}

// End makes a diskOperation a groupcommit.Operation.
func (o diskOperation) End() { o.end() }

// together overlaps jobs that wait on the disk, which commits fsyncs in groups.
func together[T any](items []T, job func(T)) { worker.Each(items, groupcommit.MaxParallelSyncs, job) }
