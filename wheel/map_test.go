package wheel_test

import (
	"fmt"
	"maps"
	"math"
	"math/rand/v2"
	"runtime"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/pawlmq/pawl/wheel"
)

func TestMapAgreesWithAModel(t *testing.T) {
	for seed := range uint64(40) {
		t.Run(fmt.Sprint("seed", seed), func(t *testing.T) {
			r := rand.New(rand.NewPCG(seed, 7))
			tick, opts := randomGeometry(r)
			inBubble(t, func(t *testing.T, w *wheel.Wheel) { checkMap(t, r, w, tick) }, opts...)
		})
	}
}

// checkMap keeps to whole ticks, so each entry must expire exactly on time.
func checkMap(t *testing.T, r *rand.Rand, w *wheel.Wheel, tick time.Duration) {
	type entry struct {
		value    int
		deadline time.Duration
	}
	var mu sync.Mutex
	model, expired := map[int]entry{}, map[int]entry{}
	m := wheel.NewMap(w, func(key, value int) {
		mu.Lock()
		defer mu.Unlock()
		expired[key] = entry{value, w.Now()}
	})
	for step := 1; step <= 500; step++ {
		key, ttl := r.IntN(20), randomSpan(r, tick, 12).Truncate(tick)-tick
		old, present := model[key]
		deadline := w.Now() + max(ttl, 0)
		wantValue := func(value int, ok bool) {
			if value != old.value || ok != present {
				t.Fatalf("step %d: key %d gave %d, %v; want %d, %v", step, key, value, ok, old.value, present)
			}
		}
		switch r.IntN(7) {
		case 0, 1:
			m.Set(key, step, ttl)
			model[key] = entry{step, deadline}
		case 2, 3:
			wantAnswer(t, "Touch", m.Touch(key, ttl), present)
			if present {
				model[key] = entry{old.value, deadline}
			}
		case 4:
			wantValue(m.Get(key))
		case 5:
			wantValue(m.Delete(key))
			delete(model, key)
		default:
			time.Sleep(randomSpan(r, tick, 10).Truncate(tick))
		}
		pass(0)

		due, held := map[int]entry{}, map[int]int{}
		for key, e := range model {
			if e.deadline <= w.Now() {
				due[key] = e
				delete(model, key)
			} else {
				held[key] = e.value
			}
		}
		mu.Lock()
		fired := maps.Clone(expired)
		clear(expired)
		mu.Unlock()
		if got := maps.Collect(m.All()); !maps.Equal(got, held) || m.Len() != len(held) || !maps.Equal(fired, due) {
			t.Fatalf("step %d: holds %v (Len %d), want %v; expired %v, want %v", step, got, m.Len(), held, fired, due)
		}
		wantLen(t, w, len(held))
	}
}

// The wheel's Lateness function runs after a worker has taken a timer and before
// its task, so it can act at the moment when Stop would be too late.
func TestMapEntrySurvivesAnExpiryThatIsUnderWay(t *testing.T) {
	type stringMap = wheel.Map[string, int]
	for name, refresh := range map[string]func(*stringMap){
		"Set":            func(m *stringMap) { m.Set("key", 1, time.Hour) },
		"Touch":          func(m *stringMap) { m.Touch("key", time.Hour) },
		"Delete and Set": func(m *stringMap) { m.Delete("key"); m.Set("key", 1, time.Hour) },
	} {
		var m *stringMap
		justBefore := sync.OnceFunc(func() { refresh(m) })
		t.Run(name, func(t *testing.T) {
			inBubble(t, func(t *testing.T, w *wheel.Wheel) {
				r := newRecorder()
				m = wheel.NewMap(w, func(string, int) { r.Expire() })
				m.Set("key", 0, time.Second)
				pass(2 * time.Hour)
				r.want(t, time.Second+time.Hour)
			}, wheel.Lateness(func(time.Duration) { justBefore() }))
		})
	}
}

func TestMapCallbacksAndLoopsMayBlockAndUseTheMap(t *testing.T) {
	inBubble(t, func(t *testing.T, w *wheel.Wheel) {
		release := make(chan struct{})
		defer close(release)
		var m *wheel.Map[int, bool]
		m = wheel.NewMap(w, func(key int, _ bool) {
			m.Set(key, true, never)
			<-release
		})
		for key := range 500 {
			m.Set(key, false, ms)
		}
		pass(ms)
		for range m.All() {
			break
		}
		seen := 0
		for key, setAgain := range m.All() {
			if _, ok := m.Delete(key); ok && setAgain {
				seen++
			}
		}
		if seen != 500 || m.Len() != 0 {
			t.Errorf("%d of 500 entries expired on time, and %d are left", seen, m.Len())
		}
	})
}

func TestMapKeepsItsEntriesAfterClose(t *testing.T) {
	inBubble(t, func(t *testing.T, w *wheel.Wheel) {
		m := wheel.NewMap[string, int](w, nil)
		m.Set("expired", 0, ms)
		m.Set("before", 1, time.Second)
		pass(ms)
		w.Close()
		m.Set("after", 2, ms)
		pass(time.Hour)
		if got := maps.Collect(m.All()); !maps.Equal(got, map[string]int{"before": 1, "after": 2}) {
			t.Errorf("the map holds %v", got)
		}
	})
}

func TestMapReturnsItsMemoryAfterABurst(t *testing.T) {
	liveBytes := func() int64 {
		runtime.GC()
		var stats runtime.MemStats
		runtime.ReadMemStats(&stats)
		return int64(stats.HeapAlloc)
	}
	inBubble(t, func(t *testing.T, w *wheel.Wheel) {
		const burst = 200_000
		m := wheel.NewMap[int, int](w, nil)
		m.Set(-1, 1, time.Hour)
		before := liveBytes()
		for key := range burst {
			m.Set(key, 0, ms)
		}
		pass(ms)
		if kept := liveBytes() - before; kept > 8*burst {
			t.Errorf("%d bytes are still held for %d entries that expired", kept, burst)
		}
		if value, _ := m.Get(-1); value != 1 || m.Len() != 1 {
			t.Errorf("the survivor's value is %d, among %d entries", value, m.Len())
		}
	})
}

func TestMapMisuseIsNamed(t *testing.T) {
	wantPanic(t, "nil Wheel", func() { wheel.NewMap[int, int](nil, nil) })
	inBubble(t, func(t *testing.T, w *wheel.Wheel) {
		m := wheel.NewMap[float64, int](w, nil)
		wantPanic(t, "NaN is not equal to itself", func() { m.Set(math.NaN(), 0, ms) })
		if m.Len() != 0 {
			t.Error("the key was added")
		}
	})
}

// Each value is a counter of the ways in which it left the map.
func TestMapRefreshesRaceWithExpiry(t *testing.T) {
	w := racingWheel(t)
	var left sync.WaitGroup
	leave := func(ways *atomic.Int32) {
		if ways.Add(1) > 1 {
			t.Error("an entry left the map twice")
		}
		left.Done()
	}
	m := wheel.NewMap(w, func(_ int64, ways *atomic.Int32) { leave(ways) })
	var keys atomic.Int64
	race(4, func(r *rand.Rand) {
		var batch [50]int64
		for range 200 {
			for i := range batch {
				batch[i] = keys.Add(1)
				left.Add(1)
				m.Set(batch[i], new(atomic.Int32), micros(r, 100))
			}
			var refreshed []int64
			for _, key := range batch {
				if m.Touch(key, time.Hour) {
					refreshed = append(refreshed, key)
				}
			}
			runtime.Gosched()
			for _, key := range refreshed {
				if !m.Touch(key, micros(r, 10)) {
					t.Error("an entry was lost after a successful Touch")
				}
				if ways, ok := m.Delete(key); ok {
					leave(ways)
				}
			}
		}
	})
	left.Wait()
	if m.Len() != 0 {
		t.Errorf("%d entries are left", m.Len())
	}
}
