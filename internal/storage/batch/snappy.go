package batch

import (
	"bytes"
	"errors"
	"io"
	"slices"

	"github.com/golang/snappy"
	"github.com/klauspost/compress/s2"
)

// Snappy data comes as one raw block, or in the framing of xerial's Java
// library: a header, then blocks that each have their length in front.
const (
	xerialMagic      = "\x82SNAPPY\x00"
	xerialHeader     = xerialMagic + "\x00\x00\x00\x01\x00\x00\x00\x01" // version, and oldest version that reads it
	xerialBlockBytes = 32 << 10

	// maxSnappyExpansion follows from the format: its densest element yields
	// 64 bytes from 3.
	maxSnappyExpansion = 22
)

func decodeSnappy(dst, src []byte) (int, error) {
	if !bytes.HasPrefix(src, []byte(xerialMagic)) {
		return decodeSnappyBlock(dst, src)
	}
	total := 0
	for len(src) > 0 {
		// Streams may be joined end to end. No length starts like the magic.
		if len(src) >= len(xerialHeader) && bytes.HasPrefix(src, []byte(xerialMagic)) {
			src = src[len(xerialHeader):]
			continue
		}
		block, rest, ok := cutSized(src)
		if !ok {
			return 0, io.ErrUnexpectedEOF
		}
		n, err := decodeSnappyBlock(dst[total:], block)
		if err != nil {
			return 0, err
		}
		total, src = total+n, rest
	}
	return total, nil
}

func decodeSnappyBlock(dst, block []byte) (int, error) {
	size, err := snappy.DecodedLen(block)
	switch {
	case err != nil:
		return 0, err
	case size/maxSnappyExpansion > len(block):
		return 0, errors.New("a block claims more bytes than it could hold")
	case size > len(dst):
		return 0, errNoRoom
	}
	// The decoder of s2 would let in its extensions, which consumers cannot read, and its strict one is half as fast.
	_, err = snappy.Decode(dst[:size], block)
	return size, err
}

// cutSized splits off bytes that have a 32-bit length in front, where -1 means
// null.
func cutSized(data []byte) (sized, rest []byte, ok bool) {
	if len(data) < 4 {
		return nil, nil, false
	}
	size, data := int(int32(be.Uint32(data))), data[4:]
	if size < 0 || size > len(data) {
		return nil, data, size == -1
	}
	return data[:size:size], data[size:], true
}

// xerialEncoder writes the framed form, which clients of every age read.
type xerialEncoder struct {
	out     io.Writer
	started bool
	block   []byte
}

func (e *xerialEncoder) Reset(out io.Writer) { e.out, e.started = out, false }
func (e *xerialEncoder) Close() error        { return e.start() }

func (e *xerialEncoder) start() error {
	if e.started {
		return nil
	}
	e.started = true
	_, err := io.WriteString(e.out, xerialHeader)
	return err
}

func (e *xerialEncoder) Write(data []byte) (int, error) {
	if err := e.start(); err != nil {
		return 0, err
	}
	if e.block == nil {
		e.block = make([]byte, 4+s2.MaxEncodedLen(xerialBlockBytes))
	}
	for chunk := range slices.Chunk(data, xerialBlockBytes) {
		size := len(s2.EncodeSnappy(e.block[4:], chunk))
		be.PutUint32(e.block, uint32(size))
		if _, err := e.out.Write(e.block[:4+size]); err != nil {
			return 0, err
		}
	}
	return len(data), nil
}
