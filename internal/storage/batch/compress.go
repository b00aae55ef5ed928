package batch

import (
	"bufio"
	"cmp"
	"fmt"
	"io"
	"sync"

	"github.com/klauspost/compress/gzip"
	"github.com/klauspost/compress/zstd"
)

// Codec is a way to compress records, numbered as in the format.
type Codec int8

// The codecs, and AsProduced, which in Rules stands for the producer's own.
const (
	AsProduced Codec = iota - 1
	None
	Gzip
	Snappy
	LZ4
	Zstd
)

// String returns the codec's name in Kafka's compression.type setting.
func (c Codec) String() string {
	if c < AsProduced || c > Zstd {
		return fmt.Sprintf("codec %d", int8(c))
	}
	return [...]string{"producer", "uncompressed", "gzip", "snappy", "lz4", "zstd"}[c-AsProduced]
}

// compression is a codec and a level on Kafka's scale for it, or 0 for Kafka's
// default.
type compression struct {
	codec Codec
	level int
}

const (
	// stageBytes gathers small writes into one call to the codec.
	stageBytes = 32 << 10
	// zstdEncoderWindowBytes sets how much history an encoder holds.
	zstdEncoderWindowBytes = 1 << 20
)

// encoder is what the codecs' writers have in common.
type encoder interface {
	io.WriteCloser
	Reset(io.Writer)
}

func (c compression) newEncoder() (encoder, error) {
	switch c.codec {
	case None:
		return new(plainEncoder), nil
	case Gzip:
		return gzip.NewWriterLevel(nil, cmp.Or(c.level, gzip.DefaultCompression))
	case Snappy:
		return new(xerialEncoder), nil
	case LZ4:
		return newLZ4Encoder(c.level)
	case Zstd:
		// With a concurrency of one the encoder starts no goroutine.
		return zstd.NewWriter(nil,
			zstd.WithEncoderLevel(zstd.EncoderLevelFromZstd(cmp.Or(c.level, 3))),
			zstd.WithEncoderConcurrency(1),
			zstd.WithWindowSize(zstdEncoderWindowBytes),
			zstd.WithLowerEncoderMem(true),
			zstd.WithEncoderCRC(false))
	}
	return nil, fmt.Errorf("there is no encoder for %v", c.codec)
}

type plainEncoder struct{ io.Writer }

func (e *plainEncoder) Reset(w io.Writer) { e.Writer = w }
func (e *plainEncoder) Close() error      { return nil }

// compressor appends compressed data to a slice. After its first failure it
// ignores writes, and finish reports that failure.
type compressor struct {
	scratch [32]byte // for the caller to encode numbers in

	how     compression
	encoder encoder
	stage   *bufio.Writer
	sink    sink
	err     error
}

// maxLevel is the highest level of any codec, zstd's.
const maxLevel = 22

// Encoders are costly to make, so each codec and level has a pool of them.
var compressors [codecMask + 1][maxLevel + 2]sync.Pool

// pool treats all negative levels as one, as the encoders do.
func (c compression) pool() *sync.Pool {
	return &compressors[c.codec&codecMask][1+min(max(c.level, -1), maxLevel)]
}

// newCompressor starts to append to dst, which may grow to maxBytes. The caller
// must call finish.
func newCompressor(dst []byte, how compression, maxBytes int) *compressor {
	c, _ := how.pool().Get().(*compressor)
	if c == nil {
		c = &compressor{how: how}
		if c.encoder, c.err = how.newEncoder(); c.err != nil {
			return c
		}
		c.stage = bufio.NewWriterSize(c.encoder, stageBytes)
	}
	c.sink = sink{data: dst, maxBytes: maxBytes}
	c.encoder.Reset(&c.sink)
	return c
}

func (c *compressor) write(data []byte) {
	if c.err == nil {
		_, c.err = c.stage.Write(data)
	}
}

func (c *compressor) finish() ([]byte, error) {
	if c.err == nil {
		c.err = c.stage.Flush()
	}
	if c.err == nil {
		c.err = c.encoder.Close()
	}
	if c.err != nil {
		// An encoder that stopped halfway is not worth the risk of reuse.
		return nil, fmt.Errorf("storing records as %v: %w", c.how.codec, c.err)
	}
	data := c.sink.data
	c.sink.data = nil
	c.how.pool().Put(c)
	return data, nil
}

type sink struct {
	data     []byte
	maxBytes int
}

func (s *sink) Write(data []byte) (int, error) {
	if len(data) > s.maxBytes-len(s.data) {
		return 0, tooLarge("the batch grows past the limit of %d bytes", s.maxBytes)
	}
	s.data = append(s.data, data...)
	return len(data), nil
}
