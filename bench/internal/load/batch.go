package load

import (
	"encoding/binary"
	"errors"
	"hash/crc32"
	"math/rand/v2"
	"time"

	"github.com/twmb/franz-go/pkg/kmsg"
)

// These are the positions of a record batch's fields.
const (
	lengthAt     = 8
	epochAt      = 12
	checksumAt   = 17
	attributesAt = 21
	countAt      = 57
	recordsAt    = 61
)

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// A batch is an uncompressed record batch.
type batch []byte

// newBatch returns a batch of records without keys. The values are random, but the same on each call.
func newBatch(records, valueBytes int) batch {
	random, now := rand.NewChaCha8([32]byte{}), time.Now().UnixMilli()
	header := kmsg.RecordBatch{
		PartitionLeaderEpoch: -1, Magic: 2, LastOffsetDelta: int32(records - 1), FirstTimestamp: now, MaxTimestamp: now,
		ProducerID: -1, ProducerEpoch: -1, FirstSequence: -1, NumRecords: int32(records),
	}
	for i := range records {
		r := kmsg.Record{OffsetDelta: int32(i), Value: make([]byte, valueBytes)}
		_, _ = random.Read(r.Value)                // never fails
		r.Length = int32(len(r.AppendTo(nil)) - 1) // a length of 0 takes one byte
		header.Records = r.AppendTo(header.Records)
	}
	header.Length = int32(recordsAt - epochAt + len(header.Records))
	b := batch(header.AppendTo(nil))
	b.seal()
	return b
}

// cutBatch splits off the first batch. b is nil if data does not begin with a whole batch.
func cutBatch(data []byte) (b batch, rest []byte) {
	if len(data) < recordsAt {
		return nil, data
	}
	size := epochAt + int(binary.BigEndian.Uint32(data[lengthAt:]))
	if size < recordsAt || size > len(data) {
		return nil, data
	}
	return data[:size], data[size:]
}

func (b batch) first() int64   { return int64(binary.BigEndian.Uint64(b)) }
func (b batch) records() int64 { return int64(binary.BigEndian.Uint32(b[countAt:])) }
func (b batch) sum() uint32    { return crc32.Checksum(b[attributesAt:], castagnoli) }
func (b batch) seal()          { binary.BigEndian.PutUint32(b[checksumAt:], b.sum()) }

func checkSum(b batch) error {
	if b.sum() != binary.BigEndian.Uint32(b[checksumAt:]) {
		return errors.New("a batch came back with a wrong checksum")
	}
	return nil
}

// stamp returns the last eight bytes of the last record's value, where a due time is stored. Only the
// record's count of headers follows them.
func (b batch) stamp() []byte { return b[len(b)-9 : len(b)-1] }

func (b batch) due() time.Duration { return time.Duration(binary.BigEndian.Uint64(b.stamp())) }

func (b batch) setDue(at time.Duration) {
	binary.BigEndian.PutUint64(b.stamp(), uint64(at))
	b.seal()
}
