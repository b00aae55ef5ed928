package commitlog

import (
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
)

var (
	be         = binary.BigEndian
	castagnoli = crc32.MakeTable(crc32.Castagnoli)

	// errDamaged marks bytes that were read but are not what was written.
	errDamaged = errors.New("damaged")
	// errVersion marks a file that another release of Pawl wrote.
	errVersion = errors.New("unknown format version")
)

// A format is a kind of file of Pawl's own.
type format struct {
	magic   string // eight bytes
	version uint32
	fields  int // in each entry, if it is a table
}

var (
	indexFormat   = &format{"PAWLINDX", 1, 3}
	abortedFormat = &format{"PAWLABRT", 1, 4}
	journalFormat = &format{"PAWLCKPT", 3, 0}
	marksFormat   = &format{"PAWLSYNC", 1, 0}
	redoFormat    = &format{"PAWLREDO", 1, 0}
)

const (
	checksumBytes = 4
	headerBytes   = 8 + 4 + checksumBytes
)

// seal appends the checksum of data[from:].
func seal(data []byte, from int, seed uint32) []byte {
	return be.AppendUint32(data, crc32.Update(seed, castagnoli, data[from:]))
}

// sealed reports whether data ends in the checksum of the rest.
func sealed(data []byte, seed uint32) bool {
	n := len(data) - checksumBytes
	return be.Uint32(data[n:]) == crc32.Update(seed, castagnoli, data[:n])
}

func (f *format) header() []byte {
	return seal(be.AppendUint32([]byte(f.magic), f.version), 0, 0)
}

func (f *format) check(path string, data []byte) error {
	if len(data) < headerBytes || string(data[:8]) != f.magic || !sealed(data[:headerBytes], 0) {
		return damaged(path, 0, "its header is not valid")
	}
	if version := be.Uint32(data[8:]); version != f.version && (f != journalFormat || version != 2) {
		return fmt.Errorf("%s has %w %d: this Pawl reads version %d", path, errVersion, version, f.version)
	}
	return nil
}

func damaged(path string, position int64, format string, args ...any) error {
	return fmt.Errorf("%s is %w at byte %d: %s", path, errDamaged, position, fmt.Sprintf(format, args...))
}
