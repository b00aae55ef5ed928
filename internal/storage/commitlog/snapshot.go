package commitlog

import (
	"cmp"
	"encoding/binary"
	"errors"
	"maps"
	"slices"
)

// A codec moves a state to or from a row of varints. One walk serves both ways,
// so that they cannot disagree.
type codec struct {
	data     []byte
	decoding bool
	failed   bool
}

func code[T int | int8 | int16 | int32 | int64](c *codec, fields ...*T) {
	for _, field := range fields {
		if !c.decoding {
			c.data = binary.AppendVarint(c.data, int64(*field))
			continue
		}
		value, n := binary.Varint(c.data)
		*field, c.data = T(value), c.data[max(n, 0):]
		c.require(n > 0 && int64(*field) == value)
	}
}

func (c *codec) require(ok bool) { c.failed = c.failed || !ok }

func (c *codec) flag(field *bool) {
	var n int8
	if *field {
		n = 1
	}
	code(c, &n)
	if c.decoding {
		*field = n != 0
	}
}

// codeList moves a list's length, and then each item.
func codeList[S ~[]T, T any](c *codec, list *S, item func(*T)) {
	n := len(*list)
	code(c, &n)
	if c.decoding {
		*list = nil
	}
	for i := 0; i < n && !c.failed; i++ {
		if c.decoding {
			*list = append(*list, *new(T))
		}
		item(&(*list)[i])
	}
}

// walk moves all but the producers by id and their undo log, which come last.
func (s *state) walk(c *codec) {
	code(c, &s.start, &s.end.Offset, &s.end.Bytes, &s.compactedTo, &s.generation, &s.nextHorizon, &s.highWatermark)
	c.flag(&s.resetting)
	codeList(c, &s.segments, func(item **segment) {
		if c.decoding {
			*item = new(segment)
		}
		(*item).walk(c)
	})
	codeList(c, &s.epochs, func(e *epochStart) {
		code(c, &e.epoch)
		code(c, &e.offset)
	})
	codeList(c, &s.producers.unstable, func(t *transaction) { code(c, &t.first.Offset, &t.first.Bytes, &t.markerOffset) })
}

func (ps *producers) walkByID(c *codec) {
	ids := slices.Collect(maps.Keys(ps.byID))
	codeList(c, &ids, func(id *int64) {
		code(c, id)
		if c.decoding {
			ps.add(*id)
		}
		ps.byID[*id].walk(c)
	})
}

// walk adds to the producers by id, and replaces the rest.
func (ps *producers) walk(c *codec) {
	ps.walkByID(c)
	code(c, &ps.wroteTo, &ps.undo.from, &ps.undo.next)
	codeList(c, &ps.undo.entries, func(e *undoEntry) {
		code(c, &e.id, &e.offset, &e.txnBytes)
		e.before.walk(c)
	})
}

func (s *segment) walk(c *codec) {
	indexed, aborted := s.index.len(), s.aborted.len()
	code(c, &s.base, &s.next, &s.generation, &s.size, &s.maxTimestamp, &s.firstTime, &s.appendedAt,
		&s.indexedAt, &indexed, &s.abortedFrom, &s.abortedTo, &aborted)
	if c.decoding {
		s.index.written, s.aborted.written = indexed, aborted
		c.require(0 <= s.base && s.base <= s.next && min(s.generation, indexed, aborted) >= 0 && max(indexed, aborted) <= s.size)
	}
}

func (p *producer) walk(c *codec) {
	code(c, &p.epoch)
	code(c, &p.coordinatorEpoch)
	code(c, &p.lastTimestamp, &p.txnStart, &p.wroteTo, &p.seenAt)
	code(c, &p.count)
	c.require(0 <= p.count && p.count <= recentBatches)
	if c.failed {
		return
	}
	for i := range p.count {
		b := &p.recent[i]
		code(c, &b.lastOffset, &b.timestamp)
		code(c, &b.lastSequence, &b.offsetDelta)
	}
}

// partVersion starts each part of a recorded state. It is negative, since a state of
// version 2 has only one part, which starts with the log start offset.
const partVersion = -3

// encode returns the state as it was when called: whole, or as a part to follow those in the
// journal. The caller holds saving and mu. Producers can run to megabytes, so mu is let go
// while they are encoded.
func (l *Log) encode() (data []byte, whole bool) {
	var c codec
	code(&c, new(partVersion))
	l.walk(&c)
	code(&c, &l.removedTo)
	l.recordsEpochs = l.syncs()
	c.flag(&l.recordsEpochs)
	whole = !l.producers.changes.take(l.version, l.savedVersion) || len(l.producers.byID) <= fewProducers
	lent, removed := l.producers.lend(whole)
	l.mu.Unlock()
	codeList(&c, &removed, func(id *int64) { code(&c, id) })
	lent.walk(&c)
	l.mu.Lock()
	l.producers.lent = false
	l.producers.changes.spend(len(c.data), whole)
	return c.data, whole
}

func (s *state) decode(data []byte) error {
	c := codec{data: data, decoding: true}
	if first, _ := binary.Varint(data); first >= 0 {
		s.decodeVersion2(&c)
	} else {
		s.decodeParts(&c)
	}
	if c.failed || len(c.data) > 0 || !s.consistent() {
		return errors.New("its checkpoint record makes no sense")
	}
	s.producers.oldestSeen = unknown
	return nil
}

func (s *state) decodeParts(c *codec) {
	total, wholeBytes := len(c.data), 0
	for len(c.data) > 0 && !c.failed {
		var version int
		var removed []int64
		code(c, &version)
		c.require(version == partVersion)
		s.walk(c)
		code(c, &s.removedTo)
		c.flag(&s.recordsEpochs)
		codeList(c, &removed, func(id *int64) { code(c, id) })
		for _, id := range removed {
			s.producers.remove(id)
		}
		s.producers.walk(c)
		wholeBytes = cmp.Or(wholeBytes, total-len(c.data))
	}
	s.producers.changes = producerChanges{tracking: true, budgetBytes: 2*wholeBytes - total}
	s.keepsProducers = true
}

func (s *state) decodeVersion2(c *codec) {
	s.walk(c)
	s.producers.walk(c)
	// It does not say what compaction removed, here or on the leaders that it copied.
	s.removedTo = max(s.compactedTo, s.highWatermark)
}

// consistent checks what the rest of the package takes for granted.
func (s *state) consistent() bool {
	if len(s.segments) == 0 || s.active().generation != 0 || s.active().next != s.end.Offset ||
		s.start < s.segments[0].base || s.start > s.end.Offset || s.highWatermark > s.end.Offset {
		return false
	}
	for i, later := range s.segments[1:] {
		if later.base != s.segments[i].next {
			return false
		}
	}
	ps := &s.producers
	for _, p := range ps.byID {
		if p.txnStart != unknown && ps.find(p.txnStart) == len(ps.unstable) {
			return false
		}
	}
	return true
}
