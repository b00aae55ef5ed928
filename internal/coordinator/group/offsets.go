package group

import (
	"cmp"
	"maps"
	"slices"

	"github.com/google/uuid"

	"github.com/pawlmq/pawl/internal/invariant"
	"github.com/pawlmq/pawl/internal/replica"
	"github.com/pawlmq/pawl/internal/storage/batch"
)

type partition struct {
	topic string
	index int32
}

func comparePartitions(a, b partition) int {
	return cmp.Or(cmp.Compare(a.topic, b.topic), cmp.Compare(a.index, b.index))
}

// offsetRecord is the value of one offset record.
type offsetRecord struct {
	offset      int64
	leaderEpoch int32
	metadata    string
	topicID     uuid.UUID // Nil if the record's version has none
	committedAt int64
	expiresAt   int64 // noTimestamp unless the client chose
	order       int64 // the machine's count of records, when it was replayed
}

type offsetTable map[partition]offsetRecord

func (g *group) hasOffsets() bool { return len(g.offsets) > 0 || len(g.pending) > 0 }

func (g *group) isPending(p partition) bool {
	for _, table := range g.pending {
		if _, ok := table[p]; ok {
			return true
		}
	}
	return false
}

// offsetKeys returns the record keys of the chosen offsets, pending or not. A tombstone
// removes a partition's committed and pending offsets, so its key is returned only if all are chosen.
func (g *group) offsetKeys(chosen func(partition, offsetRecord) bool) (keys [][]byte) {
	var partitions []partition
	spared := map[partition]bool{}
	for _, table := range append(slices.Collect(maps.Values(g.pending)), g.offsets) {
		for p, s := range table {
			if chosen(p, s) {
				partitions = append(partitions, p)
			} else if len(g.pending) > 0 {
				spared[p] = true
			}
		}
	}
	slices.SortFunc(partitions, comparePartitions)
	for _, p := range slices.Compact(partitions) {
		if !spared[p] {
			keys = append(keys, offsetKey(g.id, p))
		}
	}
	return keys
}

func (m *machine) applyOffset(id string, p partition, producerID int64, s offsetRecord) {
	g := m.ensure(id)
	if producerID == noProducer {
		m.setOffset(g.offsets, p, s)
		return
	}
	if g.pending[producerID] == nil {
		g.pending[producerID] = offsetTable{}
	}
	if m.inTxn[producerID] == nil {
		m.inTxn[producerID] = map[*group]struct{}{}
	}
	m.setOffset(g.pending[producerID], p, s)
	m.inTxn[producerID][g] = struct{}{}
}

// applyTombstone removes pending offsets too, as compaction will.
func (m *machine) applyTombstone(id string, p partition) {
	g := m.groups[id]
	if g == nil {
		return
	}
	m.removeOffset(g.offsets, p)
	for producerID, table := range g.pending {
		m.removeOffset(table, p)
		if len(table) == 0 {
			delete(g.pending, producerID)
			delete(m.inTxn[producerID], g)
		}
	}
}

// applyMarker lets the later record win, not the later marker, as compaction will.
func (m *machine) applyMarker(producerID int64, commit bool) {
	for g := range m.inTxn[producerID] {
		invariant.Check(m.groups[g.id] == g, "a group with pending offsets is never removed")
		for p, s := range g.pending[producerID] {
			if commit && s.order > g.offsets[p].order {
				m.setOffset(g.offsets, p, s)
			}
			m.removeOffset(g.pending[producerID], p)
		}
		delete(g.pending, producerID)
	}
	delete(m.inTxn, producerID)
}

func (m *machine) endTxn(marker replica.Marker) error {
	err := m.host.AppendMarker(marker)
	if err == nil {
		m.applyMarker(marker.ProducerID, marker.Commit)
		m.host.reportOffsetBytes(m.offsetBytes)
	}
	return err
}

func (m *machine) admitCommit(c *Commit) error {
	switch g := m.groups[c.Group]; {
	case g != nil:
		return g.membership.admitCommit(c.Caller, c.Txn != nil)
	case c.Generation < 0:
		return m.admitGroup(c.Group)
	case c.ReportMissing:
		return errNoGroup
	}
	return errGeneration
}

// usualOffsetBytes is enough for the key and the value of most offsets.
const usualOffsetBytes = 128

// commit writes one batch, so that a crash keeps all of it or none. Its error is
// for the offsets that have none of their own.
func (m *machine) commit(c *Commit) error {
	if err := m.admitCommit(c); err != nil {
		return err
	}
	builder, now, limit := batch.NewBuilder(), m.host.Now(), m.host.limits().MaxOffsetMetadata
	var guard *replica.TxnGuard
	if c.Txn != nil {
		builder.Transactional, builder.BaseSequence = true, 0
		builder.ProducerID, builder.ProducerEpoch, guard = c.Txn.ProducerID, c.Txn.ProducerEpoch, c.Txn.Guard
	}
	builder.Grow(len(c.Offsets), len(c.Offsets)*usualOffsetBytes)
	room, key, value := m.roomFor(c), make([]byte, 0, usualOffsetBytes), make([]byte, 0, usualOffsetBytes)
	for i := range c.Offsets {
		switch o := &c.Offsets[i]; {
		case o.Err != nil:
		case !metadataFits(o.Metadata, limit):
			o.Err = errLongMetadata
		case builder.Size() > maxCommitBytes:
			return errLargeCommit
		case !room.take(partition{o.Topic, o.Partition}, o.Metadata):
			o.Err = errManyOffsets
		default:
			key = appendOffsetKey(key[:0], c.Group, partition{o.Topic, o.Partition})
			value = appendOffsetValue(value[:0], o, now, c.RetentionMs)
			builder.Add(now, key, value)
		}
	}
	if builder.Size() == batch.HeaderSize {
		return nil
	}
	defer m.armSweep()
	return m.write(builder.Build(), guard)
}

func (m *machine) fetch(f *Fetch) {
	g := m.groups[f.Group]
	if g == nil {
		g = &group{}
	}
	if f.All {
		f.Offsets = nil
		for _, p := range slices.SortedFunc(maps.Keys(g.offsets), comparePartitions) {
			if !m.orphaned(p, g.offsets[p]) {
				f.Offsets = append(f.Offsets, Offset{Topic: p.topic, TopicID: m.host.topicID(p.topic), Partition: p.index})
			}
		}
	}
	for i := range f.Offsets {
		o := &f.Offsets[i]
		p := partition{o.Topic, o.Partition}
		o.Offset, o.LeaderEpoch = -1, -1
		switch s, ok := g.offsets[p]; {
		case o.Err != nil:
		case f.RequireStable && g.isPending(p):
			o.Err = errUnstable
		case ok && !m.orphaned(p, s):
			o.Offset, o.LeaderEpoch, o.Metadata = s.offset, s.leaderEpoch, s.metadata
		}
	}
}

func (m *machine) deleteOffsets(id string, offsets []Offset) error {
	g := m.groups[id]
	switch {
	case g == nil:
		return errNoGroup
	case g.membership.mayReadAnything():
		return errHasMembers
	}
	toDelete := map[partition]bool{}
	for i := range offsets {
		switch o := &offsets[i]; {
		case o.Err != nil:
		case g.membership.subscribes(o.Topic):
			o.Err = errSubscribed
		default:
			toDelete[partition{o.Topic, o.Partition}] = true
		}
	}
	return m.erase(g.offsetKeys(func(p partition, _ offsetRecord) bool { return toDelete[p] }))
}
