package group

import (
	"log/slog"
	"time"

	"github.com/google/uuid"

	"github.com/pawlmq/pawl/internal/coordinator"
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
	AppendMarker(replica.Marker) error
	WhenDurable(func(error))
	Later(func())
	Start(*coordinator.Timer, time.Duration, wheel.Task)
	Stop(*coordinator.Timer)
	Log(level slog.Level, message string, args ...any)

	limits() *settings.Groups
	// reportOffsetBytes says how much memory this machine's offsets now take, and
	// returns how much those of all the node's machines do.
	reportOffsetBytes(bytes int) (nodeBytes int)
	// topicID returns uuid.Nil if there is no such topic.
	topicID(name string) uuid.UUID
	// unique returns a text that it has never returned before.
	unique() string
}

// A machine is the groups of one partition of the offsets topic.
//
// Offsets change only by replaying a batch that was just appended, so they are
// always what the log says. Membership is stored when a generation becomes
// stable or empty, and when a member leaves; the other steps are lost in a crash,
// and done again.
type machine struct {
	host   host
	groups map[string]*group
	// inTxn has, for each producer, the groups in which it has pending offsets.
	inTxn map[int64]map[*group]struct{}
	// replayed counts offset records, to tell which of two came later.
	replayed    int64
	memberBytes int
	offsetBytes int

	sweep    coordinator.Timer
	sweeping bool
}

func newMachine(h host) *machine {
	return &machine{host: h, groups: map[string]*group{}, inTxn: map[int64]map[*group]struct{}{}}
}

// ensure returns the group, which it creates if need be.
func (m *machine) ensure(id string) *group {
	g := m.groups[id]
	if g == nil {
		g = &group{id: id, membership: newClassic(m, id), offsets: offsetTable{}, pending: map[int64]offsetTable{}}
		m.groups[id] = g
	}
	return g
}

// admitGroup returns an error if a client may not create the group.
func (m *machine) admitGroup(id string) error {
	switch {
	case len(id) > maxNameBytes:
		return errLongGroupID
	case len(m.groups) >= m.host.limits().MaxPerPartition:
		return errManyGroups
	}
	return nil
}

// Resume implements coordinator.Machine.
func (m *machine) Resume() {
	m.host.reportOffsetBytes(m.offsetBytes)
	for _, g := range coordinator.InKeyOrder(m.groups) {
		g.membership.resume()
	}
	// A topic may have been deleted while the partition was not loaded.
	m.dropOffsets(m.orphaned)
	m.armSweepWithin(firstSweep)
}

// Unload implements coordinator.Machine.
func (m *machine) Unload(err error) {
	m.host.reportOffsetBytes(0)
	m.host.Stop(&m.sweep)
	for _, g := range coordinator.InKeyOrder(m.groups) {
		g.membership.unload(err)
	}
}

func (m *machine) describe(id string) (Description, error) {
	g := m.groups[id]
	if g == nil {
		return Description{ID: id, State: Dead}, errNoGroup
	}
	return g.membership.describe(), nil
}

// list leaves out the protocols and the members.
func (m *machine) list() (all []Description) {
	for _, g := range coordinator.InKeyOrder(m.groups) {
		all = append(all, g.membership.summary())
	}
	return all
}

func (m *machine) deleteGroup(id string) error {
	g := m.groups[id]
	if g == nil {
		return errNoGroup
	}
	if err := g.membership.prepareToDelete(); err != nil {
		return err
	}
	return m.erase(append(g.offsetKeys(func(partition, offsetRecord) bool { return true }), groupKey(id)))
}
