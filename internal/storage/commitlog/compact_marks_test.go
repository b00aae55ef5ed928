package commitlog

import (
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"testing"
)

// The bitmaps of marks change their form with the number and the density of the offsets, and at multiples of 2^16 and 2^32.
func TestCompactionDropsJustTheRightRecordsFromALongLog(t *testing.T) {
	const keys, stretch, batchRecords = 30_000, 10_000, 100
	f, random := newMapFixture(keys/2, 100_000), rand.New(rand.NewPCG(1, 1))
	f.cfg.MinCleanableRatio, f.cfg.DeleteRetentionMs = 0, 100
	f.restart()
	check(f.Reset(1<<32-100_000, nil))
	last, deleted := map[int]int64{}, map[int]bool{}
	for pass := range int64(3) {
		for range 7 {
			first, scattered, percentDeleted := random.IntN(keys-stretch), random.IntN(2) == 0, []int{0, 1, 50, 100}[random.IntN(4)]
			var pairs []string
			for i := range stretch {
				key := first + i
				if scattered {
					key = random.IntN(keys)
				}
				last[key], deleted[key] = f.End().Offset+int64(i), random.IntN(100) < percentDeleted
				if deleted[key] {
					pairs = append(pairs, fmt.Sprint(key))
				} else {
					pairs = append(pairs, fmt.Sprint(key, "=x"))
				}
			}
			for chunk := range slices.Chunk(pairs, batchRecords) {
				f.put(records(1, chunk...))
			}
		}
		f.rollNow()
		check(f.Compact(t.Context(), 1000*pass, f.Synced().Offset))
		f.wantOnly(t, last)

		check(f.Compact(t.Context(), 1000*pass+100, f.Synced().Offset))
		maps.DeleteFunc(last, func(key int, _ int64) bool { return deleted[key] })
		f.wantOnly(t, last)
	}
}
