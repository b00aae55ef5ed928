package wheel

import (
	"math"
	"slices"
	"testing"
	"testing/synctest"
	"time"
)

func TestAWheelListsItsSlotsAsTimersMoveDown(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const ms = time.Millisecond
		w := New(Slots(20))
		defer w.Close()
		expect := func(at time.Duration, want ...Slot) {
			t.Helper()
			time.Sleep(at - w.now())
			synctest.Wait()
			if now, got := w.Occupied(); now != at || !slices.Equal(got, want) {
				t.Errorf("at %v: got %v and %v, want %v", at, now, got, want)
			}
		}
		expect(0)
		for _, d := range []time.Duration{2 * ms, 450 * ms, 455 * ms, 900 * ms, math.MaxInt64} {
			w.AfterFunc(d, func() {})
		}
		w.AfterFunc(ms, func() {}).Stop()
		expect(0, Slot{1, 2, 2 * ms, ms, 1}, Slot{2, 22, 440 * ms, 20 * ms, 2}, Slot{3, 2, 800 * ms, 400 * ms, 1})
		expect(420*ms, Slot{1, 10, 450 * ms, ms, 1}, Slot{1, 15, 455 * ms, ms, 1}, Slot{2, 5, 900 * ms, 20 * ms, 1})
		w.Close()
		expect(430 * ms)
	})
}

func TestASlotsCountJoinsTheShardsAndStopsAtALimit(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		w := &Wheel{origin: time.Now(), shards: make([]shard, 2)}
		defer w.Close()
		for i := range w.shards {
			s := &w.shards[i]
			s.init(w, newConfig(nil))
			s.schedule(new(node[Task]), time.Minute)
			for range 1000 {
				s.schedule(new(node[Task]), time.Hour)
			}
		}
		if _, slots := w.Occupied(); len(slots) != 2 || slots[0].Len != 2 || slots[1].Len != 256 {
			t.Errorf("got %v, want slots of 2 and 256", slots)
		}
	})
}

func TestLatenessIsReportedForEachTimerThatHadADelay(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		reports := make(chan time.Duration, 10)
		w := New(Tick(10*time.Millisecond), Lateness(func(d time.Duration) { reports <- d }))
		defer w.Close()
		w.AfterFunc(0, func() {})
		w.AfterFunc(3*time.Millisecond, func() {})
		w.AfterFunc(5*time.Millisecond, func() {}).Stop()
		w.Every(16*time.Millisecond, func() {})
		time.Sleep(45 * time.Millisecond)
		synctest.Wait()
		for _, want := range []int64{7, 4, 8} {
			if got := <-reports; got != time.Duration(want)*time.Millisecond {
				t.Errorf("got %v, want %d ms", got, want)
			}
		}
		if len(reports) > 0 {
			t.Errorf("there is another report: %v", <-reports)
		}
	})
}
