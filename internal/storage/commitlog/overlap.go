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

	// A job that one whole patience has not seen end is left behind, so that a log whose
	// files hang holds up no other.
	patience = time.Second
	// maxLeftBehind bounds the threads that a whole disk takes when it hangs.
	maxLeftBehind = 64
)

var errHung = errors.New("its files do not answer")

// overlap runs a job for each of n logs, and returns their errors.
func overlap(n int, job func(i int) error) []error {
	errs, workers := make([]error, n), workersFor(n)
	var group sync.WaitGroup
	for first := range workers {
		group.Go(func() {
			for i := first; i < n; i += workers {
				errs[i] = job(i)
			}
		})
	}
	group.Wait()
	return errs
}

func workersFor(logs int) int { return min(logs, 1+logs/logsPerWorker, maxWorkers) }

// leftBehind counts a store's jobs that nobody waits for any more. Close does.
type leftBehind struct {
	count   atomic.Int32
	running sync.WaitGroup
}

// A fanOut runs a job for each of some logs, and does not wait for those that hang.
type fanOut struct {
	store *Store
	logs  []*Log
	job   func(i int) error
	late  func(i int) // follows a job that was left behind, or skipped for an earlier one

	mu      sync.Mutex
	changed sync.Cond
	errs    []error
	next    int
	pending int
	ticks   int
	began   map[int]int // the tick at which each job that is awaited began
}

// eachUnlessHung is overlap, but gives errHung for a log whose job takes too long, or whose
// earlier job has yet to end. It calls late once such a job has ended or been skipped.
func (s *Store) eachUnlessHung(logs []*Log, job func(i int) error, late func(i int)) []error {
	f := &fanOut{store: s, logs: logs, job: job, late: late, errs: make([]error, len(logs)), pending: len(logs), began: map[int]int{}}
	f.changed.L = &f.mu
	for range workersFor(len(logs)) {
		s.leftBehind.running.Go(f.work)
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	for f.pending > 0 {
		tick := f.ticks
		stop := s.options.AfterFunc(patience, f.tick)
		for f.pending > 0 && f.ticks == tick {
			f.changed.Wait()
		}
		stop()
		f.leaveBehind()
	}
	return f.errs
}

func (f *fanOut) tick() {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.ticks++
	f.changed.Signal()
}

// leaveBehind gives up on the jobs that are overdue. The caller holds mu.
func (f *fanOut) leaveBehind() {
	for i, began := range f.began {
		if behind := &f.store.leftBehind; f.ticks-began > 1 && behind.count.Load() < maxLeftBehind {
			behind.count.Add(1)
			f.logs[i].overdue.Add(1)
			f.finish(i, errHung)
			behind.running.Go(f.work)
		}
	}
}

func (f *fanOut) finish(i int, err error) {
	delete(f.began, i)
	f.errs[i] = f.logs[i].storageError("checkpointing", err)
	f.pending--
	if f.pending == 0 {
		f.changed.Signal()
	}
}

func (f *fanOut) work() {
	for i, ok := f.take(); ok; i, ok = f.take() {
		err := errHung
		if f.logs[i].overdue.Load() == 0 {
			err = f.job(i)
		} else {
			f.late(i)
		}
		f.mu.Lock()
		_, awaited := f.began[i]
		if awaited {
			f.finish(i, err)
		}
		f.mu.Unlock()
		if !awaited { // and another worker has taken this one's place
			f.late(i)
			f.logs[i].overdue.Add(-1)
			f.store.leftBehind.count.Add(-1)
			return
		}
	}
}

func (f *fanOut) take() (i int, ok bool) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.next == len(f.logs) {
		return 0, false
	}
	i = f.next
	f.next++
	f.began[i] = f.ticks
	return i, true
}
