package batch

import (
	"bytes"
	"math/rand/v2"
	"testing"

	"github.com/twmb/franz-go/pkg/kerr"
)

func keepAll(Record) bool { return true }

func TestFilterKeepsChosenRecordsAndTheBatchsIdentity(t *testing.T) {
	forSeeds(t, 80, func(t *testing.T, random *rand.Rand) {
		codec, items, rules := pick(random, allCodecs), randomItems(random), defaultRules()
		rules.LogAppendTime = random.IntN(4) == 0
		original := accept(t, clientBatch(codec, items, fromProducer), rules)
		original.SetBaseOffset(500)
		original.SetLeaderEpoch(4)
		items = consume(t, original)

		b, horizon := original, int64(-1)
		for len(items) > 0 {
			var kept []item
			var asked int
			newHorizon := pick(random, []int64{-1, -1, now + 86_400_000})
			horizon = max(horizon, newHorizon)
			before := b.MaxTimestamp()
			b = must(b.Filter(func(r Record) bool {
				wantEqual(t, "offset offered", r.Offset, items[asked].offset)
				keep := random.IntN(3) == 0
				if keep {
					kept = append(kept, items[asked])
				}
				asked++
				return keep
			}, newHorizon))
			wantEqual(t, "records offered", asked, len(items))

			if items = kept; len(items) > 0 {
				wantBatch(t, b, codec, items)
			} else {
				wantCode(t, b.Verify(), nil)
				wantEqual(t, "size when empty", len(b), HeaderSize)
				wantEqual(t, "max timestamp when empty", b.MaxTimestamp(), before)
				wantItems(t, append(consume(t, b), read(t, b)...), nil)
			}
			gotHorizon, _ := b.DeleteHorizon()
			wantEqual(t, "delete horizon", gotHorizon, horizon)
			wantEqual(t, "identity", identity(b), identity(original))
		}
	})
}

func identity(b Batch) [9]any {
	return [...]any{
		b.BaseOffset(), b.LastOffset(), b.LeaderEpoch(), b.ProducerID(), b.ProducerEpoch(),
		b.BaseSequence(), b.LastSequence(), b.Transactional(), b.LogAppendTime(),
	}
}

func TestFilterReturnsAnUnchangedBatchItself(t *testing.T) {
	for _, codec := range allCodecs {
		b := Batch(clientBatch(codec, threeItems()))
		wantEqual(t, "address", &must(b.Filter(keepAll, -1))[0], &b[0])

		marked := must(b.Filter(keepAll, now+100))
		wantBatch(t, marked, codec, threeItems())
		wantEqual(t, "address", &must(marked.Filter(keepAll, now+100))[0], &marked[0])
		if !bytes.Equal(b, clientBatch(codec, threeItems())) {
			t.Fatal("Filter wrote to its input")
		}
	}
}

func TestAMarkerSurvivesGettingAHorizon(t *testing.T) {
	commit, epoch, err := must(NewMarker(1, 0, true, 6, now).Filter(keepAll, now+100)).Marker()
	if !commit || epoch != 6 || err != nil {
		t.Fatalf("got %v, %d, %v", commit, epoch, err)
	}
}

func TestFilterReportsDamage(t *testing.T) {
	_, err := Batch(withPayload(Gzip, 3, []byte("not gzip"))).Filter(keepAll, -1)
	wantCode(t, err, kerr.CorruptMessage)
	_, err = Batch(withPayload(None, 2, clientRecords(threeItems()))).Filter(keepAll, -1)
	wantCode(t, err, kerr.InvalidRecord)
}
