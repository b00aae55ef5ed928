package batch

import (
	"bytes"
	"errors"
	"io"

	"github.com/klauspost/compress/gzip"
	"github.com/klauspost/compress/zstd"
)

// maxZstdWindowBytes is the most that consumers built on libzstd accept. The
// window costs the broker nothing, since the output buffer serves as history.
const maxZstdWindowBytes = 128 << 20

// maxZstdExpansion follows from the format: its densest block yields 128 KiB from
// 4 bytes.
const maxZstdExpansion = 32 << 10

// decoders holds each codec's reusable state, made when first needed.
type decoders struct {
	source bytes.Reader
	gzip   *gzip.Reader
	lz4    lz4Decoder
	zstd   *zstd.Decoder
}

// decode decompresses src into dst and returns the length, or errNoRoom.
func (d *decoders) decode(dst, src []byte, codec Codec, magic int8) (int, error) {
	switch codec {
	case Gzip:
		return d.decodeGzip(dst, src)
	case Snappy:
		return decodeSnappy(dst, src)
	case LZ4:
		return d.lz4.decode(dst, src, magic)
	case Zstd:
		return d.decodeZstd(dst, src)
	}
	return 0, errors.New("there is no such codec")
}

func (d *decoders) decodeGzip(dst, src []byte) (int, error) {
	if d.gzip == nil {
		d.gzip = new(gzip.Reader)
	}
	d.source.Reset(src)
	defer d.source.Reset(nil) // a pooled decoder must not pin a request
	if err := d.gzip.Reset(&d.source); err != nil {
		return 0, err
	}
	return readAll(dst, d.gzip)
}

func (d *decoders) decodeZstd(dst, src []byte) (int, error) {
	if d.zstd == nil {
		decoder, err := zstd.NewReader(nil,
			zstd.WithDecoderConcurrency(1),
			zstd.WithDecoderMaxWindow(maxZstdWindowBytes),
			zstd.WithDecodeAllCapLimit(true))
		if err != nil {
			return 0, err
		}
		d.zstd = decoder
	}
	data, err := d.zstd.DecodeAll(src, dst[:0:len(dst)])
	if errors.Is(err, zstd.ErrDecoderSizeExceeded) {
		if len(src) < len(dst)/maxZstdExpansion {
			return 0, errors.New("a frame claims more bytes than it could hold")
		}
		return 0, errNoRoom
	}
	if err == nil && len(data) > 0 && &data[0] != &dst[0] {
		copy(dst, data) // DecodeAll does not promise to stay in dst
	}
	return len(data), err
}

// readAll reads r to its end, into dst.
func readAll(dst []byte, r io.Reader) (int, error) {
	var total int
	var err error
	for err == nil && total < len(dst) {
		var n int
		n, err = r.Read(dst[total:])
		total += n
	}
	if err == nil {
		if _, err = io.ReadFull(r, make([]byte, 1)); err == nil {
			return 0, errNoRoom
		}
	}
	if errors.Is(err, io.EOF) {
		return total, nil
	}
	return 0, err
}
