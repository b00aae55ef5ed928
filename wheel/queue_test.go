package wheel_test

import (
	"cmp"
	"fmt"
	"math"
	"math/rand/v2"
	"runtime"
	"slices"
	"strings"
	"testing"
	"time"
	"weak"

	"github.com/pawlmq/pawl/wheel"
)

const (
	ms    = time.Millisecond
	never = time.Duration(math.MaxInt64)
)

func add(q *wheel.Queue[int], deadlines ...time.Duration) {
	for _, deadline := range deadlines {
		q.Add(new(wheel.Entry[int]), deadline)
	}
}

func wantSlots(t *testing.T, q *wheel.Queue[int], want ...wheel.Slot) {
	t.Helper()
	if got := q.Occupied(); !slices.Equal(got, want) {
		t.Fatalf("at %v the slots are %+v, want %+v", q.Now(), got, want)
	}
}

// wantStep advances to the next time, and checks it and how many came due.
func wantStep(t *testing.T, q *wheel.Queue[int], at time.Duration, due int) {
	t.Helper()
	if next, ok := q.Next(); !ok || next != at {
		t.Fatalf("Next = %v, %v, want %v", next, ok, at)
	}
	q.Advance(at)
	got := 0
	for q.Pop() != nil {
		got++
	}
	if got != due {
		t.Fatalf("%d entries came due at %v, want %d", got, at, due)
	}
}

func TestLowestRingIsReused(t *testing.T) {
	q := wheel.NewQueue[int](wheel.Slots(20))
	add(q, 2*ms)
	wantSlots(t, q, wheel.Slot{Level: 1, Index: 2, Due: 2 * ms, Span: ms, Len: 1})
	wantStep(t, q, 2*ms, 1)
	add(q, q.Now()+8*ms, q.Now()+19*ms)
	wantSlots(t, q,
		wheel.Slot{Level: 1, Index: 10, Due: 10 * ms, Span: ms, Len: 1},
		wheel.Slot{Level: 1, Index: 1, Due: 21 * ms, Span: ms, Len: 1})
}

func TestEntriesGoToTheLowestLevelThatHoldsThem(t *testing.T) {
	for _, c := range []struct {
		slots     int
		deadlines []time.Duration
		want      wheel.Slot
	}{
		{20, []time.Duration{350 * ms}, wheel.Slot{Level: 2, Index: 17, Due: 340 * ms, Span: 20 * ms, Len: 1}},
		{
			20, []time.Duration{446 * ms, 450 * ms, 455 * ms, 473 * ms},
			wheel.Slot{Level: 3, Index: 1, Due: 400 * ms, Span: 400 * ms, Len: 4},
		},
		{10, []time.Duration{300 * ms}, wheel.Slot{Level: 3, Index: 3, Due: 300 * ms, Span: 100 * ms, Len: 1}},
	} {
		q := wheel.NewQueue[int](wheel.Slots(c.slots))
		add(q, c.deadlines...)
		wantSlots(t, q, c.want)
	}
}

func TestEntryMovesDownLevelByLevel(t *testing.T) {
	q := wheel.NewQueue[int](wheel.Slots(20))
	add(q, 450*ms)
	wantStep(t, q, 400*ms, 0)
	wantSlots(t, q, wheel.Slot{Level: 2, Index: 2, Due: 440 * ms, Span: 20 * ms, Len: 1})
	wantStep(t, q, 440*ms, 0)
	wantSlots(t, q, wheel.Slot{Level: 1, Index: 10, Due: 450 * ms, Span: ms, Len: 1})
	wantStep(t, q, 450*ms, 1)
}

func TestClockFaceGeometry(t *testing.T) {
	q := wheel.NewQueue[int](wheel.Tick(time.Second), wheel.Slots(60, 60, 12))
	add(q, 61*time.Second)
	wantSlots(t, q, wheel.Slot{Level: 2, Index: 1, Due: time.Minute, Span: time.Minute, Len: 1})
	wantStep(t, q, time.Minute, 0)
	wantSlots(t, q, wheel.Slot{Level: 1, Index: 1, Due: 61 * time.Second, Span: time.Second, Len: 1})
	wantStep(t, q, 61*time.Second, 1)

	add(q, 200*time.Hour) // the last count repeats
	wantSlots(t, q, wheel.Slot{Level: 5, Index: 1, Due: 144 * time.Hour, Span: 144 * time.Hour, Len: 1})
}

func TestTimeJumpsOverEmptySlots(t *testing.T) {
	q := wheel.NewQueue[int](wheel.Slots(1000))
	add(q, 200*ms, 840*ms)
	wantStep(t, q, 200*ms, 1)
	wantStep(t, q, 840*ms, 1)
	if next, ok := q.Next(); ok {
		t.Fatalf("an empty queue wants to advance to %v", next)
	}
}

func TestEqualDeadlinesComeOutInTheOrderAdded(t *testing.T) {
	for _, slots := range []int{2, 3, 4, 20} {
		const count = 500
		q := wheel.NewQueue[int](wheel.Slots(slots))
		for i := range count { // later ones start in lower levels
			q.Add(&wheel.Entry[int]{Value: i}, count*ms)
			q.Advance(q.Now() + ms)
		}
		for want := range count {
			if got := q.Pop().Value; got != want {
				t.Fatalf("%d slots: entry %d came out in place %d", slots, got, want)
			}
		}
	}
}

func TestEntryMovesBetweenQueues(t *testing.T) {
	a, b := wheel.NewQueue[int](), wheel.NewQueue[int]()
	var e wheel.Entry[int]
	a.Add(&e, ms)
	b.Add(&e, 2*ms)
	if a.Remove(&e) || a.Len() != 0 || b.Len() != 1 {
		t.Fatalf("the old queue holds %d and the new one %d", a.Len(), b.Len())
	}
	wantSlots(t, a)
	wantStep(t, b, 2*ms, 1)
}

func TestLargestDeadlineNeverComes(t *testing.T) {
	q := wheel.NewQueue[int](wheel.Tick(1), wheel.Slots(3))
	add(q, never, never-1)
	q.Advance(never)
	if e := q.Pop(); e == nil || e.Deadline() != never-1 {
		t.Fatalf("popped %v, want the entry just short of the end of time", e)
	}
	if _, ok := q.Next(); ok || q.Pop() != nil || q.Len() != 1 {
		t.Fatal("the entry at math.MaxInt64 came due, or was lost")
	}
}

func wantPanic(t *testing.T, want string, f func()) {
	t.Helper()
	defer func() {
		t.Helper()
		if got := fmt.Sprint(recover()); !strings.Contains(got, want) {
			t.Errorf("panicked with %q, want it to say %q", got, want)
		}
	}()
	f()
}

func TestSenselessOptionsAreNamed(t *testing.T) {
	wantPanic(t, "Tick(0s): the tick must be positive", func() { wheel.Tick(0) })
	wantPanic(t, "at least one level", func() { wheel.Slots() })
	wantPanic(t, "level 2 needs 2 to 1048576 slots, not 1", func() { wheel.Slots(8, 1) })
	wantPanic(t, "not 1073741824", func() { wheel.Slots(1 << 30) })
	wantPanic(t, "Slack(-1ms)", func() { wheel.Slack(-ms) })
}

// randomGeometry returns a tick, and options that use it.
func randomGeometry(r *rand.Rand) (time.Duration, []wheel.Option) {
	ticks := []time.Duration{1, 7, 1024, ms, ms, time.Second}
	slots := [][]int{{2}, {3}, {10}, {20}, {64}, {65}, {60, 60, 12}, {1000, 2}, {2, 200}}
	tick := ticks[r.IntN(len(ticks))]
	return tick, []wheel.Option{wheel.Tick(tick), wheel.Slots(slots[r.IntN(len(slots))]...)}
}

// randomSpan is as likely to be of one order of magnitude as of another.
func randomSpan(r *rand.Rand, tick time.Duration, maxBits int) time.Duration {
	d := time.Duration(r.Int64N(1<<r.IntN(maxBits+1))) * tick
	if r.IntN(2) == 0 {
		d += time.Duration(r.Int64N(int64(tick)))
	}
	return d
}

func TestQueueAgreesWithASortedList(t *testing.T) {
	for seed := range uint64(300) {
		t.Run(fmt.Sprint("seed", seed), func(t *testing.T) { checkQueue(t, rand.New(rand.NewPCG(seed, 1))) })
	}
}

func checkQueue(t *testing.T, r *rand.Rand) {
	type item struct {
		entry *wheel.Entry[int]
		due   time.Duration
	}
	tick, opts := randomGeometry(r)
	q := wheel.NewQueue[int](opts...)
	entries := make([]wheel.Entry[int], 50)
	var model []item // sorted by due, and then in the order added
	var now time.Duration
	drop := func(e *wheel.Entry[int]) (due time.Duration, ok bool) {
		i := slices.IndexFunc(model, func(it item) bool { return it.entry == e })
		if i < 0 {
			return 0, false
		}
		due = model[i].due
		model = slices.Delete(model, i, i+1)
		return due, true
	}

	for range 1000 {
		e := &entries[r.IntN(len(entries))]
		switch r.IntN(10) {
		case 0, 1, 2, 3:
			deadline, due := now+randomSpan(r, tick, 30)-tick, now
			if deadline > now {
				due = (deadline + tick - 1).Truncate(tick)
			}
			q.Add(e, deadline)
			drop(e)
			i, _ := slices.BinarySearchFunc(model, due, func(it item, due time.Duration) int {
				return cmp.Or(cmp.Compare(it.due, due), -1)
			})
			model = slices.Insert(model, i, item{e, due})
		case 4:
			if _, want := drop(e); q.Remove(e) != want {
				t.Fatalf("Remove did not answer %v", want)
			}
		case 5:
			to := now + randomSpan(r, tick, 22) - tick
			q.Advance(to)
			now = max(now, to)
		case 6:
			next, ok := q.Next()
			if ok != (len(model) > 0) || ok && (next < now || next > max(now, model[0].due)) {
				t.Fatalf("at %v Next = %v, %v with %v pending", now, next, ok, model)
			}
			if ok && next < never/2 {
				q.Advance(next)
				now = next
			}
		default:
			got := q.Pop()
			if want := len(model) > 0 && model[0].due <= now; want != (got != nil) {
				t.Fatalf("at %v Pop = %v with %v pending", now, got, model)
			}
			if got != nil {
				if got != model[0].entry {
					t.Fatalf("popped an entry for %v ahead of one for %v", got.Deadline(), model[0].entry.Deadline())
				}
				drop(got)
			}
		}
		if q.Len() != len(model) || q.Now() != now {
			t.Fatalf("%d entries at %v, want %d at %v", q.Len(), q.Now(), len(model), now)
		}
	}
}

func TestQueueKeepsNoEntryOfACrowdedTick(t *testing.T) {
	q := wheel.NewQueue[int]()
	for _, count := range []int{10, 10_000} {
		deadline := q.Now() + time.Millisecond
		first := new(wheel.Entry[int])
		gone := weak.Make(first)
		q.Add(first, deadline)
		for range count {
			q.Add(new(wheel.Entry[int]), deadline)
		}
		q.Advance(deadline)
		for q.Len() > 0 {
			q.Pop()
		}
		runtime.GC()
		if gone.Value() != nil {
			t.Errorf("the queue still refers to an entry of a tick that had %d more", count)
		}
	}
	runtime.KeepAlive(q)
}
