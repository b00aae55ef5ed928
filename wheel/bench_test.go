//go:build unix

package wheel_test

import (
	"context"
	"fmt"
	"math/rand/v2"
	"runtime"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/pawlmq/pawl/wheel"
)

const million = 1_000_000

// measureCPU reports the whole process's CPU time for each of ops operations,
// so that work left to other goroutines and to the collector counts.
func measureCPU(b *testing.B, ops int, run func()) {
	cpu := func() int64 {
		var usage syscall.Rusage
		if err := syscall.Getrusage(syscall.RUSAGE_SELF, &usage); err != nil {
			b.Fatal(err)
		}
		return usage.Utime.Nano() + usage.Stime.Nano()
	}
	runtime.GC()
	b.ReportAllocs()
	b.ResetTimer()
	before := cpu()
	run()
	b.ReportMetric(float64(cpu()-before)/float64(ops), "cpu-ns/op")
	b.StopTimer()
}

var delays = func() (delays [4096]time.Duration) {
	r := rand.New(rand.NewPCG(1, 1))
	for i := range delays {
		delays[i] = time.Minute + time.Duration(r.Int64N(int64(9*time.Minute)))
	}
	return delays
}()

// delay returns a random delay of 1 to 10 minutes.
func delay(i int) time.Duration { return delays[i%len(delays)] }

// scatter maps i to a random index below n, more cheaply than a generator.
func scatter(i, n int) int {
	x := uint64(i) * 0x9e3779b97f4a7c15
	x = (x ^ x>>32) * 0xbf58476d1ce4e5b9
	return int(x >> 32 * uint64(n) >> 32)
}

func nothing() {}

type noTask struct{}

func (*noTask) Expire() {}

var idle = new(noTask)

func fillWheel(b *testing.B, n int, opts ...wheel.Option) (*wheel.Wheel, []wheel.Timer) {
	w := wheel.New(opts...)
	b.Cleanup(w.Close)
	timers := make([]wheel.Timer, n)
	for i := range timers {
		w.Start(&timers[i], delay(i), idle)
	}
	return w, timers
}

func fillStd(b *testing.B, n int) []*time.Timer {
	timers := make([]*time.Timer, n)
	for i := range timers {
		timers[i] = time.AfterFunc(delay(i), nothing)
	}
	b.Cleanup(func() {
		for _, t := range timers {
			t.Stop()
		}
	})
	return timers
}

// onEachCore shares b.N operations among one goroutine for each core.
func onEachCore(b *testing.B, run func(core, cores, ops int)) {
	cores := runtime.GOMAXPROCS(0)
	measureCPU(b, b.N, func() {
		var wg sync.WaitGroup
		for core := range cores {
			wg.Go(func() { run(core, cores, b.N/cores) })
		}
		wg.Wait()
	})
}

func BenchmarkStartStop(b *testing.B) {
	embedded := func(pending int, opts ...wheel.Option) func(*testing.B) {
		return func(b *testing.B) {
			w, _ := fillWheel(b, pending, opts...)
			var t wheel.Timer
			measureCPU(b, b.N, func() {
				for i := range b.N {
					w.Start(&t, delay(i), idle)
					t.Stop()
				}
			})
		}
	}
	b.Run("std", func(b *testing.B) {
		fillStd(b, million)
		measureCPU(b, b.N, func() {
			for i := range b.N {
				time.AfterFunc(delay(i), nothing).Stop()
			}
		})
	})
	b.Run("std-reused", func(b *testing.B) {
		t := fillStd(b, million)[0]
		measureCPU(b, b.N, func() {
			for i := range b.N {
				t.Reset(delay(i))
				t.Stop()
			}
		})
	})
	b.Run("wheel", embedded(million))
	b.Run("wheel-slack", embedded(million, wheel.Slack(10*ms)))
	b.Run("wheel-afterfunc", func(b *testing.B) {
		w, _ := fillWheel(b, million)
		measureCPU(b, b.N, func() {
			for i := range b.N {
				w.AfterFunc(delay(i), nothing).Stop()
			}
		})
	})
	b.Run("wheel-10k", embedded(10_000))
	b.Run("wheel-10M", embedded(10*million))
}

func BenchmarkStartStopOnEachCore(b *testing.B) {
	b.Run("std", func(b *testing.B) {
		fillStd(b, million)
		onEachCore(b, func(_, _, ops int) {
			for i := range ops {
				time.AfterFunc(delay(i), nothing).Stop()
			}
		})
	})
	b.Run("wheel", func(b *testing.B) {
		w, timers := fillWheel(b, million)
		onEachCore(b, func(core, cores, ops int) {
			t := &timers[core*million/cores]
			for i := range ops {
				w.Start(t, delay(i), idle)
				t.Stop()
			}
		})
	})
}

func BenchmarkRequestTimeouts(b *testing.B) {
	b.Run("std", func(b *testing.B) {
		timers := fillStd(b, million)
		measureCPU(b, b.N, func() {
			for i := range b.N {
				timers[i%million].Stop()
				timers[i%million] = time.AfterFunc(30*time.Second, nothing)
			}
		})
	})
	b.Run("wheel", func(b *testing.B) {
		w, timers := fillWheel(b, million)
		measureCPU(b, b.N, func() {
			for i := range b.N {
				timers[i%million].Stop()
				w.Start(&timers[i%million], 30*time.Second, idle)
			}
		})
	})
}

func BenchmarkIdleTimeouts(b *testing.B) {
	std := func(b *testing.B) func(int) {
		timers := fillStd(b, million)
		return func(i int) { timers[i].Reset(10 * time.Minute) }
	}
	ours := func(b *testing.B) func(int) {
		_, timers := fillWheel(b, million)
		return func(i int) { timers[i].Reset(10 * time.Minute) }
	}
	for _, c := range []struct {
		name string
		fill func(*testing.B) func(int)
	}{{"std", std}, {"wheel", ours}} {
		b.Run(c.name, func(b *testing.B) {
			reset := c.fill(b)
			measureCPU(b, b.N, func() {
				for i := range b.N {
					reset(scatter(i, million))
				}
			})
		})
		b.Run(c.name+"-each-core", func(b *testing.B) {
			reset := c.fill(b)
			onEachCore(b, func(core, cores, ops int) {
				for i := range ops {
					reset(core*(million/cores) + scatter(i, million/cores))
				}
			})
		})
		b.Run(c.name+"-each-core-shared", func(b *testing.B) {
			reset := c.fill(b)
			onEachCore(b, func(core, _, ops int) {
				for i := range ops {
					reset(scatter(core*ops+i, million))
				}
			})
		})
	}
}

func BenchmarkWithTimeout(b *testing.B) {
	type withTimeout func(context.Context, time.Duration) (context.Context, context.CancelFunc)
	std := func(b *testing.B) withTimeout { fillStd(b, million); return context.WithTimeout }
	ours := func(b *testing.B) withTimeout { w, _ := fillWheel(b, million); return w.WithTimeout }
	for _, c := range []struct {
		name string
		fill func(*testing.B) withTimeout
	}{{"std", std}, {"wheel", ours}} {
		run := func(parent context.Context, askDone bool) func(*testing.B) {
			return func(b *testing.B) {
				with := c.fill(b)
				measureCPU(b, b.N, func() {
					for i := range b.N {
						ctx, cancel := with(parent, delay(i))
						if askDone {
							ctx.Done()
						}
						cancel()
					}
				})
			}
		}
		b.Run(c.name, run(context.Background(), false))
		b.Run(c.name+"-done", run(context.Background(), true))
		b.Run(c.name+"-parent-done", run(b.Context(), true))
	}
}

// A burst is half a million timers that come due within one second.
type burst struct {
	origin  time.Time
	members []member
	left    atomic.Int64
	done    chan struct{}
}

type member struct {
	timer wheel.Timer
	burst *burst
	late  time.Duration // the deadline, negated, until it fires
}

func (m *member) count() {
	if m.burst.left.Add(-1) == 0 {
		close(m.burst.done)
	}
}

type (
	counted member
	timed   member
)

func (m *counted) Expire() { (*member)(m).count() }

func (m *timed) Expire() {
	m.late += time.Since(m.burst.origin)
	(*member)(m).count()
}

// startBurst starts timers that come due from one to two seconds from now.
func startBurst(n int, start func(*member, time.Duration)) *burst {
	u := &burst{origin: time.Now(), members: make([]member, n), done: make(chan struct{})}
	u.left.Store(int64(n))
	for i := range u.members {
		deadline := time.Second + time.Duration(scatter(i, int(time.Second)))
		m := &u.members[i]
		m.burst, m.late = u, -deadline
		start(m, deadline-time.Since(u.origin))
	}
	return u
}

// eachContender runs f with a million timers pending, and a way to add more.
func eachContender(b *testing.B, f func(*testing.B, func(*wheel.Timer, time.Duration, wheel.Task))) {
	b.Run("std", func(b *testing.B) {
		fillStd(b, million)
		f(b, func(_ *wheel.Timer, d time.Duration, task wheel.Task) { time.AfterFunc(d, task.Expire) })
	})
	b.Run("wheel", func(b *testing.B) {
		w, _ := fillWheel(b, million)
		f(b, w.Start)
	})
}

// The benchmarks below do a fixed amount of work: run them with -benchtime 1x.

func BenchmarkBurstExpiry(b *testing.B) {
	eachContender(b, func(b *testing.B, start func(*wheel.Timer, time.Duration, wheel.Task)) {
		measureCPU(b, million/2, func() {
			<-startBurst(million/2, func(m *member, d time.Duration) { start(&m.timer, d, (*counted)(m)) }).done
		})
	})
}

func BenchmarkBurstLateness(b *testing.B) {
	for _, n := range []int{5000, million / 2} {
		b.Run(fmt.Sprint(n), func(b *testing.B) {
			eachContender(b, func(b *testing.B, start func(*wheel.Timer, time.Duration, wheel.Task)) {
				runtime.GC()
				u := startBurst(n, func(m *member, d time.Duration) { start(&m.timer, d, (*timed)(m)) })
				<-u.done
				late := make([]time.Duration, n)
				for i := range late {
					late[i] = u.members[i].late
				}
				slices.Sort(late)
				b.ReportMetric(late[n/2].Seconds()*1000, "p50-ms")
				b.ReportMetric(late[n*99/100].Seconds()*1000, "p99-ms")
			})
		})
	}
}

// BenchmarkBurstStall resets a million timers to later, and reports the longest
// call made while their old deadlines pass.
func BenchmarkBurstStall(b *testing.B) {
	run := func(b *testing.B, start func(i int, d time.Duration), reset func(i int, d time.Duration) bool) {
		origin := time.Now()
		for i := range million {
			start(i, 2*time.Second-time.Since(origin))
		}
		runtime.GC()
		var worst time.Duration
		for i := 0; time.Since(origin) < 3*time.Second; i++ {
			before := time.Now()
			reset(scatter(i, million), time.Minute)
			worst = max(worst, time.Since(before))
		}
		b.ReportMetric(worst.Seconds()*1000, "worst-ms")
	}
	b.Run("std", func(b *testing.B) {
		timers := fillStd(b, million)
		reset := func(i int, d time.Duration) bool { return timers[i].Reset(d) }
		run(b, func(i int, d time.Duration) { reset(i, d) }, reset)
	})
	b.Run("wheel", func(b *testing.B) {
		w, timers := fillWheel(b, million)
		run(b, func(i int, d time.Duration) { w.Start(&timers[i], d, idle) },
			func(i int, d time.Duration) bool { return timers[i].Reset(d) })
	})
}

func BenchmarkNew(b *testing.B) {
	b.ReportAllocs()
	for b.Loop() {
		wheel.New().Close()
	}
}
