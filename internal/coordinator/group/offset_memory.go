package group

import (
	"sync/atomic"

	"github.com/pawlmq/pawl/internal/invariant"
)

// offsetOverheadBytes is about what an offset takes in memory, besides its texts.
const offsetOverheadBytes = 160

func offsetBytes(p partition, metadata string) int {
	return offsetOverheadBytes + len(p.topic) + len(metadata)
}

// setOffset is how offsets enter a table, so that they are counted.
func (m *machine) setOffset(table offsetTable, p partition, s offsetRecord) {
	if old, ok := table[p]; ok {
		m.offsetBytes -= offsetBytes(p, old.metadata)
	}
	table[p] = s
	m.offsetBytes += offsetBytes(p, s.metadata)
}

// removeOffset is how offsets leave a table.
func (m *machine) removeOffset(table offsetTable, p partition) {
	if old, ok := table[p]; ok {
		delete(table, p)
		m.offsetBytes -= offsetBytes(p, old.metadata)
		invariant.Check(m.offsetBytes >= 0, "an offset is counted before it is removed")
	}
}

// An offsetRoom checks the offsets of one commit against group.offsets.max.bytes.
// Only offsets that add to what is stored can be refused, so that the groups that
// already exist keep committing.
type offsetRoom struct {
	committed offsetTable
	freeBytes int
	// frozen refuses every offset. A transaction's offsets are held beside those that
	// they are to replace, so there has to be a point at which they too are refused.
	frozen bool
}

func (m *machine) roomFor(c *Commit) offsetRoom {
	limit := m.host.limits().MaxOffsetBytes
	room := offsetRoom{freeBytes: limit - m.host.reportOffsetBytes(m.offsetBytes)}
	room.frozen = c.Txn != nil && room.freeBytes < -limit
	if g := m.groups[c.Group]; g != nil {
		room.committed = g.offsets
	}
	return room
}

// take reports whether the offset may be stored, and if so counts it.
func (r *offsetRoom) take(p partition, metadata string) bool {
	growth := offsetBytes(p, metadata)
	if old, ok := r.committed[p]; ok {
		growth = max(len(metadata)-len(old.metadata), 0)
	}
	if r.frozen || growth > max(r.freeBytes, 0) {
		return false
	}
	r.freeBytes -= growth
	return true
}

// An offsetShare is one machine's part of the memory that a node's offsets take.
type offsetShare struct {
	nodeBytes *atomic.Int64
	ownBytes  int
}

func (s *offsetShare) reportOffsetBytes(bytes int) (nodeBytes int) {
	total := s.nodeBytes.Add(int64(bytes - s.ownBytes))
	s.ownBytes = bytes
	return int(total)
}
