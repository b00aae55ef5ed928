package batch

import (
	"bytes"
	"math"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kmsg"
	"go.uber.org/goleak"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func TestAccessorsNeedOnlyTheHeader(t *testing.T) {
	whole := clientBatch(LZ4, threeItems(), fromProducer, func(b *kmsg.RecordBatch) { b.FirstOffset, b.PartitionLeaderEpoch = 40, 7 })
	b := Batch(whole[:HeaderSize:HeaderSize])
	wantEqual(t, "offsets", [2]int64{b.BaseOffset(), b.LastOffset()}, [2]int64{40, 42})
	wantEqual(t, "timestamps", [2]int64{b.firstTimestamp(), b.MaxTimestamp()}, [2]int64{now - 5, now + 5})
	wantEqual(t, "producer", [2]int64{b.ProducerID(), int64(b.ProducerEpoch())}, [2]int64{77, 3})
	wantEqual(t, "sequences", [2]int32{b.BaseSequence(), b.LastSequence()}, [2]int32{1000, 1002})
	wantEqual(t, "size", b.Size(), len(whole))
	wantEqual(t, "leader epoch", b.LeaderEpoch(), 7)
	wantEqual(t, "magic", b.Magic(), 2)
	wantEqual(t, "codec", b.Codec().String(), "lz4")
	_, horizon := b.DeleteHorizon()
	wantEqual(t, "flags", [4]bool{b.Transactional(), b.Control(), b.LogAppendTime(), horizon}, [4]bool{true})
}

func TestLastSequenceWraps(t *testing.T) {
	for base, want := range map[int32]int32{-1: -1, 0: 2, math.MaxInt32 - 2: math.MaxInt32, math.MaxInt32 - 1: 0, math.MaxInt32: 1} {
		b := Batch(clientBatch(None, threeItems(), func(b *kmsg.RecordBatch) { b.FirstSequence = base }))
		wantEqual(t, "last sequence", b.LastSequence(), want)
	}
}

func TestOffsetAndEpochChangeWithoutANewChecksum(t *testing.T) {
	b := Batch(clientBatch(Gzip, threeItems()))
	b.SetBaseOffset(1 << 40)
	b.SetLeaderEpoch(9)
	wantBatch(t, b, Gzip, changed(threeItems(), func(it *item) { it.offset += 1 << 40 }))
	wantEqual(t, "leader epoch", b.LeaderEpoch(), 9)
}

func TestVerifyNoticesAnyDamagedByte(t *testing.T) {
	b := clientBatch(None, threeItems())
	for at := range b {
		want := kerr.CorruptMessage
		if at < 8 || at >= 12 && at < 16 { // the base offset and the leader epoch
			want = nil
		}
		wantCode(t, Batch(flipped(b, at)).Verify(), want)
		wantCode(t, Batch(b[:at]).Verify(), kerr.CorruptMessage)
	}
}

func TestNextSplitsOnlyWholeBatches(t *testing.T) {
	first, second := clientBatch(None, threeItems()), clientBatch(Zstd, threeItems())
	b, rest, err := Next(slices.Concat(first, second))
	if err != nil || !bytes.Equal(b, first) || !bytes.Equal(rest, second) {
		t.Fatalf("split into %d and %d bytes: %v", len(b), len(rest), err)
	}
	for size := range first {
		_, _, err := Next(first[:size])
		wantCode(t, err, kerr.CorruptMessage)
	}
	for _, length := range []int32{math.MinInt32, -1, 0, 48, math.MaxInt32} {
		be.PutUint32(first[8:], uint32(length))
		_, _, err := Next(first)
		wantCode(t, err, kerr.CorruptMessage)
	}
}

func TestBuiltBatchesReadBackInAClient(t *testing.T) {
	forSeeds(t, 100, func(t *testing.T, random *rand.Rand) {
		items, builder := randomItems(random), NewBuilder()
		for _, it := range items {
			key := slices.Clone(it.key)
			builder.Add(it.timestamp, key, it.value, it.headers...)
			clear(key)
		}
		plain := clientBatch(None, items)
		wantEqual(t, "size", builder.Size(), len(plain))
		if !bytes.Equal(builder.Build(), plain) {
			t.Fatal("the batch differs from the client's")
		}
		builder.Codec = pick(random, allCodecs)
		wantBatch(t, builder.Build(), builder.Codec, items)
	})
}

func TestLeavingALoopEarlyReleasesTheWorkspace(t *testing.T) {
	for r, err := range Batch(clientBatch(Snappy, threeItems())).Records() {
		wantCode(t, err, nil)
		wantEqual(t, "turns taken", len(smallSlots), 1)
		for h := range r.Headers() {
			wantEqual(t, "first header", h.Key, "h")
			break
		}
		break
	}
	wantEqual(t, "turns taken", len(smallSlots), 0)
}

func TestRecordsYieldsWhatPrecedesAnError(t *testing.T) {
	var errs []error
	for _, err := range Batch(withPayload(None, 4, clientRecords(threeItems()))).Records() {
		errs = append(errs, err)
	}
	wantEqual(t, "steps", len(errs), 4)
	wantCode(t, errs[2], nil)
	wantCode(t, errs[3], kerr.InvalidRecord)
}

func controlBatch(key, value []byte) []byte {
	return clientBatch(None, []item{{timestamp: now, key: key, value: value}}, fromProducer, withFlags(0x20),
		func(b *kmsg.RecordBatch) { b.FirstSequence = -1 })
}

func TestMarkersHaveKafkasLayout(t *testing.T) {
	for kind, commit := range []bool{false, true} {
		value := kmsg.EndTxnMarker{CoordinatorEpoch: 12}
		b := NewMarker(77, 3, commit, 12, now)
		if want := controlBatch([]byte{0, 0, 0, byte(kind)}, value.AppendTo(nil)); !bytes.Equal(b, want) {
			t.Fatalf("marker is\n%x, want\n%x", b, want)
		}
		gotCommit, epoch, err := b.Marker()
		wantCode(t, err, nil)
		wantEqual(t, "commit", gotCommit, commit)
		wantEqual(t, "coordinator epoch", epoch, 12)
	}
}

func TestMarkerRefusesOtherBatches(t *testing.T) {
	for name, b := range map[string]Batch{
		"users' records": clientBatch(None, []item{{key: make([]byte, 4), value: make([]byte, 6)}}),
		"short key":      controlBatch(make([]byte, 3), make([]byte, 6)),
		"short value":    controlBatch(make([]byte, 4), make([]byte, 5)),
		"leader change":  controlBatch([]byte{0, 0, 0, 2}, make([]byte, 6)),
		"emptied":        must(NewMarker(1, 0, true, 0, now).Filter(func(Record) bool { return false }, -1)),
	} {
		t.Run(name, func(t *testing.T) {
			_, _, err := b.Marker()
			wantCode(t, err, kerr.InvalidRecord)
		})
	}
}
