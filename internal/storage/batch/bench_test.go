package batch

import (
	"fmt"
	"math"
	"math/rand/v2"
	"testing"
)

// textItems returns records like an application's events, each with a key and a header.
func textItems(count, valueBytes int) []item {
	random, items := rand.New(rand.NewPCG(1, 1)), make([]item, count)
	for i := range items {
		var value []byte
		for len(value) < valueBytes {
			value = fmt.Appendf(value, `{"user":%d,"page":"/items/%d"} `, random.IntN(1e6), random.IntN(1e3))
		}
		items[i] = item{offset: int64(i), timestamp: now + int64(i/50), value: value[:valueBytes]}
		items[i].key = fmt.Appendf(nil, "user-%07d", random.IntN(1e7))
		items[i].headers = []Header{{"trace", fmt.Appendf(nil, "%016x", random.Uint64())}}
	}
	return items
}

func benchmarkAccept(b *testing.B, records []byte, count int, rules *Rules) {
	b.ReportAllocs()
	for b.Loop() {
		must(Accept(records, rules))
	}
	b.ReportMetric(float64(b.Elapsed())/float64(b.N*count), "ns/record")
}

func BenchmarkAccept(b *testing.B) {
	for _, codec := range allCodecs {
		for _, shape := range [][2]int{{1, 100}, {150, 100}, {900, 1000}} {
			b.Run(fmt.Sprintf("%v/%dx%dB", codec, shape[0], shape[1]), func(b *testing.B) {
				b.SetBytes(int64(shape[0] * shape[1]))
				benchmarkAccept(b, clientBatch(codec, textItems(shape[0], shape[1])), shape[0], defaultRules())
			})
		}
	}
}

func BenchmarkRecompress(b *testing.B) {
	for _, codec := range allCodecs[1:] {
		b.Run(codec.String(), func(b *testing.B) {
			rules := defaultRules()
			rules.Codec = codec
			benchmarkAccept(b, clientBatch(None, textItems(150, 100)), 150, rules)
		})
	}
}

func BenchmarkUpconvert(b *testing.B) {
	benchmarkAccept(b, clientSet(1, None, textItems(150, 100)), 150, legacyRules())
}

func BenchmarkDownconvert(b *testing.B) {
	batch := clientBatch(None, textItems(150, 100))
	var set []byte
	b.ReportAllocs()
	for b.Loop() {
		set = must(Downconvert(set[:0], batch, 1, 0, math.MaxInt32))
	}
}
