package replica

import (
	"math"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/pawlmq/pawl/internal/storage/batch"
)

// An Observer takes part in what happens to one partition. It must be comparable. Its methods are
// called with no lock held.
type Observer interface {
	// HighWatermarkMoved follows each rise of the high watermark, on followers too. It must not block.
	HighWatermarkMoved()
	// Screen may refuse a client's valid batch before it is appended.
	Screen(batch.Batch) error
	// RetainFrom returns the offset at which retention, compaction and DeleteRecords must stop.
	RetainFrom() int64
}

// AddObserver adds o to the partition's observers, unless it is among them.
func (p *Partition) AddObserver(o Observer) {
	l := &p.observers
	l.mu.Lock()
	defer l.mu.Unlock()
	if !slices.Contains(l.all(), o) {
		l.current.Store(new(append(slices.Clip(l.all()), o)))
	}
}

// RemoveObserver removes o, which may still get a call that had already begun.
func (p *Partition) RemoveObserver(o Observer) {
	l := &p.observers
	l.mu.Lock()
	defer l.mu.Unlock()
	l.current.Store(new(slices.DeleteFunc(slices.Clone(l.all()), func(other Observer) bool { return other == o })))
}

// RetainFromMoved says that an Observer retains less than before. No lock may be held.
func (p *Partition) RetainFromMoved() { p.manager.deletes.Notify(p) }

// An observerList is copied on each change, so that a produce reads it without a lock.
type observerList struct {
	mu      sync.Mutex
	current atomic.Pointer[[]Observer]
}

func (l *observerList) all() []Observer {
	if current := l.current.Load(); current != nil {
		return *current
	}
	return nil
}

func (l *observerList) screen(b batch.Batch) error {
	for _, o := range l.all() {
		if err := o.Screen(b); err != nil {
			return err
		}
	}
	return nil
}

func (l *observerList) retainFrom() int64 {
	from := int64(math.MaxInt64)
	for _, o := range l.all() {
		from = min(from, o.RetainFrom())
	}
	return from
}
