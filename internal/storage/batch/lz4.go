package batch

import (
	"encoding/binary"
	"errors"
	"io"
	"math/bits"

	"github.com/pierrec/lz4/v4"
)

// An LZ4 frame is a magic number, a descriptor that starts with these flags, one
// byte of the descriptor's checksum, and blocks up to one of length zero.
const (
	lz4Magic = "\x04\x22\x4d\x18"

	lz4ContentChecksumFlag = 0x04
	lz4ContentSizeFlag     = 0x08
	lz4BlockChecksumFlag   = 0x10
	// Kafka's Java client reads only version 1 with independent blocks and no
	// dictionary, so any other frame would stop those consumers for good.
	lz4FixedFlagsMask = 0xe3
	lz4FixedFlags     = 0x60

	lz4MinHeaderSize = 7
	lz4MaxHeaderSize = lz4MinHeaderSize + 8

	// kafkaDefaultLZ4Level selects the fast compressor in Kafka, and every other
	// level the thorough one.
	kafkaDefaultLZ4Level = 9
)

var le = binary.LittleEndian

func newLZ4Encoder(level int) (encoder, error) {
	effort := lz4.Fast
	if level != 0 && level != kafkaDefaultLZ4Level {
		effort = min(lz4.CCompatLevel2+lz4.CompressionLevel(max(level-2, 0)), lz4.CCompatLevel12)
	}
	w := lz4.NewWriter(nil)
	return w, w.Apply(lz4.BlockSizeOption(lz4.Block64Kb), lz4.ChecksumOption(false), lz4.CompressionLevelOption(effort))
}

// breakLZ4Checksum gives a frame from newLZ4Encoder the header checksum that
// clients of magic 0 expect, which wrongly covers the magic number too.
func breakLZ4Checksum(frame []byte) {
	frame[lz4MinHeaderSize-1] = lz4HeaderChecksum(frame[:lz4MinHeaderSize-1])
}

// lz4Decoder feeds the library a frame whose header it may have repaired.
type lz4Decoder struct {
	reader         *lz4.Reader
	copied         [lz4MaxHeaderSize]byte
	header, blocks []byte // what Read has yet to give
}

func (d *lz4Decoder) decode(dst, frame []byte, magic int8) (int, error) {
	headerSize, err := checkLZ4Frame(frame)
	if err != nil {
		return 0, err
	}
	d.header, d.blocks = append(d.copied[:0], frame[:headerSize]...), frame[headerSize:]
	if magic == 0 { // such clients send the right checksum or the broken one
		d.header[headerSize-1] = lz4HeaderChecksum(d.header[len(lz4Magic) : headerSize-1])
	}
	if d.reader == nil {
		d.reader = lz4.NewReader(d)
	}
	n, err := readAll(dst, d.reader)
	d.blocks = nil
	d.reader.Reset(d) // gives the block buffers back to the library's pools
	return n, err
}

func (d *lz4Decoder) Read(dst []byte) (int, error) {
	part := &d.header
	if len(*part) == 0 {
		part = &d.blocks
	}
	if len(*part) == 0 {
		return 0, io.EOF
	}
	n := copy(dst, *part)
	*part = (*part)[n:]
	return n, nil
}

// checkLZ4Frame checks that frame is exactly one frame of the kind that every
// client reads. The library accepts more kinds.
func checkLZ4Frame(frame []byte) (headerSize int, err error) {
	if len(frame) < lz4MinHeaderSize || string(frame[:len(lz4Magic)]) != lz4Magic {
		return 0, errors.New("the data does not start with a frame header")
	}
	flags := frame[len(lz4Magic)]
	if flags&lz4FixedFlagsMask != lz4FixedFlags {
		return 0, errors.New("the frame must be of version 1, with independent blocks and no dictionary")
	}
	headerSize = lz4MinHeaderSize
	if flags&lz4ContentSizeFlag != 0 {
		headerSize = lz4MaxHeaderSize
	}
	for at := int64(headerSize); at+4 <= int64(len(frame)); {
		size := le.Uint32(frame[at:]) &^ (1 << 31) // the top bit marks a stored block
		at += 4 + int64(size)
		if size == 0 {
			if flags&lz4ContentChecksumFlag != 0 {
				at += 4
			}
			if at == int64(len(frame)) {
				return headerSize, nil
			}
			break
		}
		if flags&lz4BlockChecksumFlag != 0 {
			at += 4
		}
	}
	return 0, errors.New("the frame does not end where the data does")
}

// lz4HeaderChecksum is the second byte of the xxHash32 of fewer than 16 bytes.
// The library does not export its own.
func lz4HeaderChecksum(data []byte) byte {
	const prime1, prime2, prime3, prime4, prime5 = 2654435761, 2246822519, 3266489917, 668265263, 374761393
	h := prime5 + uint32(len(data))
	for ; len(data) >= 4; data = data[4:] {
		h = bits.RotateLeft32(h+le.Uint32(data)*prime3, 17) * prime4
	}
	for _, b := range data {
		h = bits.RotateLeft32(h+uint32(b)*prime5, 11) * prime1
	}
	h = (h ^ h>>15) * prime2
	h = (h ^ h>>13) * prime3
	return byte((h ^ h>>16) >> 8)
}
