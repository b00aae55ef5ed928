package batch

import (
	"encoding/binary"
	"math"
	"slices"
)

// Builder makes a batch of the broker's own records, with base offset 0.
type Builder struct {
	Codec         Codec
	ProducerID    int64
	ProducerEpoch int16
	BaseSequence  int32
	Transactional bool

	records   []Record
	sizeBytes int
	copies    []byte // has room for the next keys and values, so that they share allocations
}

// NewBuilder returns a Builder for an uncompressed batch with no producer.
func NewBuilder() *Builder {
	return &Builder{ProducerID: -1, ProducerEpoch: -1, BaseSequence: -1}
}

// Add appends a copy of a record. A nil key or value is null.
func (b *Builder) Add(timestamp int64, key, value []byte, headers ...Header) {
	r := Record{
		Offset:    int64(len(b.records)),
		Timestamp: timestamp,
		Key:       b.copyOf(key),
		Value:     b.copyOf(value),
		headers:   encodeHeaders(headers),
	}
	b.records = append(b.records, r)
	size := r.bodySize(r.Offset, timestamp-b.records[0].Timestamp)
	b.sizeBytes += varintSize(int64(size)) + size
}

// Grow makes room for so many more records, with so many bytes of keys and values in all.
func (b *Builder) Grow(records, bytes int) {
	b.records, b.copies = slices.Grow(b.records, records), make([]byte, 0, bytes)
}

func (b *Builder) copyOf(p []byte) []byte {
	from := len(b.copies)
	if len(p) == 0 || len(p) > cap(b.copies)-from {
		return slices.Clone(p)
	}
	b.copies = append(b.copies, p...)
	return b.copies[from:]
}

// Size is the length in bytes of the batch so far, before compression.
func (b *Builder) Size() int { return HeaderSize + b.sizeBytes }

// Build returns a batch of all the records added so far. It panics if Codec is
// not a codec.
func (b *Builder) Build() Batch {
	header := newHeader(b.ProducerID, b.ProducerEpoch, b.BaseSequence)
	if b.Transactional {
		header.setAttributes(transactionalFlag, transactionalFlag)
	}
	header.setInt32(lastOffsetDeltaAt, int32(len(b.records)-1))
	w := newWriter(header, compression{codec: b.Codec}, b.Size(), math.MaxInt)
	for i := range b.records {
		w.add(&b.records[i])
	}
	built, err := w.finish()
	if err != nil {
		panic(err) // there is no size limit, and a write to memory cannot fail
	}
	built.updateChecksum()
	return built
}

var noHeaders = []byte{0}

func encodeHeaders(headers []Header) []byte {
	if len(headers) == 0 {
		return noHeaders
	}
	data := binary.AppendVarint(nil, int64(len(headers)))
	for _, h := range headers {
		data = append(binary.AppendVarint(data, int64(len(h.Key))), h.Key...)
		data = append(binary.AppendVarint(data, fieldLength(h.Value)), h.Value...)
	}
	return data
}

// bodySize is the length of the encoded record, without its length prefix.
func (r *Record) bodySize(offsetDelta, timestampDelta int64) int {
	return 1 + varintSize(timestampDelta) + varintSize(offsetDelta) +
		varintSize(fieldLength(r.Key)) + len(r.Key) +
		varintSize(fieldLength(r.Value)) + len(r.Value) + len(r.headers)
}

// writer encodes records straight into a compressor, so that rewriting a batch
// never takes a second uncompressed copy.
type writer struct {
	header       Batch
	out          *compressor
	count        int32
	maxTimestamp int64
}

// newWriter starts a batch under a copy of header, whose codec, count and
// timestamps it sets. The batch may grow to maxBytes.
func newWriter(header Batch, how compression, expectedBytes, maxBytes int) *writer {
	start := append(make(Batch, 0, max(HeaderSize, min(expectedBytes, maxBytes))), header[:HeaderSize]...)
	start.setAttributes(codecMask, uint16(how.codec))
	return &writer{header: start, out: newCompressor(start, how, maxBytes), maxTimestamp: noTimestamp}
}

func (w *writer) add(r *Record) {
	if _, taken := w.header.DeleteHorizon(); w.count == 0 && !taken {
		w.header.setInt64(firstTimestampAt, r.Timestamp)
	}
	w.count++
	w.maxTimestamp = max(w.maxTimestamp, r.Timestamp)

	offsetDelta, timestampDelta := r.Offset-w.header.BaseOffset(), r.Timestamp-w.header.firstTimestamp()
	front := binary.AppendVarint(w.out.scratch[:0], int64(r.bodySize(offsetDelta, timestampDelta)))
	front = binary.AppendVarint(append(front, 0), timestampDelta)
	front = binary.AppendVarint(front, offsetDelta)
	w.out.write(binary.AppendVarint(front, fieldLength(r.Key)))
	w.out.write(r.Key)
	w.out.write(binary.AppendVarint(front[:0], fieldLength(r.Value)))
	w.out.write(r.Value)
	w.out.write(r.headers)
}

// finish returns the batch, on which the caller must call updateChecksum.
func (w *writer) finish() (Batch, error) {
	b, err := w.out.finish()
	if err != nil {
		return nil, err
	}
	w.header.setInt32(countAt, w.count)
	w.header.setInt64(maxTimestampAt, w.maxTimestamp)
	copy(b, w.header)
	return b, nil
}
