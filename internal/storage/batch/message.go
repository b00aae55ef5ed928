package batch

import "hash/crc32"

// message is a view of one entry of a message set, the format of magic 0 and 1:
// offset, length, checksum, magic, attributes, a timestamp if the magic is 1,
// key and value. A message with a codec is a wrapper, whose value is a further
// message set, compressed.
type message []byte

const (
	messageCRCAt        = 12
	messageAttributesAt = 17
	messageTimestampAt  = 18
)

// messageOverhead is the size of a message with no key and no value.
func messageOverhead(magic int8) int { return 26 + 8*int(magic) }

func (m message) magic() int8  { return int8(m[magicAt]) }
func (m message) codec() Codec { return Codec(m[messageAttributesAt] & codecMask) }
func (m message) logAppendTime() bool {
	return m.magic() == 1 && m[messageAttributesAt]&logAppendTimeFlag != 0
}

func (m message) verify() error {
	if len(m) < messageOverhead(m.magic()) {
		return corrupt("%d bytes are too few for a message of magic %d", len(m), m.magic())
	}
	if stored, computed := be.Uint32(m[messageCRCAt:]), crc32.ChecksumIEEE(m[magicAt:]); stored != computed {
		return corrupt("message carries checksum %08x but its bytes give %08x", stored, computed)
	}
	return nil
}

// record reads a message that has passed verify.
func (m message) record() (Record, error) {
	r := Record{Offset: int64(be.Uint64(m)), Timestamp: noTimestamp, headers: noHeaders}
	rest := []byte(m[messageTimestampAt:])
	if m.magic() == 1 {
		r.Timestamp, rest = int64(be.Uint64(rest)), rest[8:]
	}
	var keyOK, valueOK bool
	r.Key, rest, keyOK = cutSized(rest)
	r.Value, rest, valueOK = cutSized(rest)
	if !keyOK || !valueOK || len(rest) > 0 {
		return Record{}, invalid("the key and value of a message do not add up to its %d bytes", len(m))
	}
	return r, nil
}

// appendMessage encodes r without its headers, which the format lacks.
func appendMessage(dst []byte, magic int8, attributes byte, r *Record) []byte {
	start := len(dst)
	dst = be.AppendUint64(dst, uint64(r.Offset))
	dst = be.AppendUint64(dst, 0) // length and checksum
	dst = append(dst, byte(magic), attributes)
	if magic == 1 {
		dst = be.AppendUint64(dst, uint64(r.Timestamp))
	}
	dst = append(be.AppendUint32(dst, uint32(fieldLength(r.Key))), r.Key...)
	dst = append(be.AppendUint32(dst, uint32(fieldLength(r.Value))), r.Value...)

	m := dst[start:]
	be.PutUint32(m[lengthAt:], uint32(len(m)-prefixSize))
	be.PutUint32(m[messageCRCAt:], crc32.ChecksumIEEE(m[magicAt:]))
	return dst
}
