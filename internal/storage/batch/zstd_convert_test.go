package batch

import (
	"slices"
	"testing"
)

func TestZstdIsFoundHoweverTheBytesAreCut(t *testing.T) {
	plain := slices.Concat(clientBatch(None, threeItems()), clientBatch(LZ4, threeItems()))
	for want, log := range map[bool][]byte{false: plain, true: slices.Concat(plain, clientBatch(Zstd, threeItems()), plain)} {
		for size := 1; size <= len(log); size++ {
			var finder ZstdFinder
			for piece := range slices.Chunk(log, size) {
				_, _ = finder.Write(piece)
			}
			wantEqual(t, "found", finder.Found, want)
		}
	}
}

func TestConsumersThatPredateZstdGetTheSameRecordsInGzip(t *testing.T) {
	stored := clientBatch(Zstd, threeItems())
	converted := Batch(must(WithoutZstd(slices.Concat(stored, stored), 1)))
	wantEqual(t, "codec", converted.Codec(), Gzip)
	wantEqual(t, "size", len(converted), converted.Size())
	wantItems(t, consume(t, converted), consume(t, stored))

	messages := must(Downconvert(nil, stored, 1, 0, 10_000))
	wantEqual(t, "codec", message(messages).codec(), Gzip)
	wantItems(t, consume(t, messages), inMagic(1, threeItems()))
}
