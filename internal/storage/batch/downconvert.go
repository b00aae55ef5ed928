package batch

import (
	"fmt"
	"math"
)

// wrapperBytes is how many bytes of messages go into one compressed wrapper. A
// batch is split into several so that a fetch can stop in the middle of it.
const wrapperBytes = 256 << 10

// Downconvert appends to dst the records of whole batches, from fromOffset on,
// as a message set of magic 0 or 1. It appends at most maxBytes, except that the
// first message is appended whatever its size. Records lose their headers, and
// keep their codec unless it is zstd.
//
// Control batches and emptied ones give no messages. If nothing is appended the
// caller must go on to later batches, since an old client cannot step past them.
//
// A batch that cannot be converted ends the set, and is an error only if no
// message comes before it. With an error, dst is returned as it came.
func Downconvert(dst, batches []byte, magic int8, fromOffset int64, maxBytes int) ([]byte, error) {
	d := downconverter{out: dst, start: len(dst), magic: magic, fromOffset: fromOffset, maxBytes: maxBytes}
	for len(batches) > 0 && !d.full {
		converted := len(d.out)
		b, rest, err := Next(batches)
		if err == nil {
			err = d.addBatch(b)
		}
		if err != nil && converted == d.start {
			return dst, fmt.Errorf("converting records from offset %d to magic %d: %w", fromOffset, magic, err)
		}
		if err != nil {
			d.out = d.out[:converted] // the next fetch starts here, and gets the error
			break
		}
		batches = rest
	}
	return d.out, nil
}

type downconverter struct {
	out        []byte
	start      int // of the message set in out
	magic      int8
	fromOffset int64
	maxBytes   int
	full       bool

	inner, compressed []byte // reused from one wrapper to the next
}

func (d *downconverter) room() int { return d.maxBytes - (len(d.out) - d.start) }

func (d *downconverter) sizeOf(r *Record) int {
	return messageOverhead(d.magic) + len(r.Key) + len(r.Value)
}

func (d *downconverter) addBatch(b Batch) error {
	if b.Control() || b.Count() == 0 || b.LastOffset() < d.fromOffset {
		return nil
	}
	// Messages get new checksums, which would hide any damage.
	if err := b.Verify(); err != nil {
		return err
	}
	codec := b.Codec()
	if codec == Zstd {
		codec = zstdReplacement
	}
	var attributes byte
	if d.magic == 1 && b.LogAppendTime() {
		attributes = logAppendTimeFlag
	}
	return b.open(func(c cursor) error {
		for !d.full && c.next() {
			if c.record.Offset < d.fromOffset {
				continue
			}
			if codec != None {
				wrapped, err := d.addWrapper(&c, codec, attributes)
				if err != nil {
					return err
				}
				if wrapped {
					continue
				}
			}
			d.addPlain(&c.record, attributes)
		}
		return c.err
	})
}

func (d *downconverter) addPlain(r *Record, attributes byte) {
	if d.full = d.sizeOf(r) > d.room(); !d.full || len(d.out) == d.start {
		d.out = appendMessage(d.out, d.magic, attributes, r)
	}
}

// addWrapper compresses the current record and some that follow, and leaves c at
// the last of them. If the wrapper does not fit it leaves c alone and returns
// false, since a small message may still fit uncompressed.
func (d *downconverter) addWrapper(c *cursor, codec Codec, attributes byte) (bool, error) {
	// The wrapper nearly always fits if its uncompressed bytes do, with a margin for the codec's
	// framing and for data that the codec enlarges.
	const marginBytes = 256
	limit := min(d.room()-marginBytes, wrapperBytes)
	firstOffset := c.record.Offset
	var last cursor
	wrapper := Record{Timestamp: noTimestamp}
	d.inner = d.inner[:0]
	for ahead := *c; ; {
		last = ahead
		r := ahead.record
		wrapper.Offset, wrapper.Timestamp = r.Offset, max(wrapper.Timestamp, r.Timestamp)
		if d.magic == 1 {
			r.Offset -= firstOffset
		}
		d.inner = appendMessage(d.inner, d.magic, attributes, &r)
		if !ahead.next() || len(d.inner)+d.sizeOf(&ahead.record) > limit {
			break
		}
	}

	out := newCompressor(d.compressed[:0], compression{codec: codec}, math.MaxInt32)
	out.write(d.inner)
	var err error
	if d.compressed, err = out.finish(); err != nil {
		return false, err
	}
	if codec == LZ4 && d.magic == 0 {
		breakLZ4Checksum(d.compressed)
	}
	wrapper.Value = d.compressed
	if size := d.sizeOf(&wrapper); size > d.room() && (len(d.out) > d.start || size > len(d.inner)) {
		return false, nil
	}
	d.out = appendMessage(d.out, d.magic, attributes|byte(codec), &wrapper)
	*c = last
	return true, nil
}
