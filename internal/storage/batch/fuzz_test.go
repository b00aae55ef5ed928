package batch

import (
	"math"
	"slices"
	"testing"

	"github.com/klauspost/compress/snappy/xerial"
	"github.com/twmb/franz-go/pkg/kerr"

	"github.com/pawlmq/pawl/internal/protocol/errcode"
)

// fuzzAccept checks what Accept promises: a refusal has a real code, and what is
// accepted reads the same in a client, in every format. Bits of settings choose
// the rules.
func fuzzAccept(t *testing.T, records []byte, settings byte) {
	rules := legacyRules()
	rules.Codec = Codec(settings&7)%6 - 1
	rules.RequireKeys, rules.LogAppendTime = settings&8 != 0, settings&16 != 0
	rules.TimestampBeforeMaxMs, rules.TimestampAfterMaxMs = now, now // times that a client's clock type holds
	b, err := Accept(records, rules)
	if err != nil {
		wantRefusal(t, err)
		return
	}
	items := read(t, b)
	wantBatch(t, b, b.Codec(), items)
	wantEqual(t, "last offset", items[len(items)-1].offset, b.LastOffset())
	magic := int8(settings >> 7)
	wantItems(t, consumeSet(t, must(Downconvert(nil, b, magic, 0, math.MaxInt32)), magic), inMagic(magic, items))
}

func wantRefusal(t *testing.T, err error) {
	if errcode.Of(err) == kerr.UnknownServerError.Code {
		t.Fatalf("error without a code: %v", err)
	}
}

// FuzzBatch repairs the length and checksum, which would stop nearly every input.
func FuzzBatch(f *testing.F) {
	for i, codec := range allCodecs {
		f.Add(clientBatch(codec, threeItems()), byte(0))
		f.Add(clientBatch(codec, threeItems(), fromProducer), byte(0x91+i))
	}
	f.Add(withPayload(Snappy, 3, xerial.Encode(nil, clientRecords(threeItems()))), byte(8))
	f.Add([]byte(NewMarker(1, 0, true, 0, now)), byte(0))
	f.Fuzz(func(t *testing.T, data []byte, settings byte) {
		b := Batch(slices.Clone(data))
		if len(b) >= HeaderSize {
			b.updateChecksum()
			// Recovery and compaction read batches that Accept never saw.
			_, _, markerErr := b.Marker()
			_, filterErr := b.Filter(func(r Record) bool { return r.Offset%2 == 0 }, -1)
			_, convertErr := Downconvert(nil, b, 1, 0, 500)
			for _, err := range []error{markerErr, filterErr, convertErr} {
				wantRefusal(t, err)
			}
		}
		fuzzAccept(t, b, settings)
	})
}

// FuzzMessageSet repairs checksums too, and tries each set bare and wrapped.
func FuzzMessageSet(f *testing.F) {
	for magic := range int8(2) {
		for i, codec := range legacyCodecs {
			f.Add(clientSet(magic, codec, threeItems()), byte(i)|byte(magic)<<7)
		}
	}
	f.Fuzz(func(t *testing.T, data []byte, settings byte) {
		set := slices.Clone(data)
		for m, rest, _ := nextEntry(set); m != nil; m, rest, _ = nextEntry(rest) {
			sealMessage(m)
		}
		fuzzAccept(t, clientWrapper(int8(settings>>7), Snappy, 0, set), settings)
		fuzzAccept(t, set, settings)
	})
}
