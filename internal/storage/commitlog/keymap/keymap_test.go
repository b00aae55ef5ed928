package keymap

import (
	"fmt"
	"math/rand/v2"
	"runtime"
	"strconv"
	"testing"
)

func keyOf(n int) []byte { return strconv.AppendInt(nil, int64(n), 10) }

func TestTheRangesTogetherReportEachReplacedOffsetAndNoOther(t *testing.T) {
	for _, size := range []struct{ keys, room int }{{50, 1}, {3000, 10}, {30_000, 7000}, {30_000, 30_000}} {
		t.Run(fmt.Sprint(size), func(t *testing.T) {
			random := rand.New(rand.NewPCG(1, 1))
			var keys [][]byte
			last := map[string]int{}
			for i := range 2 * size.keys {
				keys = append(keys, keyOf(random.IntN(size.keys)))
				last[string(keys[i])] = i
			}
			m, replaced, held, ranges := New(Secret{1}, size.room*BytesPerKey), map[int64]bool{}, 0, 0
			for more := true; more; more = m.NextRange() {
				for i, key := range keys {
					if previous, ok := m.Put(key, int64(i)); ok {
						replaced[previous] = true
					}
				}
				before := held
				for n := range 2 * size.keys {
					if m.Has(keyOf(n)) {
						held++
					}
				}
				if ranges++; held-before > size.room {
					t.Fatalf("the map holds %d keys", held-before)
				}
			}
			for i, key := range keys {
				if replaced[int64(i)] == (last[string(key)] == i) {
					t.Fatalf("key %s is last at %d, and for %d replaced is %t", key, last[string(key)], i, replaced[int64(i)])
				}
			}
			if held != len(last) || ranges > len(last)*5/4/size.room+1 {
				t.Errorf("%d ranges held %d of %d keys", ranges, held, len(last))
			}
		})
	}
}

func TestEveryBitOfAHashAndAnOffsetCounts(t *testing.T) {
	hashes := []hash{{}}
	for bit := range 64 {
		hashes = append(hashes, hash{low: 1 << bit}, hash{high: 1 << bit})
	}
	var m Map
	for round := range int64(2) {
		for i, h := range hashes {
			want := int64(MaxOffset) >> (i % 41)
			if previous, ok := m.shards[h.high>>highBits].put(h, want); ok != (round == 1) || ok && previous != want {
				t.Fatalf("in round %d, hash %x replaced %d (%t)", round, h, previous, ok)
			}
		}
	}
}

func TestTheHashDependsOnAllOfTheSecret(t *testing.T) {
	_, plain := New(Secret{}, 0).locate([]byte("key"))
	for i := range len(Secret{}) {
		var secret Secret
		secret[i] = 1
		if _, h := New(secret, 0).locate([]byte("key")); h.high == plain.high || h.low == plain.low {
			t.Errorf("byte %d makes no difference", i)
		}
	}
}

func liveBytes() int {
	var stats runtime.MemStats
	runtime.GC()
	runtime.ReadMemStats(&stats)
	return int(stats.HeapAlloc)
}

func TestMemoryFollowsTheKeysUpToTheLimit(t *testing.T) {
	const limit = 8 << 20
	for _, keys := range []int{10, 10_000, 200_000, 1_000_000} {
		before, m := liveBytes(), New(Secret{1}, limit)
		for n := range keys {
			m.Put(keyOf(n), int64(n))
		}
		// Go rounds an allocation up by at most an eighth, and each shard has a few spare slots.
		want := min(keys*BytesPerKey, limit)
		if taken := liveBytes() - before; taken > want+want/8+len(m.shards)*min(1000, 100*keys) {
			t.Errorf("%d keys take %d bytes", keys, taken)
		}
		runtime.KeepAlive(m)
	}
}

func BenchmarkPutTwice(b *testing.B) {
	const keys = 5_000_000
	var key []byte
	for b.Loop() {
		before, m := liveBytes(), New(Secret{1}, 128<<20)
		for n := range int64(2 * keys) {
			key = strconv.AppendInt(key[:0], n%keys, 10)
			m.Put(key, n)
		}
		b.ReportMetric(float64(liveBytes()-before)/float64(m.keys), "live-B/key")
		runtime.KeepAlive(m)
	}
}
