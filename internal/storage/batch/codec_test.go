package batch

import (
	"bytes"
	"encoding/binary"
	"io"
	"runtime"
	"slices"
	"sync"
	"testing"
	"testing/synctest"

	"github.com/klauspost/compress/s2"
	"github.com/klauspost/compress/snappy/xerial"
	"github.com/klauspost/compress/zstd"
	"github.com/pierrec/lz4/v4"
	"github.com/twmb/franz-go/pkg/kerr"
)

func writeAndClose(w io.WriteCloser, data []byte) {
	must(w.Write(data))
	must(0, w.Close())
}

func zstdWithWindow(windowBytes int, data []byte) []byte {
	var out bytes.Buffer
	writeAndClose(must(zstd.NewWriter(&out, zstd.WithWindowSize(windowBytes), zstd.WithEncoderConcurrency(1))), data)
	return out.Bytes()
}

func lz4Frame(data []byte, options ...lz4.Option) []byte {
	var out bytes.Buffer
	w := lz4.NewWriter(&out)
	must(0, w.Apply(options...))
	writeAndClose(w, data)
	return out.Bytes()
}

// xxHashByte gets a header checksum from the library's checksum of content.
func xxHashByte(data []byte) byte {
	frame := lz4Frame(data, lz4.ChecksumOption(true))
	return frame[len(frame)-3]
}

func TestOnlyCompressedFormsThatEveryClientReadsAreAccepted(t *testing.T) {
	plain := clientRecords(threeItems())
	head, tail := plain[:20], plain[20:]
	twice := func(codec Codec) []byte {
		return slices.Concat(clientCompress(codec, head), clientCompress(codec, tail))
	}
	linked := lz4Frame(plain)
	linked[4] &^= 0x20
	linked[6] = xxHashByte(linked[4:6])
	// A raw zstd block under a header that names only its window, 2^(10+e).
	window := func(e byte) []byte {
		return slices.Concat([]byte{0x28, 0xb5, 0x2f, 0xfd, 0, e << 3}, le.AppendUint32(nil, uint32(len(plain))<<3|1)[:3], plain)
	}
	// One literal, a copy of it, and S2's "repeat the last distance".
	repeat := []byte{9, 0, 'a', 1, 1, 1, 0}
	wantEqual(t, "S2's reading", string(must(s2.Decode(nil, repeat))), "aaaaaaaaa")

	for _, c := range []struct {
		name    string
		codec   Codec
		payload []byte
		want    *kerr.Error
	}{
		{"gzip in two members", Gzip, twice(Gzip), nil},
		{"gzip with a bad checksum", Gzip, flipped(clientCompress(Gzip, plain), -5), kerr.CorruptMessage},
		{"framed snappy", Snappy, xerial.Encode(nil, plain), nil},
		{"framed snappy in two streams", Snappy, slices.Concat(xerial.Encode(nil, head), xerial.Encode(nil, tail)), nil},
		{"framed snappy with a null block", Snappy, []byte(xerialHeader + "\xff\xff\xff\xff"), kerr.CorruptMessage},
		{"snappy that claims a gigabyte", Snappy, []byte{0x80, 0x80, 0x80, 0x80, 4, 0, 0}, kerr.CorruptMessage},
		{"snappy with an S2 extension", Snappy, repeat, kerr.CorruptMessage},
		{"lz4 with every option", LZ4, lz4Frame(plain, lz4.BlockChecksumOption(true), lz4.SizeOption(uint64(len(plain)))), nil},
		{"lz4 with a bad header checksum", LZ4, flipped(lz4Frame(plain), 6), kerr.CorruptMessage},
		{"lz4 with linked blocks", LZ4, linked, kerr.CorruptMessage},
		{"lz4 in two frames", LZ4, twice(LZ4), kerr.CorruptMessage},
		{"lz4 in its legacy framing", LZ4, lz4Frame(plain, lz4.LegacyOption(true)), kerr.CorruptMessage},
		{"zstd in two frames", Zstd, twice(Zstd), nil},
		{"zstd with a window of 128 MiB", Zstd, window(17), nil},
		{"zstd with a window of 256 MiB", Zstd, window(18), kerr.CorruptMessage},
	} {
		t.Run(c.name, func(t *testing.T) {
			b, err := Accept(withPayload(c.codec, 3, c.payload), defaultRules())
			wantCode(t, err, c.want)
			if err == nil {
				wantItems(t, read(t, b), threeItems())
			}
		})
	}
}

func TestCompressedDataCutShortIsCorrupt(t *testing.T) {
	for _, codec := range allCodecs[1:] {
		payload := clientCompress(codec, clientRecords(threeItems()))
		for size := 1; size < len(payload); size++ {
			if _, err := Accept(withPayload(codec, 3, payload[:size]), defaultRules()); err == nil {
				t.Fatalf("%v cut to %d of %d bytes was accepted", codec, size, len(payload))
			} else {
				wantCode(t, err, kerr.CorruptMessage)
			}
		}
		accept(t, withPayload(codec, 3, payload), defaultRules()) // the pooled decoder is unharmed
	}
}

func TestDecodersFillABufferToItsLastByte(t *testing.T) {
	var d decoders
	plain := bytes.Repeat([]byte("0123456789 abcdefghijklmnopqrstuvwxyz"), 10_000)
	for _, codec := range allCodecs[1:] {
		own := newCompressor(nil, compression{codec: codec}, len(plain))
		own.write(plain)
		for _, payload := range [][]byte{clientCompress(codec, plain), must(own.finish())} {
			for _, size := range []int{1, 64 << 10, len(plain) - 1} {
				_, err := d.decode(make([]byte, size), payload, codec, 2)
				wantEqual(t, codec.String()+" error", err, errNoRoom)
			}
			dst := make([]byte, len(plain))
			if n, err := d.decode(dst, payload, codec, 2); err != nil || !bytes.Equal(dst[:n], plain) {
				t.Fatalf("%v gave %d of %d bytes: %v", codec, n, len(plain), err)
			}
		}
	}
}

// repetitive returns a batch of records that each hold 1 MiB of a short pattern.
func repetitive(codec Codec, count int) []byte {
	value := bytes.Repeat([]byte("tick"), 1<<18)
	items := make([]item, count)
	for i := range items {
		items[i] = item{offset: int64(i), value: value}
	}
	if codec != Zstd {
		return clientBatch(codec, items)
	}
	// Zstd frames may be joined, so the value is compressed just once.
	var payload []byte
	front := []byte{0, 0} // attributes and timestamp
	back := clientCompress(Zstd, slices.Concat([]byte{1}, binary.AppendVarint(nil, 1<<20), value, []byte{0}))
	for _, it := range items {
		fields := binary.AppendVarint(front, it.offset)
		length := binary.AppendVarint(nil, int64(len(fields)+1+4+len(value)+1))
		payload = slices.Concat(payload, clientCompress(Zstd, append(length, fields...)), back)
	}
	return withPayload(Zstd, int32(count), payload)
}

func roomyRules() *Rules {
	rules := legacyRules()
	rules.MaxBytes = 100 << 20
	return rules
}

func TestHugeBatchesPassWhateverTheirRatio(t *testing.T) {
	for _, codec := range allCodecs[1:] {
		wantEqual(t, "count", accept(t, repetitive(codec, 9), roomyRules()).Count(), 9)
	}
	wantEqual(t, "count", accept(t, repetitive(Zstd, 255), defaultRules()).Count(), 255)
}

func TestBombsAtOnceShareOneLargeBuffer(t *testing.T) {
	bomb := repetitive(Zstd, 256) // over the limit by its records' framing
	runtime.GC()
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	// Holding the large workspace keeps a collection from freeing it between two
	// uses, so that bytes allocated are a measure of bytes in use.
	var large *workspace
	must(0, withLarge(func(w *workspace) error { large = w; return nil }))

	errs := make([]error, 3)
	var callers sync.WaitGroup
	for i := range errs {
		callers.Go(func() { _, errs[i] = Accept(bomb, defaultRules()) })
	}
	callers.Wait()
	runtime.ReadMemStats(&after)
	for _, err := range errs {
		wantCode(t, err, kerr.MessageTooLarge)
	}
	if allocated := (after.TotalAlloc - before.TotalAlloc) >> 20; allocated > 64+256+3*12 {
		t.Errorf("%d bombs allocated %d MiB", len(errs), allocated)
	}
	wantEqual(t, "large buffer", len(large.buffer), maxDecompressedBytes)

	runtime.GC()
	wantEqual(t, "large workspace after a collection", largeWorkspace.Value(), nil)
}

func TestHugeBatchesInLineHoldUpNoOrdinaryOnes(t *testing.T) {
	huge := repetitive(Zstd, 9)
	errs := make([]error, cap(smallSlots)+1)
	var callers, outgrown sync.WaitGroup
	largeSlot <- struct{}{}
	outgrown.Add(len(errs))
	for i := range errs {
		callers.Go(func() {
			done := sync.OnceFunc(outgrown.Done)
			errs[i] = withWorkspace(func(w *workspace) error {
				defer done()
				_, err := w.decompress(Zstd, 2, huge[HeaderSize:], nil)
				return err
			})
		})
	}
	outgrown.Wait()
	accept(t, clientBatch(Gzip, threeItems()), defaultRules())
	<-largeSlot
	callers.Wait()
	for _, err := range errs {
		wantCode(t, err, nil)
	}
}

func TestTheWrappersOfOneSetShareTheLimit(t *testing.T) {
	wrapper := clientWrapper(1, LZ4, 0, clientMessages(1, 0, item{value: make([]byte, 4<<20)}))
	rules := roomyRules()
	wantEqual(t, "count", accept(t, bytes.Repeat(wrapper, 3), rules).Count(), 3)
	rules.MaxBytes, rules.RequireKeys = len(wrapper), true // spares the work of compressing it all
	_, err := Accept(bytes.Repeat(wrapper, 63), rules)
	wantCode(t, err, kerr.InvalidRecord)
	_, err = Accept(bytes.Repeat(wrapper, 64), rules)
	wantCode(t, err, kerr.MessageTooLarge)
}

func TestBubblesShareTheSlotsAndThePools(t *testing.T) {
	for _, produced := range allCodecs {
		records := clientBatch(produced, threeItems())
		t.Run(produced.String(), func(t *testing.T) {
			t.Parallel()
			synctest.Test(t, func(t *testing.T) {
				var callers sync.WaitGroup
				for i := range 4 * cap(smallSlots) {
					callers.Go(func() {
						rules := defaultRules()
						rules.Codec = allCodecs[i%len(allCodecs)]
						if b, err := Accept(slices.Clone(records), rules); err != nil || b.Codec() != rules.Codec {
							t.Errorf("storing as %v: %v", rules.Codec, err)
						}
					})
				}
				callers.Wait()
			})
		})
	}
}

func TestAZstdFrameThatOverstatesItsSizeGetsNoLargeBuffer(t *testing.T) {
	// A content size of 200 MiB, and then one last block of one stored byte.
	frame := le.AppendUint32([]byte("\x28\xb5\x2f\xfd\x80\x00"), 200<<20)
	frame = append(frame, 0x09, 0, 0, 'x')
	w := workspace{sizes: smallSizes}
	_, err := w.decompress(Zstd, batchMagic, frame, nil)
	wantCode(t, err, kerr.CorruptMessage)
}
