package compare

import (
	"encoding/binary"
	"hash/crc32"

	"github.com/twmb/franz-go/pkg/kmsg"
)

type oddDraft struct {
	name   string
	change func(w *world, b *draft)
}

// oddUnlessRecompressed are batches that Kafka stores as they are, but that make it throw an exception if it
// must encode them again.
var oddUnlessRecompressed = []oddDraft{
	{"producer without epoch", func(_ *world, b *draft) { b.ProducerID, b.ProducerEpoch, b.FirstSequence = firstProducerID, -1, 0 }},
	{"negative timestamp", func(_ *world, b *draft) { b.ProducerID, b.records[0].TimestampDelta64 = -1, -5-b.FirstTimestamp }},
}

// oddDrafts change a batch before it gets its checksum. Not all make it invalid.
var oddDrafts = []oddDraft{
	{"base offset not 0", func(w *world, b *draft) { b.FirstOffset = oneOf[int64](w, 1, 100, -1) }},
	{"count too high", func(_ *world, b *draft) { b.NumRecords++; b.LastOffsetDelta++ }},
	{"count too low", func(_ *world, b *draft) { b.records = append(b.records, kmsg.Record{OffsetDelta: b.NumRecords}) }},
	{"count against last offset", func(w *world, b *draft) { b.LastOffsetDelta += oneOf[int32](w, 1, -1, 50) }},
	{"negative count", func(_ *world, b *draft) { b.NumRecords = -1 }},
	{"no records", func(w *world, b *draft) { b.records, b.NumRecords, b.LastOffsetDelta = nil, 0, oneOf[int32](w, 0, -1) }},
	{"wrong max timestamp", func(w *world, b *draft) { b.MaxTimestamp = oneOf(w, -1, 5, w.timestamp()) }},
	{"log append time", func(_ *world, b *draft) {
		// Kafka then checks only the header's timestamp, so give every record that timestamp.
		b.Attributes, b.FirstTimestamp = b.Attributes|logAppendTimeBit, b.MaxTimestamp
		for i := range b.records {
			b.records[i].TimestampDelta64 = 0
		}
	}},
	{"transactional", func(_ *world, b *draft) { b.Attributes |= transactionalBit }},
	{"control", func(_ *world, b *draft) { b.Attributes |= controlBit }},
	{"delete horizon", func(_ *world, b *draft) { b.Attributes |= deleteHorizonBit }},
	{"undefined attribute", func(_ *world, b *draft) { b.Attributes |= firstUndefinedBit }},
	{"record attributes", func(_ *world, b *draft) { b.records[0].Attributes = 1 }},
	{"producer without sequence", func(_ *world, b *draft) { b.ProducerID, b.ProducerEpoch, b.FirstSequence = firstProducerID, 0, -1 }},
	{"sequence without producer", func(_ *world, b *draft) { b.ProducerID, b.ProducerEpoch, b.FirstSequence = -1, 0, 3 }},
	{"at the size limit", func(w *world, b *draft) { b.padTo(smallLimit + w.rand.IntN(2)) }},
}

type oddEncoding struct {
	name   string
	encode func(w *world, b *draft) []byte
}

// oddFramings make it unclear where a batch ends or what it is. Null records are not among them, because
// Kafka never answers such a request.
var oddFramings = []oddEncoding{
	{"cut", func(w *world, b *draft) []byte { return w.encode(b)[:oneOf(w, 5, lengthEnd, magicAt+1, headerBytes)] }},
	{"wrong length", func(w *world, b *draft) []byte {
		encoded := w.encode(b)
		binary.BigEndian.PutUint32(encoded[lengthAt:], uint32(oneOf(w, -1, 0, 5, 30, b.Length-1, b.Length+1, 1<<31-1)))
		return encoded
	}},
	{"unknown magic", func(w *world, b *draft) []byte { b.Magic = oneOf[int8](w, 3, -1); return w.encode(b) }},
	{"undefined codec", func(w *world, b *draft) []byte { b.Attributes = oneOf[int16](w, 5, 7); return w.encode(b) }},
}

// oddEncodings are invalid batches that are built byte by byte.
var oddEncodings = []oddEncoding{
	{"empty", func(*world, *draft) []byte { return []byte{} }},
	{"two batches", func(w *world, b *draft) []byte { return append(w.encode(b), w.encode(w.batch())...) }},
	{"a few bytes after the batch", func(w *world, b *draft) []byte { return append(w.encode(b), 0, 0, 0) }},
	{"half a batch after the batch", func(w *world, b *draft) []byte { return append(w.encode(b), w.encode(b)[:headerBytes]...) }},
	{"a flipped bit", func(w *world, b *draft) []byte {
		encoded := w.encode(b)
		encoded[oneOf(w, checksumAt, len(encoded)-1)] ^= 1
		return encoded
	}},
	{"last record cut", func(w *world, b *draft) []byte {
		plain := b.plain()
		return w.seal(b, w.compress(b, plain[:len(plain)-1]))
	}},
	{"wrong record length", func(w *world, b *draft) []byte {
		b.Attributes = 0 // in a compressed batch Kafka overlooks it, and stores what no consumer can read
		plain := b.plain()
		plain[0] ^= 2
		return w.seal(b, plain)
	}},
	{"not really compressed", func(w *world, b *draft) []byte {
		b.Attributes = oneOf[int16](w, gzip, lz4, zstd)
		return w.seal(b, b.plain())
	}},
	{"compressed stream cut", func(w *world, b *draft) []byte {
		compressed := w.compress(b, b.plain())
		return w.seal(b, compressed[:len(compressed)/2])
	}},
	{"magic 1", func(w *world, _ *draft) []byte {
		encoded := (&kmsg.MessageV1{Magic: 1, Timestamp: w.timestamp(), Value: w.noise(oneOf(w, 3, 60))}).AppendTo(nil)
		binary.BigEndian.PutUint32(encoded[lengthAt:], uint32(len(encoded)-lengthEnd))
		binary.BigEndian.PutUint32(encoded[lengthEnd:], crc32.ChecksumIEEE(encoded[magicAt:]))
		return encoded
	}},
}

// damage encodes a batch for t, which may be nil, with one thing odd about it.
func (w *world) damage(b *draft, t *topic) []byte {
	if w.chance(35) {
		odd := oneOf(w, oddEncodings...)
		w.note(odd.name)
		return odd.encode(w, b)
	}
	odd := oneOf(w, oddDrafts...)
	if w.chance(10) && t != nil && !w.recompressed[t.name] {
		odd = oneOf(w, oddUnlessRecompressed...)
	}
	w.note(odd.name)
	odd.change(w, b)
	return w.encode(b)
}

// padTo makes b an uncompressed batch of exactly size bytes.
func (b *draft) padTo(size int) {
	b.Attributes = 0
	b.records[0].Value = make([]byte, size/2)
	b.records[0].Value = make([]byte, size/2+size-headerBytes-len(b.plain()))
}
