package txn

import (
	"log/slog"
	"time"

	"github.com/pawlmq/pawl/internal/batch"
	"github.com/pawlmq/pawl/internal/coordinator"
	"github.com/pawlmq/pawl/internal/replica"
	"github.com/pawlmq/pawl/internal/settings"
	"github.com/pawlmq/pawl/wheel"
)

// A host is a machine's only way to the world: a shard, or a test's stand-in.
// coordinator.Shard describes the first group of methods.
type host interface {
	Now() int64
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

// appendRetry is how long a timer waits when the log refused its record.
const appendRetry = time.Second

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
	// A clock that was set back does not lengthen the wait.
	await := func(since int64, d time.Duration) {
		h.Start(&e.timer, d-time.Duration(max(h.Now()-since, 0))*time.Millisecond, e)
	}
	switch e.state {
	case ongoing:
		await(e.startedAt, time.Duration(e.timeoutMs)*time.Millisecond)
	case prepareCommit, prepareAbort:
		h.Stop(&e.timer)
		e.ending = &ending{unmarked: e.partitions}
		e.sendMarkers()
	default:
		await(e.updatedAt, h.limits().IDExpiration)
	}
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
		if err = m.host.Append(record(e.id, nil, m.host.Now()), nil); err == nil {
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
