package commitlog

import (
	"errors"
	"sync"
	"sync/atomic"
	"time"
)

const (
	// Work on many logs overlaps their fsyncs, on up to this many goroutines.
	maxWorkers    = 16
	logsPerWorker = 32
	// A job counts as hung once it has run through one whole hangTick.
	hangTick = time.Second
	// maxHungJobs bounds the threads that are lost when a whole disk hangs.
	maxHungJobs = 64
)

var errHung = errors.New("its files do not answer")

func workersFor(logs int) int { return min(logs, 1+logs/logsPerWorker, maxWorkers) }

// A jobRunner runs a job for each of many logs. It stops waiting for a job that hangs, so that one
// log's files hold up no other log.
type jobRunner struct {
	options *Options
	hung    atomic.Int32   // jobs that only Store.Close still waits for
	running sync.WaitGroup // the workers
}

// A jobBatch is one call of run.
type jobBatch struct {
	runner *jobRunner
	logs   []*durability
	job    func(i int) error
	late   func(i int)

	mu                   sync.Mutex
	changed              sync.Cond
	errs                 []error
	next, pending, ticks int
	began                map[int]int // for each job that is awaited, the tick at which it began
}

// run returns each job's error. That is errHung if the job takes too long, or is skipped because an
// earlier job of its log still hangs. It calls late once such a job has ended or been skipped.
func (r *jobRunner) run(logs []*durability, job func(i int) error, late func(i int)) []error {
	b := &jobBatch{runner: r, logs: logs, job: job, late: late, pending: len(logs), began: map[int]int{}}
	b.errs, b.changed.L = make([]error, len(logs)), &b.mu
	for range workersFor(len(logs)) {
		r.running.Go(b.work)
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	for b.pending > 0 {
		tick := b.ticks
		stop := r.options.AfterFunc(hangTick, b.tick)
		for b.pending > 0 && b.ticks == tick {
			b.changed.Wait()
		}
		stop()
		for i, began := range b.began {
			if b.ticks-began > 1 && r.hung.Load() < maxHungJobs {
				r.hung.Add(1)
				logs[i].hungJobs.Add(1)
				b.finish(i, errHung)
				r.running.Go(b.work) // in place of the worker that hangs
			}
		}
	}
	return b.errs
}

func (b *jobBatch) tick() {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.ticks++
	b.changed.Signal()
}

func (b *jobBatch) finish(i int, err error) {
	delete(b.began, i)
	b.errs[i] = b.logs[i].state.storageError("checkpointing", err)
	b.pending--
	if b.pending == 0 {
		b.changed.Signal()
	}
}

func (b *jobBatch) work() {
	b.mu.Lock()
	for b.next < len(b.logs) {
		i := b.next
		b.next++
		b.began[i] = b.ticks
		b.mu.Unlock()
		err := errHung
		if b.logs[i].hungJobs.Load() == 0 {
			err = b.job(i)
		} else {
			b.late(i)
		}
		b.mu.Lock()
		if _, awaited := b.began[i]; !awaited { // and another worker has taken this one's place
			b.mu.Unlock()
			b.late(i)
			b.logs[i].hungJobs.Add(-1)
			b.runner.hung.Add(-1)
			return
		}
		b.finish(i, err)
	}
	b.mu.Unlock()
}
