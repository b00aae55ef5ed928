// Package diskhealth watches the disk that holds a node's logs. It finds out when the disk
// hangs, fails writes or is nearly full, and reports the node as unfit to lead meanwhile.
// It may import settings, errcode, worker and wheel.
package diskhealth

import (
	"context"
	"errors"
	"log/slog"
	"sync"
	"time"

	"github.com/twmb/franz-go/pkg/kerr"

	"github.com/pawlmq/pawl/internal/concurrency/worker"
	"github.com/pawlmq/pawl/internal/settings"
	"github.com/pawlmq/pawl/wheel"
)

// The causes for which a node is unfit to lead.
const (
	causeFull    = "disk full"
	causeFailing = "disk failing"
	causeHung    = "disk hung"
)

// Config holds a Monitor's parts.
type Config struct {
	Context  context.Context // no timer is started once it has ended
	Settings *settings.Set
	Wheel    *wheel.Wheel
	Logger   *slog.Logger
	Workers  *worker.Pool // for calls that may wait on the disk
	SetUnfit func(cause string, unfit bool)
	Space    func() (totalBytes, usableBytes int64, err error)
}

// A Monitor watches one disk.
type Monitor struct {
	hangs    hangWatch
	failures failureWatch
	reserve  reserve
}

// New returns the Monitor of a disk that is taken to be healthy.
func New(cfg Config) *Monitor {
	return &Monitor{hangWatch{Config: &cfg, hung: make(chan struct{})}, failureWatch{Config: &cfg}, reserve{Config: &cfg}}
}

// Close stops the timers. It comes after the end of the Context.
func (m *Monitor) Close() {
	m.hangs.timer.Stop()
	m.failures.timer.Stop()
	m.reserve.timer.Stop()
}

// Write runs an append of so many bytes if the reserve allows it, and watches how the disk takes it.
func (m *Monitor) Write(bytes int, fromProducer bool, appendToLog func() error) error {
	defer m.Begin().End()
	if err := m.reserve.admit(bytes, fromProducer); err != nil {
		return err
	}
	err := appendToLog()
	if err != nil && errors.Is(err, kerr.KafkaStorageError) {
		m.WriteFailed()
	}
	return err
}

// WriteFailed notes that the disk refused an append, at once or when it was synced.
func (m *Monitor) WriteFailed() {
	if m.failures.Context.Err() == nil {
		m.reserve.allowance.Store(0) // something else may have filled the disk
		m.failures.note()
	}
}

// failureMemory is how long a failed append keeps the node from leading.
const failureMemory = 30 * time.Second

// A failureWatch keeps the node unfit while its appends fail.
type failureWatch struct {
	*Config
	timer wheel.Timer

	mu    sync.Mutex
	until time.Time
}

func (w *failureWatch) note() {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.until = time.Now().Add(failureMemory)
	w.Wheel.Start(&w.timer, failureMemory, w)
	w.SetUnfit(causeFailing, true)
}

// Expire forgets the failures, unless another has just happened.
func (w *failureWatch) Expire() {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.SetUnfit(causeFailing, time.Now().Before(w.until))
}
