package commitlog

import (
	"cmp"
	"encoding/binary"
	"errors"

	"github.com/pawlmq/pawl/internal/storage/commitlog/fileformat"
	"github.com/pawlmq/pawl/internal/storage/commitlog/segment"
)

// partVersion starts each part of a recorded state. It is negative, because a state of version 2 has
// only one part, which starts with the log start offset.
const partVersion = -3

// lostState stands for a state that was in a damaged checkpoint file. Like an empty state, it has the
// log rebuilt from its segments. Unlike an empty state, it does not accept that segments are missing.
var lostState = []byte{0}

// code encodes or decodes the sections that every version of a recorded state starts with.
func (s *recordedState) code(c *fileformat.Codec) {
	fileformat.Ints(c, &s.start, &s.end.Offset, &s.end.Bytes, &s.compaction.compactedTo, &s.generation,
		&s.compaction.nextHorizon, &s.highWatermark)
	fileformat.Bool(c, &s.resetting)
	fileformat.List(c, &s.segments, func(item **segment.Segment) {
		if c.Decoding {
			*item = new(segment.Segment)
		}
		(*item).Code(c)
	})
	fileformat.List(c, &s.epochs, func(e *epochStart) {
		fileformat.Ints(c, &e.epoch)
		fileformat.Ints(c, &e.offset)
	})
	s.producers.CodeUnstable(c)
}

// codePart is code for the current version.
func (s *recordedState) codePart(c *fileformat.Codec) {
	version := partVersion
	fileformat.Ints(c, &version)
	c.Require(version == partVersion)
	s.code(c)
	fileformat.Ints(c, &s.compaction.removedTo)
	fileformat.Bool(c, &s.recordsEpochs)
}

func (s *recordedState) decode(data []byte) error {
	c := fileformat.Codec{Data: data, Decoding: true}
	if first, _ := binary.Varint(data); first >= 0 {
		s.code(&c)
		s.producers.Decode(&c, false)
		// Version 2 does not say what compaction removed, here or on the leaders that were copied.
		s.compaction.removedTo = max(s.compaction.compactedTo, s.highWatermark)
	} else {
		wholeBytes := 0
		for len(c.Data) > 0 && !c.Failed {
			s.codePart(&c)
			s.producers.Decode(&c, true)
			wholeBytes = cmp.Or(wholeBytes, len(data)-len(c.Data))
		}
		s.producers.TrackChanges(2*wholeBytes - len(data))
		s.keepsProducers = true
	}
	if c.Failed || len(c.Data) > 0 || !s.consistent() {
		return errors.New("its checkpoint record is malformed")
	}
	return nil
}

// consistent checks what the rest of the package takes for granted.
func (s *recordedState) consistent() bool {
	return s.contiguous() && s.highWatermark <= s.end.Offset && s.producers.Consistent()
}
