// Package batch owns Kafka's record formats. It reads, builds and filters v2
// record batches, decides which produced bytes may enter a log, and converts
// the message sets of magic 0 and 1 on the way in and out. It bounds the memory
// that decompression takes, and starts no goroutine.
//
// Of Pawl's packages it may import only errcode.
package batch

import (
	"encoding/binary"
	"hash/crc32"
	"math"
	"sync"

	"github.com/twmb/franz-go/pkg/kerr"

	"github.com/pawlmq/pawl/internal/protocol/errcode"
)

// HeaderSize is the number of bytes before a batch's first record.
const HeaderSize = 61

// BrokerProducerID marks the batches that the broker writes for scheduled
// delivery. A log keeps no state for it, and Accept refuses it.
const BrokerProducerID int64 = math.MaxInt64

// Where each field of the header starts. Messages of magic 0 and 1 have their
// offset, length and magic in the same places.
const (
	lengthAt          = 8
	leaderEpochAt     = 12
	magicAt           = 16
	crcAt             = 17
	attributesAt      = 21
	lastOffsetDeltaAt = 23
	firstTimestampAt  = 27
	maxTimestampAt    = 35
	producerIDAt      = 43
	producerEpochAt   = 51
	baseSequenceAt    = 53
	countAt           = 57

	// prefixSize covers the offset and the length, which the length leaves out.
	prefixSize = 12
)

// The bits of the attributes. Messages of magic 1 share the first two masks.
const (
	codecMask         = 0x07
	logAppendTimeFlag = 0x08
	transactionalFlag = 0x10
	controlFlag       = 0x20
	deleteHorizonFlag = 0x40
	undefinedFlags    = 0xff80
)

const (
	batchMagic  = 2
	noTimestamp = -1
)

var (
	be         = binary.BigEndian
	castagnoli = sync.OnceValue(func() *crc32.Table { return crc32.MakeTable(crc32.Castagnoli) })
)

// Batch is a view of one v2 record batch. The methods that read or set a field
// of the header need only the first HeaderSize bytes.
type Batch []byte

// Next splits the first batch off data. It checks only that the batch is whole
// and has room for a header; Verify checks the rest.
func Next(data []byte) (b Batch, rest []byte, err error) {
	if len(data) < HeaderSize {
		return nil, data, corrupt("%d bytes are too few for a batch header of %d", len(data), HeaderSize)
	}
	size := Batch(data).Size()
	if size < HeaderSize || size > len(data) {
		return nil, data, corrupt("batch claims %d bytes, where %d to %d are possible", size, HeaderSize, len(data))
	}
	return Batch(data[:size:size]), data[size:], nil
}

// Verify checks that b is exactly one batch of magic 2 with the right checksum.
func (b Batch) Verify() error {
	switch {
	case len(b) < HeaderSize:
		return corrupt("%d bytes are too few for a batch header of %d", len(b), HeaderSize)
	case b.Size() != len(b):
		return corrupt("batch claims %d bytes but has %d", b.Size(), len(b))
	case b.Magic() != batchMagic:
		return corrupt("batch has magic %d, not %d", b.Magic(), batchMagic)
	}
	if stored, computed := be.Uint32(b[crcAt:]), b.checksum(); stored != computed {
		return corrupt("batch carries checksum %08x but its bytes give %08x", stored, computed)
	}
	return nil
}

// Checksums is for verifying a batch that is not in memory whole. It returns the checksum
// that the header carries, and the CRC-32C of the part of the header which that covers.
// The caller continues the second over the bytes after the header.
func (b Batch) Checksums() (carried, ofHeader uint32) {
	return be.Uint32(b[crcAt:]), b[:HeaderSize].checksum()
}

// BaseOffset is the offset that the first record had before any compaction.
func (b Batch) BaseOffset() int64 { return b.int64At(0) }

// LastOffset is the offset that the last record had before any compaction.
func (b Batch) LastOffset() int64 { return b.BaseOffset() + int64(b.int32At(lastOffsetDeltaAt)) }

// Size is the length in bytes of the whole batch, as its header claims.
func (b Batch) Size() int { return prefixSize + int(b.int32At(lengthAt)) }

// LeaderEpoch is the epoch of the leader that appended the batch.
func (b Batch) LeaderEpoch() int32 { return b.int32At(leaderEpochAt) }

// Magic is the version of the format: 2 for any batch that passes Verify.
func (b Batch) Magic() int8 { return int8(b[magicAt]) }

// Codec is how the records are compressed.
func (b Batch) Codec() Codec { return Codec(b.attributes() & codecMask) }

// firstTimestamp is what the records' timestamps are counted from: usually the
// first record's own, but the delete horizon in a batch that has one.
func (b Batch) firstTimestamp() int64 { return b.int64At(firstTimestampAt) }

// MaxTimestamp is the latest timestamp of any record, or -1 if none has one.
func (b Batch) MaxTimestamp() int64 { return b.int64At(maxTimestampAt) }

// ProducerID is negative unless the producer is idempotent.
func (b Batch) ProducerID() int64 { return b.int64At(producerIDAt) }

// ProducerEpoch is the epoch of ProducerID.
func (b Batch) ProducerEpoch() int16 { return int16(be.Uint16(b[producerEpochAt:])) }

// BaseSequence is the sequence number at BaseOffset, or -1.
func (b Batch) BaseSequence() int32 { return b.int32At(baseSequenceAt) }

// LastSequence is the sequence number at LastOffset, or -1. Sequence numbers
// wrap from math.MaxInt32 to 0.
func (b Batch) LastSequence() int32 {
	if b.BaseSequence() < 0 {
		return -1
	}
	return (b.BaseSequence() + b.int32At(lastOffsetDeltaAt)) & math.MaxInt32
}

// Count is the number of records, which compaction can bring down to 0.
func (b Batch) Count() int32 { return b.int32At(countAt) }

// Transactional reports whether the batch belongs to a transaction.
func (b Batch) Transactional() bool { return b.attributes()&transactionalFlag != 0 }

// Control reports whether the batch holds a marker rather than users' records.
func (b Batch) Control() bool { return b.attributes()&controlFlag != 0 }

// LogAppendTime reports whether MaxTimestamp is the time of the append, and so
// the timestamp of every record.
func (b Batch) LogAppendTime() bool { return b.attributes()&logAppendTimeFlag != 0 }

// DeleteHorizon is the time from which compaction may drop the batch's
// tombstones or its marker, if compaction has set one.
func (b Batch) DeleteHorizon() (int64, bool) {
	if b.attributes()&deleteHorizonFlag == 0 {
		return noTimestamp, false
	}
	return b.firstTimestamp(), true
}

// SetBaseOffset moves all the records. The checksum does not cover it.
func (b Batch) SetBaseOffset(offset int64) { b.setInt64(0, offset) }

// SetLeaderEpoch sets LeaderEpoch. The checksum does not cover it.
func (b Batch) SetLeaderEpoch(epoch int32) { b.setInt32(leaderEpochAt, epoch) }

func (b Batch) int32At(at int) int32     { return int32(be.Uint32(b[at:])) }
func (b Batch) int64At(at int) int64     { return int64(be.Uint64(b[at:])) }
func (b Batch) setInt32(at int, v int32) { be.PutUint32(b[at:], uint32(v)) }
func (b Batch) setInt64(at int, v int64) { be.PutUint64(b[at:], uint64(v)) }

func (b Batch) attributes() uint16 { return be.Uint16(b[attributesAt:]) }

// setAttributes replaces the bits under mask.
func (b Batch) setAttributes(mask, bits uint16) {
	be.PutUint16(b[attributesAt:], b.attributes()&^mask|bits)
}

func (b Batch) checksum() uint32 { return crc32.Checksum(b[attributesAt:], castagnoli()) }

// updateChecksum sets the length and the checksum, after the last change to b.
func (b Batch) updateChecksum() {
	b.setInt32(lengthAt, int32(len(b)-prefixSize))
	be.PutUint32(b[crcAt:], b.checksum())
}

// newHeader returns the header of a batch with no records yet.
func newHeader(producerID int64, producerEpoch int16, baseSequence int32) Batch {
	b := make(Batch, HeaderSize)
	b[magicAt] = batchMagic
	b.SetLeaderEpoch(-1)
	b.setInt64(producerIDAt, producerID)
	be.PutUint16(b[producerEpochAt:], uint16(producerEpoch))
	b.setInt32(baseSequenceAt, baseSequence)
	return b
}

// corrupt is the error for damaged bytes. invalid is for intact bytes that break a rule,
// and tooLarge for any limit on size.
func corrupt(format string, args ...any) error {
	return errcode.Errorf(kerr.CorruptMessage, format, args...)
}

func invalid(format string, args ...any) error {
	return errcode.Errorf(kerr.InvalidRecord, format, args...)
}

func tooLarge(format string, args ...any) error {
	return errcode.Errorf(kerr.MessageTooLarge, format, args...)
}
