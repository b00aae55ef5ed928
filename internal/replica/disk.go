package replica

import (
	"sync"

	"golang.org/x/sync/errgroup"
)

// maxDiskWorkers bounds the threads and descriptors that wait on the disk. It
// is well above one because a file system commits concurrent fsyncs together.
const maxDiskWorkers = 32

// diskWorkers runs jobs that wait on the disk. Its goroutines last only as long
// as there is work.
type diskWorkers struct {
	mu      sync.Mutex
	queue   []func()
	workers int
	stopped bool
	running sync.WaitGroup
}

func (d *diskWorkers) submit(job func()) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.stopped {
		return
	}
	d.queue = append(d.queue, job)
	if d.workers < maxDiskWorkers {
		d.workers++
		d.running.Go(d.work)
	}
}

func (d *diskWorkers) work() {
	d.mu.Lock()
	defer d.mu.Unlock()
	for len(d.queue) > 0 {
		job := d.queue[0]
		d.queue[0], d.queue = nil, d.queue[1:]
		d.mu.Unlock()
		job()
		d.mu.Lock()
	}
	d.workers--
}

// stop finishes the jobs that were submitted, and drops later ones.
func (d *diskWorkers) stop() {
	d.mu.Lock()
	d.stopped = true
	d.mu.Unlock()
	d.running.Wait()
}

// together overlaps jobs that wait on the disk, which commits fsyncs in groups.
func together[T any](items []T, job func(T)) {
	if len(items) == 0 {
		return
	}
	var group errgroup.Group
	group.SetLimit(maxDiskWorkers - 1)
	for _, item := range items[1:] {
		group.Go(func() error { job(item); return nil })
	}
	job(items[0])
	_ = group.Wait() // each job keeps its own error
}
