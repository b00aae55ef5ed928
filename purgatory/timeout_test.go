package purgatory

import (
	"testing"
	"testing/synctest"
	"time"

	"github.com/pawlmq/pawl/wheel"
)

// A list that stayed too long after a compaction would be compacted at every completion.
func TestTimeoutGroupStaysShortWhenASlotIsReusedInIt(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const lasting = 100
		w := wheel.New()
		defer w.Close()
		p := New[int](w)
		op := Func(func() bool { return false }, func(Outcome) {})
		var tickets []Ticket
		for range lasting {
			tickets = append(tickets, p.Watch(op, time.Second))
		}
		for range 6 * lasting {
			p.Watch(op, time.Second).Force()
		}
		last := p.Watch(op, time.Second)
		group := last.waiter.group
		for _, ticket := range tickets {
			ticket.Force()
			group.arena.mu.Lock()
			slots, waiting := len(group.slots), int(group.waiting)
			group.arena.mu.Unlock()
			if slots > 8*waiting {
				t.Fatalf("the group lists %d slots for %d waiters", slots, waiting)
			}
		}
		time.Sleep(2 * time.Second)
		if expired := p.Stats().Expired; expired != 1 {
			t.Errorf("%d operations expired, want 1", expired)
		}
	})
}
