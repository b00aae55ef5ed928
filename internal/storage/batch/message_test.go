package batch

import (
	"bytes"
	"math"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/klauspost/compress/snappy/xerial"
	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kgo"
)

func TestMessageSetsBecomeOneBatch(t *testing.T) {
	forSeeds(t, 100, func(t *testing.T, random *rand.Rand) {
		magic, codec, rules := int8(random.IntN(2)), pick(random, legacyCodecs), legacyRules()
		items := inMagic(magic, randomItems(random))
		stride := int64(random.IntN(3)) // old clients number their messages in any way
		var set []byte
		for part := range slices.Chunk(changed(items, func(it *item) { it.offset *= stride }), 1+random.IntN(2*len(items))) {
			set = append(set, clientSet(magic, codec, part)...)
		}
		if random.IntN(3) == 0 {
			codec = pick(random, allCodecs)
			rules.Codec = codec
		}
		if rules.LogAppendTime = random.IntN(4) == 0; rules.LogAppendTime {
			items = changed(items, func(it *item) { it.timestamp = now })
		}
		b := accept(t, set, rules)
		wantBatch(t, b, codec, items)
		wantEqual(t, "identity", identity(b), [...]any{
			int64(0), int64(len(items) - 1), int32(-1), int64(-1), int16(-1), int32(-1), int32(-1), false, rules.LogAppendTime,
		})
	})
}

func TestMessageSetRules(t *testing.T) {
	v0, v1 := clientSet(0, None, threeItems()), clientSet(1, None, threeItems())
	batch := clientBatch(None, threeItems())
	one := func() []byte { return clientMessages(1, 0, item{}) }
	brokenLZ4 := func(magic int8, inner []byte) []byte {
		frame := lz4Frame(inner)
		frame[6] = xxHashByte(frame[:6])
		return clientMessages(magic, int8(LZ4), item{value: frame})
	}
	for _, c := range []struct {
		name string
		set  []byte
		want *kerr.Error
	}{
		{"a v2 batch", batch, nil},
		{"two v2 batches", slices.Concat(batch, batch), kerr.InvalidRecord},
		{"nothing", nil, kerr.InvalidRecord},
		{"a last message cut short", slices.Concat(v1, v1[:30]), nil},
		{"mixed magic", slices.Concat(v0, v1), kerr.InvalidRecord},
		{"a batch after messages", slices.Concat(v1, batch), kerr.InvalidRecord},
		{"a bad checksum", flipped(v1, -1), kerr.CorruptMessage},
		{"too short for magic 1", sealMessage(one()[:30]), kerr.CorruptMessage},
		{"a key past the end", sealMessage(flipped(one(), 26)), kerr.InvalidRecord},
		{"bytes after the value", sealMessage(append(one(), 0)), kerr.InvalidRecord},
		{"a message too large", clientMessages(1, 0, item{value: make([]byte, 1000)}), kerr.MessageTooLarge},
		{"too large once converted", bytes.Repeat(v1, 5), kerr.MessageTooLarge},
		{"an unknown codec", clientMessages(1, 7, item{value: v1}), kerr.InvalidRecord},
		{"zstd", clientWrapper(1, Zstd, 2, v1), kerr.InvalidRecord},
		{"framed snappy", clientMessages(0, int8(Snappy), item{value: xerial.Encode(nil, v0)}), nil},
		{"the broken lz4 checksum of magic 0", brokenLZ4(0, v0), nil},
		{"that checksum under magic 1", brokenLZ4(1, v1), kerr.CorruptMessage},
		{"a null wrapper", clientMessages(1, int8(Gzip), item{}), kerr.InvalidRecord},
		{"an empty wrapper", clientWrapper(1, Gzip, 0, nil), kerr.InvalidRecord},
		{"a wrapper of rubbish", clientMessages(1, int8(Gzip), item{value: v1}), kerr.CorruptMessage},
		{"a wrapper in a wrapper", clientWrapper(1, Gzip, 2, clientWrapper(1, Gzip, 2, v1)), kerr.InvalidRecord},
		{"another magic inside", clientWrapper(1, Gzip, 2, v0), kerr.InvalidRecord},
		{"a batch inside", clientWrapper(1, Gzip, 2, batch), kerr.InvalidRecord},
		{"a bad checksum inside", clientWrapper(1, Gzip, 2, flipped(v1, -1)), kerr.CorruptMessage},
		{"cut short inside", clientWrapper(1, Gzip, 2, v1[:len(v1)-1]), kerr.CorruptMessage},
		{"a wrapper at offset 0", clientWrapper(1, Gzip, 0, v1), nil},
		{"a wrapper below its last message", clientWrapper(1, Gzip, 1, v1), kerr.InvalidRecord},
		{"the same under magic 0", clientWrapper(0, Gzip, 1, v0), nil},
	} {
		t.Run(c.name, func(t *testing.T) {
			rules := legacyRules()
			rules.MaxBytes = 1000
			b, err := Accept(c.set, rules)
			wantCode(t, err, c.want)
			if err == nil {
				wantItems(t, inMagic(0, consume(t, b)), inMagic(0, threeItems()))
			}
		})
	}
}

// consumeSet is consume for a client of magic 0 or 1, which for magic 0 insists
// on the broken lz4 checksum.
func consumeSet(t testing.TB, set []byte, magic int8) (items []item) {
	t.Helper()
	for len(set) > 0 {
		m := slices.Clone(set[:12+be.Uint32(set[8:])])
		set = set[len(m):]
		wantEqual(t, "magic", int8(m[16]), magic)
		if magic == 0 && Codec(m[17]) == LZ4 {
			frame := m[26:]
			wantEqual(t, "lz4 header checksum", frame[6], xxHashByte(frame[:6]))
			frame[6] = xxHashByte(frame[4:6])
			sealMessage(m)
		}
		inside := consume(t, m)
		wantEqual(t, "offset of the outer message", int64(be.Uint64(m)), inside[len(inside)-1].offset)
		items = append(items, inside...)
	}
	return items
}

func TestAnOldClientReadsEveryRecordWithinItsLimit(t *testing.T) {
	forSeeds(t, 60, func(t *testing.T, random *rand.Rand) {
		var log []byte
		var want []item
		next, magic := int64(1000), int8(random.IntN(2))
		for range 1 + random.IntN(4) {
			rules := defaultRules()
			rules.LogAppendTime = random.IntN(4) == 0
			b := accept(t, clientBatch(pick(random, legacyCodecs), randomItems(random)), rules)
			b.SetBaseOffset(next)
			b = must(b.Filter(func(Record) bool { return random.IntN(5) > 0 }, -1))
			marker := NewMarker(1, 0, true, 0, now)
			marker.SetBaseOffset(b.LastOffset() + 1)
			log, want, next = slices.Concat(log, b, marker), append(want, inMagic(magic, consume(t, b))...), marker.LastOffset()+1
		}

		maxBytes := 200 << random.IntN(12)
		for from := int64(0); len(want) > 0; {
			out := must(Downconvert([]byte("kept"), log, magic, from, maxBytes))
			wantEqual(t, "prefix", string(out[:4]), "kept")
			got := consumeSet(t, out[4:], magic)
			if len(got) == 0 || len(got) > len(want) {
				t.Fatalf("got %d records from offset %d, with %d to go", len(got), from, len(want))
			}
			wantItems(t, got, want[:len(got)])
			if len(out)-4 > maxBytes && (len(got) > 1 || len(clientMessages(magic, 0, got...)) <= maxBytes) {
				t.Fatalf("%d records take %d bytes, over the limit of %d", len(got), len(out)-4, maxBytes)
			}
			from, want = got[len(got)-1].offset+1, want[len(got):]
		}
	})
}

func TestFetchedMessagesKeepTheirCodecAndTimestampType(t *testing.T) {
	rules := defaultRules()
	rules.LogAppendTime = true
	for _, codec := range legacyCodecs {
		b := accept(t, clientBatch(codec, threeItems()), rules)
		wantEqual(t, "attributes of magic 0", must(Downconvert(nil, b, 0, 0, 1000))[17], byte(codec))
		wantEqual(t, "attributes of magic 1", must(Downconvert(nil, b, 1, 0, 1000))[17], byte(codec)|0x08)
	}
}

func TestInnerOffsetsAreAbsoluteInMagic0AndRelativeInMagic1(t *testing.T) {
	b := Batch(clientBatch(Snappy, threeItems()))
	b.SetBaseOffset(100)
	for magic, want := range [][2]int64{{101, 102}, {0, 1}} {
		value := must(Downconvert(nil, b, int8(magic), 101, 1000))[26+8*magic:]
		wantEqual(t, "framing", string(value[:8]), "\x82SNAPPY\x00")
		inner := consume(t, must(clientDecompressor.Decompress(value, kgo.CodecSnappy)))
		wantEqual(t, "inner offsets", [2]int64{inner[0].offset, inner[1].offset}, want)
	}
}

func TestALargeBatchIsSplitIntoWrappers(t *testing.T) {
	b := repetitive(Gzip, 3)
	set := must(Downconvert(nil, b, 1, 0, math.MaxInt32))
	wantItems(t, consumeSet(t, set, 1), consume(t, b))
	wantEqual(t, "records in the first wrapper", len(consume(t, set[:12+be.Uint32(set[8:])])), 1)
}

func TestBatchesWithNoMessagesGiveAnEmptySet(t *testing.T) {
	emptied := must(Batch(clientBatch(Zstd, threeItems())).Filter(func(Record) bool { return false }, -1))
	set, err := Downconvert(nil, slices.Concat(NewMarker(1, 0, false, 0, now), emptied), 1, 0, 1000)
	wantCode(t, err, nil)
	wantEqual(t, "bytes", len(set), 0)
}

func TestAnOldClientReadsUpToABatchThatCannotBeConverted(t *testing.T) {
	good := clientBatch(None, threeItems())
	for _, c := range []struct {
		bad  Batch
		want *kerr.Error
	}{
		{flipped(good, -1), kerr.CorruptMessage},
		{slices.Clone(good[:100]), kerr.CorruptMessage},
		{withPayload(None, 4, clientRecords(threeItems())), kerr.InvalidRecord},
	} {
		c.bad.SetBaseOffset(3)
		log := slices.Concat(good, c.bad)
		wantItems(t, consume(t, must(Downconvert(nil, log, 1, 0, 10_000))), inMagic(1, threeItems()))
		out, err := Downconvert([]byte("kept"), log, 1, 3, 10_000)
		wantCode(t, err, c.want)
		wantEqual(t, "output", string(out), "kept")
	}
}
