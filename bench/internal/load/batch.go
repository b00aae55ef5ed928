package load

import (
	"encoding/binary"
	"errors"
	"hash/crc32"
	"math/rand/v2"
	"time"

	"github.com/twmb/franz-go/pkg/kmsg"
)

// Where the fields of a record batch begin.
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

// newBatch makes records with no key, whose values are random, and the same each time.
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

// cutBatch returns nil if data does not begin with a whole batch.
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

// stamp is the last eight bytes of the last value, which only a count of headers follows.
func (b batch) stamp() []byte { return b[len(b)-9 : len(b)-1] }

func (b batch) due() time.Duration { return time.Duration(binary.BigEndian.Uint64(b.stamp())) }

func (b batch) setDue(at time.Duration) {
	binary.BigEndian.PutUint64(b.stamp(), uint64(at))
	b.seal()
}
