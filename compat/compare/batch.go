package compare

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"hash/crc32"

	"github.com/klauspost/compress/snappy/xerial"
	"github.com/twmb/franz-go/pkg/kbin"
	"github.com/twmb/franz-go/pkg/kgo"
	"github.com/twmb/franz-go/pkg/kmsg"
)

// The layout of a v2 record batch.
const (
	lengthAt     = 8
	lengthEnd    = 12
	magicAt      = 16
	checksumAt   = 17
	attributesAt = 21
	headerBytes  = 61

	codecBits         = 0x07
	logAppendTimeBit  = 0x08
	transactionalBit  = 0x10
	controlBit        = 0x20
	deleteHorizonBit  = 0x40
	firstUndefinedBit = 0x80
)

// The codecs, as a batch's attributes number them.
const (
	gzip = iota + 1
	snappy
	lz4
	zstd
)

// smallLimit is a max.message.bytes that ordinary batches stay far below and large ones far above.
const smallLimit = 2000

var (
	castagnoli   = crc32.MakeTable(crc32.Castagnoli)
	decompressor = kgo.DefaultDecompressor()
	compressors  = map[int16]kgo.Compressor{
		gzip: compressor(kgo.GzipCompression()), snappy: compressor(kgo.SnappyCompression()),
		lz4: compressor(kgo.Lz4Compression()), zstd: compressor(kgo.ZstdCompression()),
	}
)

func compressor(codec kgo.CompressionCodec) kgo.Compressor {
	c, err := kgo.DefaultCompressor(codec)
	if err != nil {
		panic(err)
	}
	return c
}

// A draft is a batch before it is encoded.
type draft struct {
	kmsg.RecordBatch
	records []kmsg.Record
}

// batch returns a valid batch without a producer.
func (w *world) batch() *draft {
	b := &draft{RecordBatch: kmsg.RecordBatch{
		Magic: 2, Attributes: oneOf[int16](w, 0, 0, 0, gzip, snappy, lz4, zstd), PartitionLeaderEpoch: oneOf[int32](w, -1, 0, 7),
		NumRecords: 1 + w.rand.Int32N(4), ProducerID: -1, ProducerEpoch: -1, FirstSequence: -1,
	}}
	b.LastOffsetDelta = b.NumRecords - 1
	for i := range b.NumRecords {
		timestamp := w.timestamp()
		if i == 0 {
			b.FirstTimestamp, b.MaxTimestamp = timestamp, timestamp
		}
		b.MaxTimestamp = max(b.MaxTimestamp, timestamp)
		record := kmsg.Record{OffsetDelta: i, TimestampDelta64: timestamp - b.FirstTimestamp, Key: w.field(), Value: w.field()}
		if w.chance(20) {
			record.Headers = several(w, func() kmsg.Header { return kmsg.Header{Key: oneOf(w, "h", "", "é"), Value: w.field()} })
		}
		b.records = append(b.records, record)
	}
	if w.chance(4) {
		b.records[0].Value = oneOf(w, w.noise(3*smallLimit), make([]byte, 3*smallLimit))
	}
	w.note(fmt.Sprintf("codec %d", b.Attributes))
	return b
}

func (w *world) field() []byte { return mostly(w, w.noise(1+w.rand.IntN(20)), nil, []byte{}) }

func (w *world) noise(length int) []byte {
	b := make([]byte, length)
	for i := range b {
		b[i] = byte(w.rand.Uint32())
	}
	return b
}

func (w *world) encode(b *draft) []byte { return w.seal(b, w.compress(b, b.plain())) }

// plain returns the records, uncompressed.
func (b *draft) plain() []byte {
	var plain []byte
	for _, record := range b.records {
		record.Length = int32(len(record.AppendTo(nil)) - 1)
		plain = record.AppendTo(plain)
	}
	return plain
}

func (w *world) compress(b *draft, plain []byte) []byte {
	codec := b.Attributes & codecBits
	if codec == snappy && w.chance(50) {
		return xerial.Encode(nil, plain)
	}
	if c := compressors[codec]; c != nil {
		compressed, _ := c.Compress(new(bytes.Buffer), plain)
		return compressed
	}
	return plain
}

// seal puts b's header before the payload, with the right length and checksum.
func (w *world) seal(b *draft, payload []byte) []byte {
	w.payloads[string(payload)] = true
	b.Records, b.Length = payload, int32(headerBytes-lengthEnd+len(payload))
	encoded := b.AppendTo(nil)
	binary.BigEndian.PutUint32(encoded[checksumAt:], crc32.Checksum(encoded[attributesAt:], castagnoli))
	return encoded
}

// A storedBatch is a fetched batch, without the parts that depend on who compressed it.
type storedBatch struct {
	kmsg.RecordBatch
	Decoded []kmsg.Record
	Damage  string
}

// wholeBatches splits fetched bytes into batches and what is left over.
func wholeBatches(data []byte) (batches [][]byte, rest []byte) {
	for len(data) >= headerBytes {
		size := lengthEnd + int(binary.BigEndian.Uint32(data[lengthAt:]))
		if size < headerBytes || size > len(data) {
			break
		}
		batches, data = append(batches, data[:size]), data[size:]
	}
	return batches, data
}

func (w *world) decodeBatches(data []byte) []storedBatch {
	var decoded []storedBatch
	batches, rest := wholeBatches(data)
	for _, encoded := range batches {
		var b storedBatch
		if err := b.decode(encoded); err != nil {
			b.Damage = err.Error()
		}
		// A batch that the broker did not compress itself must be as it was sent, to the byte.
		if b.Attributes&codecBits != 0 && !w.payloads[string(b.Records)] {
			b.Records, b.Length = nil, 0
		}
		b.CRC = 0
		decoded = append(decoded, b)
	}
	if len(rest) > 0 {
		decoded = append(decoded, storedBatch{Damage: fmt.Sprintf("cut after %d bytes", len(rest))})
	}
	return decoded
}

func (b *storedBatch) decode(encoded []byte) error {
	if err := b.ReadFrom(encoded); err != nil {
		return err
	}
	if uint32(b.CRC) != crc32.Checksum(encoded[attributesAt:], castagnoli) {
		return fmt.Errorf("wrong checksum %08x", b.CRC)
	}
	plain, err := decompressor.Decompress(b.Records, kgo.CompressionCodecType(b.Attributes&codecBits))
	for err == nil && len(plain) > 0 {
		length, n := kbin.Varint(plain)
		if n <= 0 || length < 0 || n+int(length) > len(plain) {
			return kbin.ErrNotEnoughData
		}
		var record kmsg.Record
		err = record.ReadFrom(plain[:n+int(length)])
		b.Decoded, plain = append(b.Decoded, record), plain[n+int(length):]
	}
	return err
}
