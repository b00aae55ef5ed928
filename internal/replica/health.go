package replica

import (
	"errors"
	"sync"
	"time"

	"github.com/twmb/franz-go/pkg/kerr"

	"github.com/pawlmq/pawl/wheel"
)

// A HealthReporter tells the cluster what ails this node, so that leadership moves to
// replicas that can serve. Its methods do not block.
type HealthReporter interface {
	SetUnfit(cause string, unfit bool)
	// SetUnreachable takes the Registration epochs of the leaders that do not answer, by node.
	SetUnreachable(leaders map[int32]int64)
}

// The causes for which this package finds the node unfit to lead.
const (
	causeFull    = "disk full"
	causeFailing = "disk failing"
	causeHung    = "disk hung"
)

// failureMemory is how long a failed append keeps the node from leading.
const failureMemory = 30 * time.Second

// A failureWatch keeps the node unfit while its appends fail.
type failureWatch struct {
	m     *Manager
	timer wheel.Timer

	mu    sync.Mutex
	until time.Time
}

// note takes in the result of an append.
func (w *failureWatch) note(err error) {
	if err == nil || !errors.Is(err, kerr.KafkaStorageError) || w.m.ctx.Err() != nil {
		return
	}
	w.m.reserve.allowance.Store(0) // something else may have filled the disk
	w.mu.Lock()
	defer w.mu.Unlock()
	w.until = time.Now().Add(failureMemory)
	w.m.Wheel.Start(&w.timer, failureMemory, w)
	w.m.Health.SetUnfit(causeFailing, true)
}

// Expire forgets the failures.
func (w *failureWatch) Expire() {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.m.Health.SetUnfit(causeFailing, time.Now().Before(w.until))
}

// write runs an append of so many bytes if the reserve allows it, and watches how the
// disk takes it.
func (m *Manager) write(bytes int, fromProducer bool, appendToLog func() error) error {
	defer m.hangs.begin().end()
	if err := m.reserve.admit(bytes, fromProducer); err != nil {
		return err
	}
	err := appendToLog()
	m.failures.note(err)
	return err
}

// ails reports whether a follower is known to be in trouble, and so not worth a long wait.
func (m *Manager) ails(follower int32) bool {
	registration := m.Cluster.Registration(follower).Epoch
	return len(m.Cluster.Health(follower).Unfit) > 0 || registration != 0 && m.Cluster.Health(m.nodeID).Unreachable[follower] == registration
}
