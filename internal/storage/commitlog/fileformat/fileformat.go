// Package fileformat has what the store's own file formats share: the header, checksums, the errors
// for damage and for unknown versions, and the varint codec of checkpoints. It imports nothing of Pawl.
package fileformat

import (
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"slices"
)

// A header is a magic of eight bytes, a version and a checksum.
const (
	ChecksumBytes = 4
	HeaderBytes   = 8 + 4 + ChecksumBytes
)

var (
	// ErrDamaged marks bytes that could be read, but are not what was written.
	ErrDamaged = errors.New("damaged")
	// ErrVersion marks a file that another release of Pawl wrote.
	ErrVersion = errors.New("unknown format version")

	castagnoli = crc32.MakeTable(crc32.Castagnoli)
)

// Damaged returns an ErrDamaged that names a position in a file.
func Damaged(path string, position int64, format string, args ...any) error {
	return fmt.Errorf("%s is %w at byte %d: %s", path, ErrDamaged, position, fmt.Sprintf(format, args...))
}

// A Format is a kind of file. Versions from Oldest to Version are read, and Version is written.
type Format struct {
	Magic           string
	Oldest, Version uint32
}

// Header returns the bytes that start a file.
func (f Format) Header() []byte {
	return AppendChecksum(binary.BigEndian.AppendUint32([]byte(f.Magic), f.Version), 0, 0)
}

// Check returns ErrDamaged or ErrVersion unless data starts with a header that can be read.
func (f Format) Check(path string, data []byte) error {
	if len(data) < HeaderBytes || string(data[:8]) != f.Magic || !ChecksumOK(data[:HeaderBytes], 0) {
		return Damaged(path, 0, "its header is not valid")
	}
	if version := binary.BigEndian.Uint32(data[8:]); version < f.Oldest || version > f.Version {
		return fmt.Errorf("%s has %w %d: this Pawl reads version %d", path, ErrVersion, version, f.Version)
	}
	return nil
}

// Checksum continues the CRC-32C seed over data.
func Checksum(seed uint32, data []byte) uint32 { return crc32.Update(seed, castagnoli, data) }

// AppendChecksum appends the checksum of data[from:].
func AppendChecksum(data []byte, from int, seed uint32) []byte {
	return binary.BigEndian.AppendUint32(data, Checksum(seed, data[from:]))
}

// ChecksumOK reports whether data ends in the checksum of the rest.
func ChecksumOK(data []byte, seed uint32) bool {
	n := len(data) - ChecksumBytes
	return binary.BigEndian.Uint32(data[n:]) == Checksum(seed, data[:n])
}

// TornUnitBytes is the smallest piece of a write that a power cut is assumed to lose. It is well
// below any disk's sector.
const TornUnitBytes = 16

// MayBeTorn reports whether data, at that position of a file, has an aligned unit of zeros. That is
// how a sector reads if a write never reached it.
func MayBeTorn(data []byte, position int64) bool {
	for len(data) > 0 {
		n := min(len(data), TornUnitBytes-int(position%TornUnitBytes))
		if AllZeros(data[:n]) {
			return true
		}
		data, position = data[n:], position+int64(n)
	}
	return false
}

// AllZeros reports whether every byte is zero.
func AllZeros(data []byte) bool {
	return !slices.ContainsFunc(data, func(b byte) bool { return b != 0 })
}

// A Codec encodes fields as a row of varints, or decodes them from one. Each type lists its fields
// in one function that serves both directions, so that the two cannot disagree.
type Codec struct {
	Data     []byte // what was encoded so far, or what is left to decode
	Decoding bool
	Failed   bool
}

// Require fails the codec unless ok.
func (c *Codec) Require(ok bool) { c.Failed = c.Failed || !ok }

// Ints encodes or decodes integers.
func Ints[T int | int8 | int16 | int32 | int64](c *Codec, fields ...*T) {
	for _, field := range fields {
		if !c.Decoding {
			c.Data = binary.AppendVarint(c.Data, int64(*field))
			continue
		}
		value, n := binary.Varint(c.Data)
		*field, c.Data = T(value), c.Data[max(n, 0):]
		c.Require(n > 0 && int64(*field) == value)
	}
}

// Bool encodes or decodes a flag.
func Bool(c *Codec, field *bool) {
	var n int8
	if *field {
		n = 1
	}
	Ints(c, &n)
	if c.Decoding {
		*field = n != 0
	}
}

// List encodes or decodes a list's length, and then calls item for each element.
func List[S ~[]T, T any](c *Codec, list *S, item func(*T)) {
	n := len(*list)
	Ints(c, &n)
	if c.Decoding {
		*list = nil
	}
	for i := 0; i < n && !c.Failed; i++ {
		if c.Decoding {
			*list = append(*list, *new(T))
		}
		item(&(*list)[i])
	}
}
