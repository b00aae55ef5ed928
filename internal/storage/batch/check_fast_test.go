package batch

import (
	"fmt"
	"math"
	"math/rand/v2"
	"testing"
)

// fastPathAgrees checks that the fast and the slow path agree, and reports whether the fast one took any record.
func fastPathAgrees(t *testing.T, c cursor, rules *Rules, maxRecordBytes int) bool {
	short, long := newChecker(rules), newChecker(rules)
	want := fmt.Sprint(long.each(c, maxRecordBytes))
	short.checkFast(&c, maxRecordBytes)
	wantEqual(t, "the verdict", fmt.Sprint(short.each(c, maxRecordBytes)), want)
	wantEqual(t, "the greatest timestamp", short.maxTimestamp, long.maxTimestamp)
	return c.seen > 0
}

func TestTheFastPathChangesNoVerdict(t *testing.T) {
	random, skimmed := rand.New(rand.NewPCG(1, 1)), 0
	const trials = 10_000
	for range trials {
		items := randomItems(random)
		items = items[:min(len(items), 3)]
		c := cursor{data: clientRecords(items), count: int32(len(items))}
		c.firstTimestamp = pick(random, []int64{now, now, noTimestamp, math.MaxInt64 - 5, math.MinInt64 + 5})
		for range random.IntN(3) {
			c.data[random.IntN(min(len(c.data), 1<<random.IntN(12)))] = pick(random, []byte{0, 1, 2, 3, 0x80, 0xff, byte(random.Uint32())})
		}
		rules := defaultRules()
		rules.RequireKeys, rules.LogAppendTime = random.IntN(4) == 0, random.IntN(2) == 0
		if random.IntN(4) == 0 {
			rules.TimestampBeforeMaxMs, rules.TimestampAfterMaxMs = random.Int64N(500), random.Int64N(500)
		}
		if fastPathAgrees(t, c, rules, pick(random, []int{math.MaxInt, math.MaxInt, 50})) {
			skimmed++
		}
	}
	if skimmed < trials/10 || skimmed > trials*9/10 {
		t.Errorf("%d of %d were skimmed, so one side is hardly tested", skimmed, trials)
	}
}

func TestTheFastPathTakesOnlyValidHeaders(t *testing.T) {
	random, taken := rand.New(rand.NewPCG(2, 2)), 0
	for range 200_000 {
		data := make([]byte, 12)
		for i := range data {
			data[i] = pick(random, []byte{0, 0, 1, 2, 2, 3, 4, 0x80, 0x82, 0xff})
		}
		end := 1 + random.Uint64N(uint64(len(data)))
		if shortHeaders(data, 0, end) {
			taken++
			wantEqual(t, fmt.Sprintf("the validity of %x", data[:end]), validHeaders(data[:end]), true)
		}
	}
	if taken < 1000 {
		t.Errorf("only %d were taken, so the test shows little", taken)
	}
}

func FuzzSkim(f *testing.F) {
	f.Add(clientRecords(threeItems()), int32(3), int64(now), false)
	f.Fuzz(func(t *testing.T, data []byte, count int32, firstTimestamp int64, requireKeys bool) {
		rules := defaultRules()
		rules.RequireKeys = requireKeys
		fastPathAgrees(t, cursor{data: data, count: count, firstTimestamp: firstTimestamp}, rules, 100)
	})
}
