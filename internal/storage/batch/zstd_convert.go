package batch

import (
	"fmt"
	"math"
)

// zstdReplacement replaces zstd for consumers that predate it. Every client has it.
const zstdReplacement = Gzip

// A ZstdFinder is an io.Writer that notes whether the batches written to it, in
// pieces of any size, include one compressed with zstd.
type ZstdFinder struct {
	Found bool

	header    [HeaderSize]byte
	filled    int // of header
	skipBytes int // to the next header
}

func (z *ZstdFinder) Write(p []byte) (int, error) {
	for rest := p; len(rest) > 0 && !z.Found; {
		skipped := min(z.skipBytes, len(rest))
		copied := copy(z.header[z.filled:], rest[skipped:])
		z.skipBytes, z.filled, rest = z.skipBytes-skipped, z.filled+copied, rest[skipped+copied:]
		if z.filled == HeaderSize {
			b := Batch(z.header[:])
			z.Found, z.filled, z.skipBytes = b.Codec() == Zstd, 0, max(b.Size()-HeaderSize, 0)
		}
	}
	return len(p), nil
}

// WithoutZstd returns batches with those in zstd compressed again in a codec that
// older consumers have. It stops before maxBytes, but not before the first batch.
func WithoutZstd(batches []byte, maxBytes int) (out []byte, err error) {
	for len(batches) > 0 {
		var b Batch
		if b, batches, err = Next(batches); err == nil && b.Codec() == Zstd {
			b, err = b.recompress(zstdReplacement)
		}
		if len(out) > 0 && (err != nil || len(out)+len(b) > maxBytes) {
			break
		}
		if err != nil {
			return nil, fmt.Errorf("converting records from zstd: %w", err)
		}
		out = append(out, b...)
	}
	return out, nil //nolint:nilerr // the next fetch starts at the batch that failed, and gets its error
}

func (b Batch) recompress(codec Codec) (out Batch, err error) {
	// The result gets a new checksum, which would hide any damage.
	if err := b.Verify(); err != nil {
		return nil, err
	}
	err = b.open(func(c cursor) (err error) {
		w := newWriter(b, compression{codec: codec}, len(b), math.MaxInt32)
		for c.next() {
			w.add(&c.record)
		}
		if c.err != nil {
			return c.err
		}
		if out, err = w.finish(); err == nil {
			out.updateChecksum()
		}
		return err
	})
	return out, err
}
