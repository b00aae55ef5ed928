package batch

import (
	"bytes"
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kmsg"
)

func TestFramingDependsOnTheProduceVersion(t *testing.T) {
	good, zstd := clientBatch(None, threeItems()), clientBatch(Zstd, threeItems())
	for _, c := range []struct {
		name    string
		records []byte
		version int16
		want    *kerr.Error
	}{
		{"one batch", good, 3, nil},
		{"nothing", nil, 3, kerr.InvalidRecord},
		{"cut short", good[:len(good)-1], 3, kerr.InvalidRecord},
		{"two batches", slices.Concat(good, good), 3, kerr.InvalidRecord},
		{"a batch and part of another", slices.Concat(good, good[:40]), 3, nil},
		{"a batch and zeros", slices.Concat(good, make([]byte, 12)), 3, kerr.CorruptMessage},
		{"unknown magic", flipped(good, 16), 3, kerr.CorruptMessage},
		{"magic 1", clientSet(1, None, threeItems()[:1]), 3, kerr.InvalidRecord},
		{"magic 1 in its time", clientSet(1, None, threeItems()), 2, nil},
		{"zstd too early", zstd, 6, kerr.UnsupportedCompressionType},
		{"zstd too early, twice", slices.Concat(zstd, zstd), 6, kerr.UnsupportedCompressionType},
		{"zstd", zstd, 7, nil},
	} {
		t.Run(c.name, func(t *testing.T) {
			wantCode(t, CheckFraming(c.records, c.version), c.want)
			rules := defaultRules()
			rules.ProduceVersion = c.version
			b, err := Accept(c.records, rules)
			wantCode(t, err, c.want)
			if err == nil {
				wantCode(t, b.Verify(), nil)
			}
		})
	}
}

func TestHeaderRulesApplyInKafkasOrder(t *testing.T) {
	type rb = kmsg.RecordBatch
	moved := func(b *rb) { b.FirstOffset = 1 }
	padded := func(b *rb) { b.Records = make([]byte, 1000) }
	for _, c := range []struct {
		name    string
		edits   []edit
		damaged bool
		want    *kerr.Error
		cause   string
	}{
		{"any leader epoch", []edit{func(b *rb) { b.PartitionLeaderEpoch = 7 }}, false, nil, ""},
		{"base offset", []edit{moved}, false, kerr.InvalidRecord, "base offset"},
		{"size", []edit{padded}, false, kerr.MessageTooLarge, "limit of 1000"},
		{"checksum", nil, true, kerr.CorruptMessage, "checksum"},
		{"unknown codec", []edit{withFlags(5)}, false, kerr.InvalidRecord, "codec 5"},
		{
			"no records", []edit{
				func(b *rb) { b.NumRecords, b.LastOffsetDelta, b.Records = 0, -1, nil },
			}, false, kerr.InvalidRecord, "must hold",
		},
		{"negative count", []edit{func(b *rb) { b.NumRecords, b.LastOffsetDelta = -2, -3 }}, false, kerr.InvalidRecord, "must hold"},
		{"offset range", []edit{func(b *rb) { b.LastOffsetDelta = 3 }}, false, kerr.InvalidRecord, "ends at offset 3"},
		{"control", []edit{withFlags(0x20)}, false, kerr.InvalidRecord, "control"},
		{"no sequence", []edit{func(b *rb) { b.ProducerID = 0 }}, false, kerr.InvalidRecord, "sequence"},
		{
			"the broker's producer id", []edit{
				func(b *rb) { b.ProducerID, b.FirstSequence = BrokerProducerID, 0 },
			}, false, kerr.InvalidRecord, "reserved",
		},
		{"base offset before size", []edit{moved, padded}, true, kerr.InvalidRecord, "base offset"},
		{"size before checksum", []edit{padded}, true, kerr.MessageTooLarge, "limit"},
		{"checksum before control", []edit{withFlags(0x20)}, true, kerr.CorruptMessage, "checksum"},
	} {
		t.Run(c.name, func(t *testing.T) {
			records, rules := clientBatch(None, threeItems(), c.edits...), defaultRules()
			rules.MaxBytes = 1000
			if c.damaged {
				records = flipped(records, -1)
			}
			_, err := Accept(records, rules)
			wantCode(t, err, c.want)
			if err != nil && !strings.Contains(err.Error(), c.cause) {
				t.Fatalf("%q does not name %q", err, c.cause)
			}
		})
	}
}

func TestABatchShorterThanItsHeaderIsCorrupt(t *testing.T) {
	for size := 12; size < HeaderSize; size++ {
		records := clientBatch(None, threeItems())[:size:size]
		be.PutUint32(records[8:], uint32(size-12))
		_, err := Accept(records, defaultRules())
		wantCode(t, err, kerr.CorruptMessage)
	}
}

func TestMalformedRecordsAreInvalidInEveryCodec(t *testing.T) {
	// Attributes, two deltas, a null key, a null value and no headers. Varints
	// are zigzag: 1 is -1, and 2n is n.
	const good = "\x0c\x00\x00\x00\x01\x01\x00"
	for _, c := range []struct {
		name, records string
		count         int32
		want          *kerr.Error
	}{
		{"the smallest record", good, 1, nil},
		{"a padded varint", "\x0e\x00\x80\x00\x00\x01\x01\x00", 1, nil},
		{"too few records", good, 2, kerr.InvalidRecord},
		{"an absurd count", good, math.MaxInt32, kerr.InvalidRecord},
		{"too many records", good + good, 1, kerr.InvalidRecord},
		{"a stray byte", good + "\x00", 1, kerr.InvalidRecord},
		{"zero length", "\x00", 1, kerr.InvalidRecord},
		{"negative length", "\x01" + good[1:], 1, kerr.InvalidRecord},
		{"length past the end", "\x0e" + good[1:], 1, kerr.InvalidRecord},
		{"length short of the fields", "\x0a" + good[1:], 1, kerr.InvalidRecord},
		{"length past the fields", "\x0e" + good[1:] + "\x00", 1, kerr.InvalidRecord},
		{"a varint of six bytes", "\x8c\x80\x80\x80\x80\x00" + good[1:], 1, kerr.InvalidRecord},
		{"a varint over 32 bits", "\x14\x00\x00\x80\x80\x80\x80\x20\x01\x01\x00", 1, kerr.InvalidRecord},
		{"an endless timestamp", "\x0c\x00\x80\x80\x80\x80\x80", 1, kerr.InvalidRecord},
		{"key past the end", "\x0c\x00\x00\x00\x7e\x01\x00", 1, kerr.InvalidRecord},
		{"value past the end", "\x0c\x00\x00\x00\x01\x7e\x00", 1, kerr.InvalidRecord},
		{"negative header count", "\x0c\x00\x00\x00\x01\x01\x01", 1, kerr.InvalidRecord},
		{"absurd header count", "\x14\x00\x00\x00\x01\x01\xfe\xff\xff\xff\x0f", 1, kerr.InvalidRecord},
		{"null header key", "\x10\x00\x00\x00\x01\x01\x02\x01\x01", 1, kerr.InvalidRecord},
		{"header value past the end", "\x10\x00\x00\x00\x01\x01\x02\x00\x02", 1, kerr.InvalidRecord},
	} {
		t.Run(c.name, func(t *testing.T) {
			for _, codec := range allCodecs {
				_, err := Accept(withPayload(codec, c.count, clientCompress(codec, []byte(c.records))), defaultRules())
				wantCode(t, err, c.want)
				wantEqual(t, "records blamed", len(RecordErrors(err)), 0)
			}
		})
	}
}

func TestRecordRulesBlameEachRecord(t *testing.T) {
	key := []byte("k")
	for _, c := range []struct {
		name                string
		items               []item
		appendTime, flagged bool
		want                *kerr.Error
		blamed              []int32
	}{
		{name: "at the limits", items: []item{{timestamp: now - 100, key: key}, {timestamp: now + 10, key: []byte{}}}},
		{name: "no timestamp", items: []item{{timestamp: -1, key: key}}},
		{name: "past the limits", want: kerr.InvalidTimestamp, blamed: []int32{0, 2},
			items: []item{{timestamp: now - 101, key: key}, {timestamp: now, key: key}, {timestamp: now + 11, key: key}}},
		{
			name: "the earliest time there is", items: []item{{timestamp: math.MinInt64, key: key}},
			want: kerr.InvalidTimestamp, blamed: []int32{0},
		},
		{name: "any time under LogAppendTime", items: []item{{timestamp: 5, key: key}}, appendTime: true},
		{name: "no key", items: []item{{timestamp: now, key: key}, {timestamp: now}}, want: kerr.InvalidRecord, blamed: []int32{1}},
		{name: "a record's key before its time", items: []item{{timestamp: 5}}, want: kerr.InvalidRecord, blamed: []int32{0}},
		{
			name: "any bad time sets the code", items: []item{{timestamp: now}, {timestamp: 5, key: key}},
			want: kerr.InvalidTimestamp, blamed: []int32{0, 1},
		},
		{name: "flagged, on a CreateTime topic", items: []item{{timestamp: now, key: key}}, flagged: true},
		{
			name: "flagged, with no time", items: []item{{timestamp: -1, key: key}},
			flagged: true, want: kerr.InvalidTimestamp, blamed: []int32{0},
		},
		{
			name: "flagged, on a LogAppendTime topic", items: []item{{timestamp: now, key: key}},
			flagged: true, appendTime: true, want: kerr.InvalidTimestamp, blamed: []int32{0},
		},
	} {
		t.Run(c.name, func(t *testing.T) {
			rules := legacyRules()
			rules.RequireKeys, rules.LogAppendTime = true, c.appendTime
			rules.TimestampBeforeMaxMs, rules.TimestampAfterMaxMs = 100, 10
			var flags int8
			if c.flagged {
				flags = 0x08
			}
			for _, records := range [][]byte{
				clientBatch(None, c.items, withFlags(int16(flags))),
				clientBatch(LZ4, c.items, withFlags(int16(flags))),
				clientMessages(1, flags, c.items...),
				clientMessages(1, flags|int8(Gzip), item{
					timestamp: latest(c.items), value: clientCompress(Gzip, clientMessages(1, 0, c.items...)),
				}),
			} {
				b, err := Accept(records, rules)
				wantCode(t, err, c.want)
				if err == nil {
					wantEqual(t, "LogAppendTime", b.LogAppendTime(), c.appendTime)
				}
				var blamed []int32
				for _, r := range RecordErrors(err) {
					blamed = append(blamed, r.Index)
				}
				wantEqual(t, "records blamed", fmt.Sprint(blamed), fmt.Sprint(c.blamed))
			}
		})
	}
}

func TestOnlyTheFirstRecordErrorsAreListedButAllCount(t *testing.T) {
	items := changed(make([]item, 500), func(it *item) { it.timestamp = now })
	items[499] = item{timestamp: now + 1, key: []byte("k")}
	rules := defaultRules()
	rules.RequireKeys, rules.TimestampAfterMaxMs = true, 0
	_, err := Accept(clientBatch(None, items), rules)
	wantCode(t, err, kerr.InvalidTimestamp)
	wantEqual(t, "records listed", len(RecordErrors(err)), maxRecordErrors)
	wantEqual(t, "error", err.Error(), "record 0 has no key, which a compacted topic requires (500 refused in all)")
}

func TestAcceptedRecordsReachAClientUnchanged(t *testing.T) {
	forSeeds(t, 120, func(t *testing.T, random *rand.Rand) {
		items, produced, rules := randomItems(random), pick(random, allCodecs), defaultRules()
		rules.LogAppendTime = random.IntN(3) == 0
		stored := produced
		if random.IntN(2) == 0 {
			stored = pick(random, allCodecs)
			rules.Codec = stored
		}
		sent, misnumbered := items, random.IntN(5) == 0
		if misnumbered {
			sent = changed(items, func(it *item) { it.offset = 7 - 2*it.offset })
		}
		records := clientBatch(produced, sent, fromProducer, func(b *kmsg.RecordBatch) {
			b.MaxTimestamp = pick(random, []int64{b.MaxTimestamp, -1, math.MaxInt64})
		})

		b := accept(t, records, rules)
		if rules.LogAppendTime {
			items = changed(items, func(it *item) { it.timestamp = now })
		}
		wantBatch(t, b, stored, items)
		last := len(items) - 1
		wantEqual(t, "identity", identity(b), [...]any{
			int64(0), int64(last), int32(-1), int64(77), int16(3), int32(1000), int32(1000 + last), true, rules.LogAppendTime,
		})
		wantEqual(t, "in place", &b[0] == &records[0], stored == produced && !misnumbered)
	})
}

func TestAnUncompressedBatchIsAcceptedWithoutAllocating(t *testing.T) {
	records, rules := clientBatch(None, threeItems()), defaultRules()
	wantEqual(t, "allocations", testing.AllocsPerRun(10, func() { must(Accept(records, rules)) }), 0)
}

func TestMaxBytesCountsCompressedBytesAsSentAndAsStored(t *testing.T) {
	items := []item{{timestamp: now, value: bytes.Repeat([]byte("x"), 100_000)}}
	for _, codec := range allCodecs {
		records, rules := clientBatch(codec, items), defaultRules()
		rules.MaxBytes = len(records)
		accept(t, records, rules)
		rules.MaxBytes--
		_, err := Accept(records, rules)
		wantCode(t, err, kerr.MessageTooLarge)
	}

	// Repeats that lie too far apart for any of the broker's encoders to find.
	noise := make([]byte, 1100<<10)
	must(rand.NewChaCha8([32]byte{}).Read(noise))
	payload := zstdWithWindow(8<<20, clientRecords([]item{{offset: 1, value: slices.Concat(noise, noise)}}))
	records := withPayload(Zstd, 1, payload) // misnumbered, so that even zstd is rewritten
	for _, codec := range allCodecs {
		rules := defaultRules()
		rules.Codec, rules.MaxBytes = codec, 3<<20
		rules.MaxBytes = len(accept(t, records, rules))
		accept(t, records, rules)
		rules.MaxBytes--
		_, err := Accept(records, rules)
		wantCode(t, err, kerr.MessageTooLarge)
	}
}

func TestTheLimitOnDecompressedRecordsSparesUncompressedOnes(t *testing.T) {
	items := []item{{value: make([]byte, 40)}} // 46 bytes with its other fields
	for _, codec := range allCodecs {
		rules := defaultRules()
		rules.MaxDecompressedRecordBytes = 46
		accept(t, clientBatch(codec, items), rules)
		rules.MaxDecompressedRecordBytes = 45
		_, err := Accept(clientBatch(codec, items), rules)
		if codec == None {
			wantCode(t, err, nil)
		} else {
			wantCode(t, err, kerr.InvalidRecord)
		}
	}
}

func TestATopicsCompressionLevelHasItsEffect(t *testing.T) {
	random, items := rand.New(rand.NewPCG(1, 1)), make([]item, 500)
	words := strings.Fields("a pawl is the catch that lets a ratchet wheel move one tooth at a time and never back")
	for i := range items {
		items[i].offset = int64(i)
		for range 30 {
			items[i].value = append(items[i].value, pick(random, words)...)
		}
	}
	for codec, levels := range map[Codec][2]int{Gzip: {1, 9}, LZ4: {9, 17}, Zstd: {-131072, 22}} {
		var sizes [2]int
		for i, level := range levels {
			rules := defaultRules()
			rules.Codec = codec
			*map[Codec]*int{Gzip: &rules.GzipLevel, LZ4: &rules.LZ4Level, Zstd: &rules.ZstdLevel}[codec] = level
			b := accept(t, clientBatch(None, items), rules)
			wantBatch(t, b, codec, items)
			sizes[i] = len(b)
		}
		if sizes[1] >= sizes[0] {
			t.Errorf("%v at levels %v gives sizes %v", codec, levels, sizes)
		}
	}
}
