package commitlog

import (
	"fmt"
	"math/rand/v2"
	"runtime"
	"strings"
	"testing"
	"time"

	"github.com/pawlmq/pawl/internal/storage/commitlog/producer"
	"github.com/pawlmq/pawl/internal/storage/vfs"
)

func diskLog(b *testing.B, config Config) *fixture {
	store := must(OpenStore(vfs.Disk, b.TempDir(), Options{NoSync: true}))
	b.Cleanup(func() { check(store.Close()) })
	return &fixture{store: store, Log: must(store.Open(logName, config))}
}

func BenchmarkAppend(b *testing.B) {
	for _, size := range []int{100, 16 << 10} {
		b.Run(fmt.Sprint(size), func(b *testing.B) {
			f, one := diskLog(b, Config{}), records(1, "a="+strings.Repeat("x", size))
			b.SetBytes(int64(len(one)))
			b.ReportAllocs()
			for b.Loop() {
				check(f.try(one, FromClient))
			}
		})
	}
}

func BenchmarkRead(b *testing.B) {
	const batches = 100_000
	f, one := diskLog(b, Config{}), records(1, "a="+strings.Repeat("x", 1000))
	for range batches {
		check(f.try(one, FromClient))
	}
	check(f.store.Checkpoint())
	for name, offset := range map[string]func() int64{
		"tail":   func() int64 { return batches - 1 },
		"random": func() int64 { return rand.Int64N(batches) },
	} {
		b.Run(name, func(b *testing.B) {
			end := f.End()
			behind := must(f.Read(batches-2, end, 0, true))
			behind.Release()
			b.ReportAllocs()
			for b.Loop() {
				span := must(f.Read(offset(), end, 1<<20, true))
				span.Release()
			}
		})
	}
}

func BenchmarkCompact(b *testing.B) {
	for b.Loop() {
		b.StopTimer()
		f := diskLog(b, Config{Compact: true})
		pairs := make([]string, 100)
		for range 5000 {
			for i := range pairs {
				pairs[i] = fmt.Sprintf("%016d=%0100d", rand.IntN(100_000), 0)
			}
			f.put(records(1, pairs...))
		}
		f.rollNow()
		check(f.store.Checkpoint())
		b.SetBytes(f.SizeBytes())
		b.StartTimer()
		check(f.Compact(b.Context(), 1, f.End().Offset))
	}
}

// BenchmarkRestart opens and closes 10,000 logs that each have a record.
func BenchmarkRestart(b *testing.B) {
	const logCount = 10_000
	dir := b.TempDir()
	openAll := func(use func(*Log)) *Store {
		store := must(OpenStore(vfs.Disk, dir, Options{MaxOpenFiles: 256, NoSync: true}))
		for i := range logCount {
			use(must(store.Open(fmt.Sprint("topic-", i), Config{})))
		}
		return store
	}
	heapBytes := func() float64 {
		var stats runtime.MemStats
		runtime.GC()
		runtime.ReadMemStats(&stats)
		return float64(stats.HeapAlloc)
	}
	check(openAll(func(l *Log) { must(l.Append(records(1, "a=1"), FromClient, 0, 0)) }).Close())
	for b.Loop() {
		check(openAll(func(*Log) {}).Close())
	}
	before := heapBytes()
	store := openAll(func(*Log) {})
	b.ReportMetric((heapBytes()-before)/logCount, "heap-B/log")
	check(store.Close())
}

// BenchmarkCheckpointPause reports the longest wait for a log's lock during a
// checkpoint of as many producers as it may have.
func BenchmarkCheckpointPause(b *testing.B) {
	f := newFixture(Config{})
	for id := range int64(producer.MaxPerLog) {
		f.put(idempotent(id, 0, 0, "a=1"))
	}
	var total time.Duration
	for b.Loop() {
		f.put(records(1, "a=1"))
		var longest time.Duration
		done := make(chan error, 1)
		go func() { done <- f.store.Checkpoint() }()
		for len(done) == 0 {
			began := time.Now()
			f.End()
			longest = max(longest, time.Since(began))
			time.Sleep(50 * time.Microsecond)
		}
		check(<-done)
		total += longest
	}
	b.ReportMetric(total.Seconds()*1000/float64(b.N), "pause-ms")
}
