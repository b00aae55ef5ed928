package purgatory_test

import (
	"math/rand/v2"
	"runtime"
	"strconv"
	"sync"
	"testing"
	"time"

	"github.com/pawlmq/pawl/purgatory"
)

// idle is an operation that is never ready.
type idle struct{}

func (*idle) Ready() bool                { return false }
func (*idle) Complete(purgatory.Outcome) {}

// hotKeys picks three of a hundred keys, as Kafka's experiment does.
func hotKeys() (a, b, c int) {
	r := rand.Uint64()
	return int(r & 0xfffff % 100), int(r >> 20 & 0xfffff % 100), int(r >> 40 % 100)
}

func watchHot(p *purgatory.Purgatory[int], op purgatory.Operation) purgatory.Ticket {
	x, y, z := hotKeys()
	return p.Watch(op, 10*time.Minute, x, y, z)
}

func BenchmarkNew(b *testing.B) {
	_, w := open[int](b)
	b.ReportAllocs()
	for b.Loop() {
		purgatory.New[int](w).Close()
	}
}

// BenchmarkWatch parks on three keys. The operations are forced off the clock.
func BenchmarkWatch(b *testing.B) {
	p, _ := open[int](b)
	tickets := make([]purgatory.Ticket, 0, 100_000)
	b.ReportAllocs()
	for b.Loop() {
		if tickets = append(tickets, watchHot(p, new(idle))); len(tickets) == cap(tickets) {
			b.StopTimer()
			for _, t := range tickets {
				t.Force()
			}
			tickets = tickets[:0]
			b.StartTimer()
		}
	}
}

func BenchmarkWatchAndForceManyKeys(b *testing.B) {
	for _, n := range []int{1, 3, 16, 100, 10_000, 100_000} {
		b.Run(strconv.Itoa(n), func(b *testing.B) {
			p, _ := open[int](b)
			keys := rand.Perm(n)
			b.ReportAllocs()
			for b.Loop() {
				p.Watch(new(idle), time.Minute, keys...).Force()
			}
			b.ReportMetric(float64(b.Elapsed())/float64(b.N*n), "ns/key")
		})
	}
}

func BenchmarkNotifyUnwatched(b *testing.B) {
	type partition struct {
		topic string
		index int32
	}
	b.Run("int", func(b *testing.B) { notifyUnwatched(b, func(i int) int { return i }) })
	b.Run("string", func(b *testing.B) { notifyUnwatched(b, strconv.Itoa) })
	b.Run("struct", func(b *testing.B) {
		notifyUnwatched(b, func(i int) partition { return partition{"orders", int32(i)} })
	})
}

func notifyUnwatched[K comparable](b *testing.B, key func(int) K) {
	p, _ := open[K](b)
	for i := range 100 {
		p.Watch(new(idle), never, key(i))
	}
	var unwatched [1024]K
	for i := range unwatched {
		unwatched[i] = key(100 + i)
	}
	b.ReportAllocs()
	for i := 0; b.Loop(); i++ {
		p.Notify(unwatched[i%len(unwatched)])
	}
}

// BenchmarkNotifyNotReady rechecks a key's operations, of which none is ready.
func BenchmarkNotifyNotReady(b *testing.B) {
	for _, n := range []int{1, 10, 1000} {
		b.Run(strconv.Itoa(n), func(b *testing.B) {
			p, _ := open[int](b)
			for range n {
				p.Watch(new(idle), never, 0)
			}
			b.ReportAllocs()
			for b.Loop() {
				p.Notify(0)
			}
		})
	}
}

// BenchmarkCompleteBesideWatchers parks an operation and satisfies it through a
// key of its own, while its two other keys have few or many watchers. A million
// wait either way, so that the collector has the same heap to mark.
func BenchmarkCompleteBesideWatchers(b *testing.B) {
	for _, n := range []int{10, 1_000_000} {
		b.Run(strconv.Itoa(n), func(b *testing.B) {
			p, _ := open[int](b)
			for range n {
				p.Watch(new(idle), time.Hour, 1, 2)
			}
			for range 1_000_000 - n {
				p.Watch(new(idle), time.Hour, 3, 4)
			}
			op := new(switched)
			for b.Loop() {
				op.on = false
				p.Watch(op, time.Minute, 0, 1, 2)
				op.on = true
				p.Notify(0)
			}
		})
	}
}

type switched struct {
	idle
	on bool
}

func (s *switched) Ready() bool { return s.on }

// BenchmarkHandOver is Kafka's experiment without its clock: one goroutine
// watches, and another forces in random order, with so many left waiting.
func BenchmarkHandOver(b *testing.B) {
	for _, waiting := range []int{1000, 300_000} {
		b.Run(strconv.Itoa(waiting), func(b *testing.B) {
			p, _ := open[int](b)
			held := make([]purgatory.Ticket, waiting)
			for i := range held {
				held[i] = watchHot(p, new(idle))
			}
			batches := make(chan [256]purgatory.Ticket, 16)
			var completer sync.WaitGroup
			completer.Go(func() {
				for batch := range batches {
					for i := range batch {
						old := &held[rand.IntN(waiting)]
						batch[i], *old = *old, batch[i]
					}
					for _, t := range batch {
						t.Force()
					}
				}
			})
			b.ReportAllocs()
			b.ResetTimer()
			for i := 0; i < b.N; i += 256 {
				var batch [256]purgatory.Ticket
				for j := range batch {
					batch[j] = watchHot(p, new(idle))
				}
				batches <- batch
			}
			close(batches)
			completer.Wait()
			b.StopTimer()
		})
	}
}

func BenchmarkWatchAndForceInParallel(b *testing.B) {
	p, _ := open[int](b)
	b.ReportAllocs()
	b.RunParallel(func(pb *testing.PB) {
		var held [1024]purgatory.Ticket
		for i := 0; pb.Next(); i++ {
			t := &held[i%len(held)]
			t.Force()
			*t = watchHot(p, new(idle))
		}
	})
}

// BenchmarkMillionWaiting parks a million requests and completes them in random
// order. Run it with -cpu 1 to count the collector's work in the time.
func BenchmarkMillionWaiting(b *testing.B) {
	const n = 1_000_000
	for name, watch := range map[string]func(p *purgatory.Purgatory[int], i int) purgatory.Ticket{
		"purgatory/3of100Keys": func(p *purgatory.Purgatory[int], _ int) purgatory.Ticket { return watchHot(p, new(idle)) },
		"purgatory/ownKey": func(p *purgatory.Purgatory[int], i int) purgatory.Ticket {
			return p.Watch(new(idle), 10*time.Minute, i)
		},
	} {
		b.Run(name, func(b *testing.B) {
			tickets := make([]purgatory.Ticket, n)
			var p *purgatory.Purgatory[int]
			fillAndDrain(b, n, func() {
				p, _ = open[int](b)
				for i := range tickets {
					tickets[i] = watch(p, i)
				}
			}, func(order []int) {
				for _, i := range order {
					tickets[i].Force()
				}
				clear(tickets)
			})
		})
	}
	// The usual way: a goroutine, a channel and a timer, without the cost of keys.
	b.Run("goroutineChannelAndTimer", func(b *testing.B) {
		channels := make([]chan struct{}, n)
		var started, ended sync.WaitGroup
		fillAndDrain(b, n, func() {
			started.Add(n)
			for i := range channels {
				done := make(chan struct{})
				channels[i] = done
				ended.Go(func() {
					timer := time.NewTimer(10 * time.Minute)
					defer timer.Stop()
					started.Done()
					select {
					case <-done:
					case <-timer.C:
					}
				})
			}
			started.Wait()
		}, func(order []int) {
			for _, i := range order {
				close(channels[i])
			}
			ended.Wait()
			clear(channels)
		})
	})
}

// fillAndDrain reports the time and the memory that each of n requests takes.
// Memory is from the first round, since the runtime keeps ended goroutines.
func fillAndDrain(b *testing.B, n int, fill func(), drain func(order []int)) {
	inUse := func() float64 {
		var m runtime.MemStats
		runtime.GC()
		runtime.GC() // the second empties pools
		runtime.ReadMemStats(&m)
		return float64(m.HeapAlloc + m.StackInuse)
	}
	order := rand.Perm(n)
	before, bytes := inUse(), 0.0
	for b.Loop() {
		fill()
		if bytes == 0 {
			b.StopTimer()
			bytes = inUse() - before
			b.StartTimer()
		}
		drain(order)
	}
	b.ReportMetric(bytes/float64(n), "B/request")
	b.ReportMetric(float64(b.Elapsed())/float64(b.N*n), "ns/request")
}
