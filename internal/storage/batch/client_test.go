package batch

// This file plays the client. It encodes and decodes with franz-go alone, so
// that the tests do not check the package against itself.

import (
	"bytes"
	"errors"
	"fmt"
	"hash/crc32"
	"math"
	"math/rand/v2"
	"reflect"
	"slices"
	"testing"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kgo"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/pawlmq/pawl/internal/protocol/errcode"
)

const now = 1_700_000_000_000

var (
	allCodecs    = []Codec{None, Gzip, Snappy, LZ4, Zstd}
	legacyCodecs = allCodecs[:4]

	clientDecompressor = kgo.DefaultDecompressor()
	clientCompressors  = map[Codec]kgo.Compressor{
		Gzip:   must(kgo.DefaultCompressor(kgo.GzipCompression())),
		Snappy: must(kgo.DefaultCompressor(kgo.SnappyCompression())),
		LZ4:    must(kgo.DefaultCompressor(kgo.Lz4Compression())),
		Zstd:   must(kgo.DefaultCompressor(kgo.ZstdCompression())),
	}
)

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

// item is a record as a user sees it.
type item struct {
	offset, timestamp int64
	key, value        []byte
	headers           []Header
}

func threeItems() []item {
	return []item{
		{0, now - 5, []byte("a"), []byte("one"), []Header{{"h", []byte("v")}, {"", nil}}},
		{1, now + 5, []byte{}, nil, nil},
		{2, now, []byte("c"), bytes.Repeat([]byte("three"), 40), nil},
	}
}

func randomItems(random *rand.Rand) []item {
	text := func() []byte {
		if random.IntN(8) == 0 {
			return nil
		}
		data, alphabet := make([]byte, random.IntN(1<<random.IntN(11))), 1<<random.IntN(9)
		for i := range data {
			data[i] = byte(random.IntN(alphabet))
		}
		return data
	}
	items := make([]item, 1+random.IntN(1<<random.IntN(9)))
	for i := range items {
		items[i] = item{int64(i), now + random.Int64N(1<<random.IntN(40)) - 500, text(), text(), nil}
		for range max(0, random.IntN(6)-3) {
			items[i].headers = append(items[i].headers, Header{string(text()), text()})
		}
	}
	return items
}

// forSeeds runs a property once for each seed, which names the subtest.
func forSeeds(t *testing.T, seeds uint64, property func(*testing.T, *rand.Rand)) {
	for seed := range seeds {
		t.Run(fmt.Sprint("seed=", seed), func(t *testing.T) { property(t, rand.New(rand.NewPCG(seed, 0))) })
	}
}

func pick[T any](random *rand.Rand, from []T) T { return from[random.IntN(len(from))] }

func changed(items []item, change func(*item)) []item {
	items = slices.Clone(items)
	for i := range items {
		change(&items[i])
	}
	return items
}

// inMagic is what is left of items in a message set.
func inMagic(magic int8, items []item) []item {
	return changed(items, func(it *item) {
		it.headers = nil
		if magic == 0 {
			it.timestamp = -1
		}
	})
}

func latest(items []item) int64 {
	timestamp := int64(-1)
	for _, it := range items {
		timestamp = max(timestamp, it.timestamp)
	}
	return timestamp
}

func defaultRules() *Rules {
	return &Rules{
		ProduceVersion: 9, MaxBytes: 1 << 20, Codec: AsProduced,
		TimestampBeforeMaxMs: math.MaxInt64, TimestampAfterMaxMs: math.MaxInt64, Now: now,
	}
}

func legacyRules() *Rules {
	rules := defaultRules()
	rules.ProduceVersion = 2
	return rules
}

func clientCompress(codec Codec, data []byte) []byte {
	if codec == None {
		return data
	}
	compressed, used := clientCompressors[codec].Compress(new(bytes.Buffer), data)
	if Codec(used) != codec {
		panic(fmt.Sprintf("the client used codec %d for %v", used, codec))
	}
	return compressed
}

func clientRecords(items []item) (data []byte) {
	for _, it := range items {
		r := kmsg.Record{TimestampDelta64: it.timestamp - items[0].timestamp, OffsetDelta: int32(it.offset), Key: it.key, Value: it.value}
		for _, h := range it.headers {
			r.Headers = append(r.Headers, kmsg.Header{Key: h.Key, Value: h.Value})
		}
		r.Length = int32(len(r.AppendTo(nil)) - 1)
		data = r.AppendTo(data)
	}
	return data
}

type edit = func(*kmsg.RecordBatch)

// clientBatch applies the edits before it works out the length and checksum.
func clientBatch(codec Codec, items []item, edits ...edit) []byte {
	b := kmsg.RecordBatch{
		PartitionLeaderEpoch: -1, Magic: 2, Attributes: int16(codec),
		LastOffsetDelta: int32(len(items) - 1), NumRecords: int32(len(items)),
		FirstTimestamp: items[0].timestamp, MaxTimestamp: latest(items),
		ProducerID: -1, ProducerEpoch: -1, FirstSequence: -1,
		Records: clientCompress(codec, clientRecords(items)),
	}
	for _, edit := range edits {
		edit(&b)
	}
	b.Length = int32(49 + len(b.Records))
	b.CRC = int32(crc32.Checksum(b.AppendTo(nil)[21:], crc32.MakeTable(crc32.Castagnoli)))
	return b.AppendTo(nil)
}

func withPayload(codec Codec, count int32, payload []byte) []byte {
	return clientBatch(None, threeItems(), func(b *kmsg.RecordBatch) {
		b.Attributes, b.NumRecords, b.LastOffsetDelta, b.Records = int16(codec), count, count-1, payload
	})
}

func withFlags(flags int16) edit { return func(b *kmsg.RecordBatch) { b.Attributes |= flags } }

func fromProducer(b *kmsg.RecordBatch) {
	b.ProducerID, b.ProducerEpoch, b.FirstSequence = 77, 3, 1000
	b.Attributes |= 0x10
}

func clientMessages(magic, attributes int8, items ...item) (set []byte) {
	for _, it := range items {
		m := (&kmsg.MessageV0{Offset: it.offset, Attributes: attributes, Key: it.key, Value: it.value}).AppendTo(nil)
		if magic == 1 {
			m = (&kmsg.MessageV1{
				Offset: it.offset, Magic: 1, Attributes: attributes, Timestamp: it.timestamp, Key: it.key, Value: it.value,
			}).AppendTo(nil)
		}
		set = append(set, sealMessage(m)...)
	}
	return set
}

func sealMessage(m []byte) []byte {
	be.PutUint32(m[8:], uint32(len(m)-12))
	be.PutUint32(m[12:], crc32.ChecksumIEEE(m[16:]))
	return m
}

func clientWrapper(magic int8, codec Codec, offset int64, inner []byte) []byte {
	return clientMessages(magic, int8(codec), item{offset: offset, timestamp: now, value: clientCompress(codec, inner)})
}

func clientSet(magic int8, codec Codec, items []item) []byte {
	set := clientMessages(magic, 0, items...)
	if codec == None {
		return set
	}
	return clientWrapper(magic, codec, items[len(items)-1].offset, set)
}

// consume reads fetched bytes of any magic.
func consume(t testing.TB, data []byte) (items []item) {
	t.Helper()
	fetched, _ := kgo.ProcessFetchPartition(kgo.ProcessFetchPartitionOpts{KeepControlRecords: true},
		&kmsg.FetchResponseTopicPartition{RecordBatches: slices.Clone(data)}, clientDecompressor, nil)
	if fetched.Err != nil {
		t.Fatalf("the client cannot read the records: %v", fetched.Err)
	}
	for _, r := range fetched.Records {
		it := item{r.Offset, r.Timestamp.UnixMilli(), r.Key, r.Value, nil}
		if r.Attrs.TimestampType() < 0 {
			it.timestamp = -1
		}
		for _, h := range r.Headers {
			it.headers = append(it.headers, Header{h.Key, h.Value})
		}
		items = append(items, it)
	}
	return items
}

// read is consume through the package's own reader.
func read(t testing.TB, b Batch) (items []item) {
	t.Helper()
	for r, err := range b.Records() {
		if err != nil {
			t.Fatal(err)
		}
		it := item{r.Offset, r.Timestamp, slices.Clone(r.Key), slices.Clone(r.Value), nil}
		for h := range r.Headers() {
			it.headers = append(it.headers, Header{h.Key, slices.Clone(h.Value)})
		}
		items = append(items, it)
	}
	return items
}

func wantItems(t testing.TB, got, want []item) {
	t.Helper()
	if len(got) != len(want) {
		t.Fatalf("got %d records, want %d", len(got), len(want))
	}
	for i := range got {
		if !reflect.DeepEqual(got[i], want[i]) {
			t.Fatalf("record %d:\n got %.300s\nwant %.300s", i, fmt.Sprintf("%#v", got[i]), fmt.Sprintf("%#v", want[i]))
		}
	}
}

// wantBatch checks b with both readers.
func wantBatch(t testing.TB, b Batch, codec Codec, want []item) {
	t.Helper()
	if err := b.Verify(); err != nil {
		t.Fatal(err)
	}
	wantEqual(t, "codec", b.Codec(), codec)
	wantEqual(t, "count", int(b.Count()), len(want))
	wantEqual(t, "max timestamp", b.MaxTimestamp(), latest(want))
	wantItems(t, consume(t, b), want)
	wantItems(t, read(t, b), want)
}

func wantEqual[T comparable](t testing.TB, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Fatalf("%s is %v, want %v", what, got, want)
	}
}

// wantCode takes nil for success.
func wantCode(t testing.TB, err error, want *kerr.Error) {
	t.Helper()
	if want == nil && err != nil || want != nil && (!errors.Is(err, want) || errcode.Of(err) != want.Code) {
		t.Fatalf("got code %d (%v), want %v", errcode.Of(err), err, want)
	}
}

func accept(t testing.TB, records []byte, rules *Rules) Batch {
	t.Helper()
	b, err := Accept(records, rules)
	wantCode(t, err, nil)
	return b
}

func flipped(data []byte, at int) []byte {
	data = slices.Clone(data)
	data[(at+len(data))%len(data)] ^= 0x55
	return data
}
