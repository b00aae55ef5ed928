package schedule

import (
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"fmt"
	"strconv"

	"github.com/pawlmq/pawl/internal/schedule/index"
	"github.com/pawlmq/pawl/internal/storage/batch"
)

// The broker's own records are in batches of batch.BrokerProducerID. In a
// schedule topic, the first header of each says which kind it is, and its value starts
// with recordVersion. docs/internals/formats.md gives the formats.
const (
	checkpointHeader = "pawl-checkpoint"
	carriedHeader    = "pawl-carried"
	recordVersion    = 1
)

func hashID(text []byte) index.ID {
	if text == nil {
		return index.ID{}
	}
	// Users choose the ids, so it must be hard to make two collide.
	sum := sha256.Sum256(text)
	return index.ID{High: binary.BigEndian.Uint64(sum[:]), Low: binary.BigEndian.Uint64(sum[8:]) | 1}
}

// An entry is a user's record in the schedule topic, or the broker's copy of one.
type entry struct {
	request
	source int64 // where the user's record was appended
	at     int64 // where this one is
	from   int64 // of a copy: where the record that was copied is
}

// A checkpoint says that these source offsets are done, besides those of earlier
// checkpoints, and that every delivery below the target's offset is now listed.
type checkpoint struct {
	targetOffset int64
	done         []index.Span
}

func newOwnBuilder() *batch.Builder {
	builder := batch.NewBuilder()
	builder.ProducerID, builder.ProducerEpoch = batch.BrokerProducerID, 0
	return builder
}

func (c *checkpoint) build(now int64) batch.Batch {
	data, last := index.AppendNumbers(nil, recordVersion, c.targetOffset), int64(0)
	for _, s := range c.done {
		// Most spans of records that fell due out of order hold one offset.
		gap := (s.First - last) << 1
		if s.End == s.First+1 {
			data = index.AppendNumbers(data, gap)
		} else {
			data = index.AppendNumbers(data, gap|1, s.End-s.First)
		}
		last = s.End
	}
	builder := newOwnBuilder()
	builder.Add(now, nil, nil, batch.Header{Key: checkpointHeader, Value: data})
	return builder.Build()
}

func (c *checkpoint) decode(d *index.Decoder, at int64) {
	c.targetOffset = d.Number()
	for last := int64(0); len(d.Data) > 0 && !d.Broken; {
		gap, length := d.Number(), int64(1)
		if gap&1 != 0 {
			length = d.Number()
		}
		s := index.Span{First: last + gap>>1, End: last + gap>>1 + length}
		d.Broken = d.Broken || s.First < last || s.End <= s.First || s.End > at
		c.done, last = append(c.done, s), s.End
	}
}

// addCopy adds a copy of a pending record, to be carried forward.
func addCopy(builder *batch.Builder, r *batch.Record, e *entry, now int64) {
	carried := index.AppendNumbers(nil, recordVersion, e.source, e.due, e.at)
	if e.delay != (delay{}) {
		carried = index.AppendNumbers(carried, e.delay.appendedAt, e.delay.due)
	}
	headers := []batch.Header{{Key: carriedHeader, Value: carried}}
	if e.id != nil {
		headers = append(headers, batch.Header{Key: scheduleID, Value: e.id})
	}
	builder.Add(now, r.Key, r.Value, append(headers, usersHeaders(r, e)...)...)
}

func usersHeaders(r *batch.Record, e *entry) []batch.Header {
	headers := appendUsersHeaders(nil, r)
	if e.at != e.source {
		return headers[1:] // the first marks it as a copy
	}
	return headers
}

// addDelivery adds a record as its target gets it.
func addDelivery(builder *batch.Builder, r *batch.Record, e *entry, now int64) {
	builder.Add(now, r.Key, r.Value, append(usersHeaders(r, e),
		batch.Header{Key: dueHeader, Value: strconv.AppendInt(nil, e.due, 10)},
		batch.Header{Key: sourceHeader, Value: strconv.AppendInt(nil, e.source, 10)})...)
}

// A lineage tells one schedule topic's deliveries from those of an earlier schedule topic of
// the same target, whose offsets it uses again. It stands in their base sequence.
type lineage int32

func lineageOf(scheduleTopicID [16]byte) lineage {
	return lineage(binary.BigEndian.Uint32(scheduleTopicID[12:]) >> 1)
}

// deliveredSources returns the source offsets that a batch of the target delivers.
func deliveredSources(b batch.Batch, of lineage) (sources []int64, err error) {
	if b.ProducerID() != batch.BrokerProducerID || b.BaseSequence() != int32(of) {
		return nil, nil
	}
	if err := b.Verify(); err != nil {
		return nil, err
	}
	for r, err := range b.Records() {
		if err != nil {
			return nil, err
		}
		source := int64(-1)
		for key, value := range r.HeaderFields() {
			if string(key) == sourceHeader {
				source, err = strconv.ParseInt(string(value), 10, 64)
			}
		}
		if source < 0 || err != nil {
			return nil, fmt.Errorf("the delivery at offset %d names no source offset", r.Offset)
		}
		sources = append(sources, source)
	}
	return sources, nil
}

// decodeRecord fills in e from a record of a schedule topic, or returns the checkpoint
// that it is.
func (p *parser) decodeRecord(b batch.Batch, r *batch.Record, e *entry) (c *checkpoint, err error) {
	*e = entry{source: r.Offset, at: r.Offset, from: r.Offset}
	if b.ProducerID() == batch.BrokerProducerID {
		c, err = p.decodeOwn(r, e)
	} else {
		e.request, err = p.parse(r)
	}
	if err != nil {
		return nil, fmt.Errorf("the record at offset %d of the schedule topic: %w", r.Offset, err)
	}
	return c, nil
}

func (p *parser) decodeOwn(r *batch.Record, e *entry) (c *checkpoint, err error) {
	var kind []byte
	var d index.Decoder
	e.sizeBytes = recordOverheadBytes + len(r.Key) + len(r.Value)
	for key, value := range r.HeaderFields() {
		switch {
		case kind == nil:
			kind, d.Data = key, value
		case string(key) == scheduleID:
			e.id = value
		default:
			e.sizeBytes += headerBytes(key, value)
		}
	}
	if version := d.Number(); version != recordVersion {
		return nil, fmt.Errorf("its format is version %d, not %d: it needs a newer Pawl", version, recordVersion)
	}
	switch string(kind) {
	case checkpointHeader:
		c = new(checkpoint)
		c.decode(&d, r.Offset)
	case carriedHeader:
		e.source, e.due, e.from = d.Number(), d.Number(), d.Number()
		if len(d.Data) > 0 {
			e.delay = delay{d.Number(), d.Number()}
			e.due = p.dueAfter(e.delay)
		}
	default:
		return nil, fmt.Errorf("it is of the unknown kind %.64q: it needs a newer Pawl", kind)
	}
	if d.Broken {
		return nil, errors.New("it is malformed")
	}
	return c, nil
}

// each decodes the records of a schedule topic's batch, from an offset on. It gives f
// an entry or a checkpoint, either of which is valid only during the call.
func (p *parser) each(b batch.Batch, from int64, f func(*batch.Record, *entry, *checkpoint)) error {
	if b.Control() {
		return nil
	}
	var current batch.Record // one for all, since it escapes
	var e entry
	for r, err := range b.Records() {
		if err != nil {
			return err
		} else if r.Offset < from {
			continue
		}
		current = r
		c, err := p.decodeRecord(b, &current, &e)
		if err != nil {
			return err
		}
		f(&current, &e, c)
	}
	return nil
}

func (e *entry) row() index.Row { return index.DueRow(e.due, e.source, e.at, e.sizeBytes) }
