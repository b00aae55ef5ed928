package txn

import (
	"log/slog"
	"time"

	"github.com/pawlmq/pawl/internal/coordinator"
	"github.com/pawlmq/pawl/internal/replica"
	"github.com/pawlmq/pawl/internal/settings"
	"github.com/pawlmq/pawl/internal/storage/batch"
	"github.com/pawlmq/pawl/wheel"
)

// A host is a machine's only way to the world: a shard, or a test's stand-in.
// coordinator.Shard describes the first group of methods.
type host interface {
	Now() int64
	Age(stamp int64) int64
	Append(batch.Batch, *replica.TxnGuard) error
	Start(*coordinator.Timer, time.Duration, wheel.Task)
	Stop(*coordinator.Timer)

	limits() *settings.Transactions
	// deliver writes a marker, but only once all that has been appended is
	// durable. Later, unless the machine is unloaded, it calls then with each
	// partition's result.
	deliver(marker replica.Marker, to []Partition, then func([]error))
	// release wakes the requests that wait for an ending.
	release(*ending)
	log(level slog.Level, message string, args ...any)
}

// A machine is the transactional ids of one partition of the state topic. Each
// change is appended before it is made, so memory is always what the log says.
type machine struct {
	host    host
	entries map[string]*entry
	spareID int64 // a producer id that nobody has had, or none
}

// An entry is one transactional id.
type entry struct {
	stored
	id      string
	machine *machine
	ending  *ending // while its state is prepareCommit or prepareAbort
	// timer is for whatever the state awaits: an open transaction's timeout, the
	// next try at an ending, or an idle id's expiry.
	timer coordinator.Timer
}

const (
	// appendRetry is how long a timer waits when the log refused its record.
	appendRetry = time.Second
	// clockRecheck is how often an idle id is looked at while its age is not certain.
	clockRecheck = 10 * time.Minute
)

func newMachine(h host) *machine {
	return &machine{host: h, entries: map[string]*entry{}, spareID: none}
}

func (m *machine) ensure(id string) *entry {
	e := m.entries[id]
	if e == nil {
		e = &entry{id: id, machine: m}
		m.entries[id] = e
	}
	return e
}

// Resume implements coordinator.Machine.
func (m *machine) Resume() {
	for _, e := range coordinator.InKeyOrder(m.entries) {
		e.proceed()
	}
}

// Unload implements coordinator.Machine.
func (m *machine) Unload(error) {
	for _, e := range m.entries {
		m.host.Stop(&e.timer)
		e.dropEnding()
	}
}

// takeID uses up the spare producer id.
func (m *machine) takeID() (int64, error) {
	id := m.spareID
	if id == none {
		return none, errNoSpare
	}
	m.spareID = none
	return id, nil
}

// store moves id to the state s, or changes nothing.
func (m *machine) store(id string, s stored) error {
	s.updatedAt = m.host.Now()
	if err := m.host.Append(record(id, s.encode(), s.updatedAt), nil); err != nil {
		return err
	}
	e := m.ensure(id)
	e.stored = s
	e.dropEnding()
	e.proceed()
	return nil
}

// proceed starts what the stored state calls for. A restart needs nothing else.
func (e *entry) proceed() {
	h := e.machine.host
	switch e.state {
	case ongoing:
		h.Start(&e.timer, e.left(e.startedAt, time.Duration(e.timeoutMs)*time.Millisecond), e)
	case prepareCommit, prepareAbort:
		h.Stop(&e.timer)
		e.ending = &ending{unmarked: e.partitions}
		e.sendMarkers()
	default:
		e.awaitExpiry()
	}
}

// left returns what remains of a period that began at a stamp. A clock that was set
// back does not lengthen it. If it is over only by time that the node did not see pass,
// that time does not count.
func (e *entry) left(since int64, period time.Duration) time.Duration {
	h := e.machine.host
	passedMs := h.Age(since)
	if seemingMs := h.Now() - since; seemingMs < period.Milliseconds() {
		passedMs = max(passedMs, seemingMs)
	}
	return period - time.Duration(min(max(passedMs, 0), period.Milliseconds()))*time.Millisecond
}

// awaitExpiry times an idle id.
func (e *entry) awaitExpiry() {
	h := e.machine.host
	now, period := h.Now(), h.limits().IDExpiration
	e.updatedAt = min(e.updatedAt, now) // a stamp that is too late must not keep the id for ever
	left := e.left(e.updatedAt, period)
	if h.Age(e.updatedAt) < now-e.updatedAt {
		left = min(left, clockRecheck) // it may age at a stroke, when the clock is believed
	}
	h.Start(&e.timer, left, e)
}

// Expire implements wheel.Task.
func (e *entry) Expire() {
	m := e.machine
	var err error
	switch e.state {
	case prepareCommit, prepareAbort:
		e.sendMarkers()
	case ongoing:
		if err = e.fence(e.Epoch); err == nil {
			m.host.log(slog.LevelInfo, "a transaction timed out", "transactional_id", e.id, "timeout_ms", e.timeoutMs)
		}
	default:
		if e.left(e.updatedAt, m.host.limits().IDExpiration) > 0 {
			e.awaitExpiry()
		} else if err = m.host.Append(record(e.id, nil, m.host.Now()), nil); err == nil {
			delete(m.entries, e.id)
		}
	}
	if err != nil {
		m.host.Start(&e.timer, appendRetry, e)
	}
}

func (e *entry) summary() Description {
	return Description{TransactionalID: e.id, Identity: e.Identity, State: e.state, TimeoutMs: e.timeoutMs, StartedAt: e.startedAt}
}

func (m *machine) describe(id string) (Description, error) {
	e := m.entries[id]
	if e == nil {
		return Description{}, errNotFound
	}
	d, owed := e.summary(), e.partitions
	if e.ending != nil {
		owed = e.ending.unmarked
	}
	d.Topics = byTopic(owed)
	return d, nil
}

// list leaves out the partitions.
func (m *machine) list() (all []Description) {
	for _, e := range m.entries {
		all = append(all, e.summary())
	}
	return all
}
