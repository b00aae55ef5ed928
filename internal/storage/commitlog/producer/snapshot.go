package producer

import (
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/pawlmq/pawl/internal/storage/commitlog/fileformat"
)

// fewProducers is how many a checkpoint simply records again, rather than their changes.
const fewProducers = 16

// changes knows which producers the checkpoint file has yet to get, so that a checkpoint costs what
// has changed and not what there is. With the zero value, the next snapshot has all the producers.
//
// A snapshot may never reach the file, or a later one may overtake it. So every snapshot repeats a
// change, until a snapshot that has the change is known to be saved.
type changes struct {
	tracking bool
	// since is the log's version at the snapshot that began the tracking, and taken at the latest one.
	since, taken int64
	// after has, for each producer that was changed or removed, the last snapshot that lacks the change.
	after map[int64]int64
	// budgetBytes is how much more may be appended to the log's state in the file. It starts at the
	// size of the last whole state, which bounds what a start has to read.
	budgetBytes int
}

// note records a change to one of that many producers.
func (c *changes) note(id int64, producers int) {
	switch {
	case !c.tracking:
	case producers <= fewProducers || len(c.after) > producers/2:
		*c = changes{}
	case c.after == nil:
		c.after = map[int64]int64{id: c.taken}
	default:
		c.after[id] = c.taken
	}
}

func (c *changes) dropSaved(savedVersion int64) {
	var unsaved map[int64]int64 // a new map, since an old one never shrinks
	for id, after := range c.after {
		if after >= savedVersion {
			if unsaved == nil {
				unsaved = map[int64]int64{}
			}
			unsaved[id] = after
		}
	}
	c.after = unsaved
}

// suffice notes the snapshot of a version, and reports whether it may have only the changes.
func (c *changes) suffice(version, savedVersion int64) bool {
	if !c.tracking {
		*c = changes{tracking: true, since: version, taken: version}
		return false
	}
	c.taken = version
	c.dropSaved(savedVersion)
	return c.since <= savedVersion && c.budgetBytes > 0
}

// Shrink gives back the memory that an idle log does not need.
func (ps *State) Shrink(savedVersion int64) {
	if len(ps.undo.entries) == 0 {
		ps.undo.entries = nil
	}
	ps.changes.dropSaved(savedVersion)
}

// A Snapshot is the producers at one moment. It can be encoded while the State goes on changing.
type Snapshot struct {
	// Whole is false if it has only the producers that changed since the last saved snapshot.
	Whole   bool
	state   State
	removed []int64
}

// BeginSnapshot takes a Snapshot of one version of the log. EndSnapshot must come before the next.
func (ps *State) BeginSnapshot(version, savedVersion int64) *Snapshot {
	ps.shared = true
	s := &Snapshot{Whole: !ps.changes.suffice(version, savedVersion) || len(ps.byID) <= fewProducers}
	s.state = State{wroteTo: ps.wroteTo, undo: ps.undo}
	s.state.undo.entries = slices.Clone(ps.undo.entries)
	if s.Whole {
		s.state.byID = maps.Clone(ps.byID)
		return s
	}
	s.state.byID = map[int64]*entry{}
	for id := range ps.changes.after {
		if p := ps.byID[id]; p != nil {
			s.state.byID[id] = p
		} else {
			s.removed = append(s.removed, id)
		}
	}
	return s
}

// EndSnapshot is given the size of the checkpoint record that s went into.
func (ps *State) EndSnapshot(s *Snapshot, recordBytes int) {
	ps.shared = false
	if s.Whole {
		ps.changes.budgetBytes = recordBytes
	} else {
		ps.changes.budgetBytes -= recordBytes
	}
}

// Encode writes the sections of a checkpoint record from the removed producers on.
func (s *Snapshot) Encode(c *fileformat.Codec) {
	fileformat.List(c, &s.removed, func(id *int64) { fileformat.Ints(c, id) })
	s.state.code(c)
}

// Decode applies what Snapshot.Encode wrote. A checkpoint of version 2 lists no removed producers.
func (ps *State) Decode(c *fileformat.Codec, listsRemoved bool) {
	if listsRemoved {
		var removed []int64
		fileformat.List(c, &removed, func(id *int64) { fileformat.Ints(c, id) })
		for _, id := range removed {
			ps.remove(id)
		}
	}
	ps.code(c)
	ps.oldestSeen = unknown
}

// TrackChanges follows the last Decode. It lets later snapshots add that much to the decoded state.
func (ps *State) TrackChanges(budgetBytes int) {
	ps.changes = changes{tracking: true, budgetBytes: budgetBytes}
}

// Consistent reports whether each open transaction can be found among the unstable ones.
func (ps *State) Consistent() bool {
	for _, p := range ps.byID {
		if p.txnStart != unknown && ps.findUnstable(p.txnStart) == len(ps.unstable) {
			return false
		}
	}
	return true
}

// CodeUnstable encodes or decodes the unstable transactions.
func (ps *State) CodeUnstable(c *fileformat.Codec) {
	fileformat.List(c, &ps.unstable, func(t *transaction) {
		fileformat.Ints(c, &t.first.Offset, &t.first.Bytes, &t.markerOffset)
	})
}

// code encodes or decodes the entries and the undo log. Decoded entries are added to the others.
func (ps *State) code(c *fileformat.Codec) {
	ps.codeEntries(c)
	fileformat.Ints(c, &ps.wroteTo, &ps.undo.from, &ps.undo.next)
	fileformat.List(c, &ps.undo.entries, func(e *undoEntry) {
		fileformat.Ints(c, &e.id, &e.offset, &e.txnBytes)
		e.before.code(c)
	})
}

func (ps *State) codeEntries(c *fileformat.Codec) {
	ids := slices.Collect(maps.Keys(ps.byID))
	fileformat.List(c, &ids, func(id *int64) {
		fileformat.Ints(c, id)
		if c.Decoding {
			ps.add(*id)
		}
		ps.byID[*id].code(c)
	})
}

func (p *entry) code(c *fileformat.Codec) {
	fileformat.Ints(c, &p.epoch)
	fileformat.Ints(c, &p.coordinatorEpoch)
	fileformat.Ints(c, &p.lastTimestamp, &p.txnStart, &p.wroteTo, &p.seenAt)
	fileformat.Ints(c, &p.count)
	c.Require(0 <= p.count && p.count <= recentBatches)
	for i := int8(0); i < p.count && !c.Failed; i++ {
		b := &p.recent[i]
		fileformat.Ints(c, &b.lastOffset, &b.timestamp)
		fileformat.Ints(c, &b.lastSequence, &b.offsetDelta)
	}
}

// exportVersion is the version of what Export returns.
const exportVersion = 1

// Export encodes what is known of the producers from the batches before offset, for a replica that
// copies the log only from there on.
func (ps *State) Export(offset int64) []byte {
	exported := State{byID: map[int64]*entry{}}
	for id, p := range ps.byID {
		old := new(*p)
		if p.wroteTo > offset {
			old = p.before(offset)
		}
		// The replica has none of an open transaction's earlier records, and must not wait for its
		// marker. Each node goes by its own clock, so expiry starts again there.
		old.txnStart, old.seenAt = unknown, unknown
		if old.wroteTo > 0 {
			exported.byID[id] = old
		}
	}
	var c fileformat.Codec
	fileformat.Ints(&c, new(exportVersion))
	exported.codeEntries(&c)
	return c.Data
}

// Import decodes the result of Export(start).
func Import(data []byte, start int64) (ps State, err error) {
	c, version := fileformat.Codec{Data: data, Decoding: true}, 0
	fileformat.Ints(&c, &version)
	if version != exportVersion {
		return ps, fmt.Errorf("the leader's producers have the %w %d", fileformat.ErrVersion, version)
	}
	ps.codeEntries(&c)
	for _, p := range ps.byID {
		c.Require(p.txnStart == unknown && p.wroteTo <= start)
		ps.wroteTo = max(ps.wroteTo, p.wroteTo)
	}
	if c.Failed || len(c.Data) > 0 {
		return ps, errors.New("the leader's producers are malformed")
	}
	ps.oldestSeen = unknown
	return ps, nil
}
