package txn

import (
	"log/slog"
	"slices"
	"time"

	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/pawlmq/pawl/internal/coordinator"
	"github.com/pawlmq/pawl/internal/invariant"
	"github.com/pawlmq/pawl/internal/replica"
	"github.com/pawlmq/pawl/internal/settings"
	"github.com/pawlmq/pawl/internal/storage/batch"
	"github.com/pawlmq/pawl/wheel"
)

// A host gives a machine its time, log and timers: it is a shard, or a test's fake.
// coordinator.Shard describes the first group of methods.
type host interface {
	Now() int64
	Age(stamp int64) int64
	Append(batch.Batch, *replica.TxnGuard) error
	Start(*coordinator.Timer, time.Duration, wheel.Task)
	Stop(*coordinator.Timer)
	Log(level slog.Level, message string, args ...any)

	limits() *settings.Transactions
	// deliver writes a marker, but only once all that has been appended is
	// durable. Later, unless the machine is unloaded, it calls then with each
	// partition's result.
	deliver(marker replica.Marker, to []Partition, then func([]error))
	// release wakes the requests that wait for an ending.
	release(*ending)
}

// A machine is the transactional ids of one partition of the state topic. Each
// change is appended before it is made, so memory is always what the log says.
type machine struct {
	host    host
	entries map[string]*entry
	spareID int64 // a producer id that has never been used, or none
}

// An entry is one transactional id.
type entry struct {
	txnRecord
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
	// clockRecheck is how often an idle id is checked while its age is not certain.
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
		e.actOnState()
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

// validPrevious lists the states from which each state may be entered. A complete state
// follows itself when the transactional id is given a new producer id.
var validPrevious = map[kmsg.TransactionState][]kmsg.TransactionState{
	empty:          {empty, completeCommit, completeAbort},
	ongoing:        {ongoing, empty, completeCommit, completeAbort},
	prepareCommit:  {ongoing},
	prepareAbort:   {ongoing, empty, completeCommit, completeAbort},
	completeCommit: {prepareCommit, completeCommit},
	completeAbort:  {prepareAbort, completeAbort},
}

// store moves id to the state s, or changes nothing.
func (m *machine) store(id string, s txnRecord) error {
	if e := m.entries[id]; e != nil {
		invariant.Check(slices.Contains(validPrevious[s.state], e.state), "a transaction makes only valid state changes")
		invariant.Check(s.ID != e.ID || s.Epoch >= e.Epoch, "a producer id's epoch never goes back")
	}
	s.updatedAt = m.host.Now()
	if err := m.host.Append(record(id, s.encode(), s.updatedAt), nil); err != nil {
		return err
	}
	e := m.ensure(id)
	e.txnRecord = s
	e.dropEnding()
	e.actOnState()
	return nil
}

// actOnState starts the timer or the markers that the stored state calls for. It is all
// that a new coordinator needs to do after loading.
func (e *entry) actOnState() {
	h := e.machine.host
	switch e.state {
	case ongoing:
		h.Start(&e.timer, e.remaining(e.startedAt, time.Duration(e.timeoutMs)*time.Millisecond), e)
	case prepareCommit, prepareAbort:
		h.Stop(&e.timer)
		e.ending = &ending{unmarked: e.partitions}
		e.sendMarkers()
	default:
		e.awaitExpiry()
	}
}

// remaining returns what is left of a period that began at a timestamp. A clock that was
// set back does not lengthen the period, and a jump forward that the node's clock
// does not trust yet cannot end it.
func (e *entry) remaining(since int64, period time.Duration) time.Duration {
	h := e.machine.host
	passedMs := h.Age(since)
	if wallMs := h.Now() - since; wallMs < period.Milliseconds() {
		passedMs = max(passedMs, wallMs)
	}
	return period - time.Duration(min(max(passedMs, 0), period.Milliseconds()))*time.Millisecond
}

// awaitExpiry times an idle id.
func (e *entry) awaitExpiry() {
	h := e.machine.host
	now, period := h.Now(), h.limits().IDExpiration
	e.updatedAt = min(e.updatedAt, now) // a timestamp in the future must not keep the id for ever
	left := e.remaining(e.updatedAt, period)
	if h.Age(e.updatedAt) < now-e.updatedAt {
		left = min(left, clockRecheck) // its age jumps once the node's clock is trusted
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
			m.host.Log(slog.LevelInfo, "a transaction timed out", "transactional_id", e.id, "timeout_ms", e.timeoutMs)
		}
	default:
		if e.remaining(e.updatedAt, m.host.limits().IDExpiration) > 0 {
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
	d, unmarked := e.summary(), e.partitions
	if e.ending != nil {
		unmarked = e.ending.unmarked
	}
	d.Topics = byTopic(unmarked)
	return d, nil
}

// list leaves out the partitions.
func (m *machine) list() (all []Description) {
	for _, e := range m.entries {
		all = append(all, e.summary())
	}
	return all
}
