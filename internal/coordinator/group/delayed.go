package group

import (
	"math"
	"sync/atomic"

	"github.com/twmb/franz-go/pkg/kerr"

	"github.com/pawlmq/pawl/internal/protocol/errcode"
	"github.com/pawlmq/pawl/purgatory"
)

var errInterrupted = errcode.Errorf(kerr.NotCoordinator, "the coordinator stopped waiting for the group")

// Join calls done when the member is in a generation, or cannot be. If the ticket
// is forced or canceled first, done gets NOT_COORDINATOR and the member keeps its
// place in the rebalance.
func (c *Coordinator) Join(j *Join, done func(Joined)) purgatory.Ticket {
	refusal := func(err error) Joined { return Joined{Err: err, MemberID: j.MemberID} }
	return park(c, asker{joinKind, j.Group, j.MemberID, j.ClientID}, func(m *machine, reply func(Joined)) { m.join(j, reply) }, refusal, done)
}

// Sync calls done when the member's assignment is durable, or will not be. Its
// ticket is like Join's.
func (c *Coordinator) Sync(s *Sync, done func(Synced)) purgatory.Ticket {
	refusal := func(err error) Synced { return Synced{Err: err} }
	return park(c, asker{syncKind, s.Group, s.MemberID, ""}, func(m *machine, reply func(Synced)) { m.sync(s, reply) }, refusal, done)
}

// delayed is a join or a sync that waits for the machine's answer.
type delayed[T any] struct {
	asker
	answer  atomic.Pointer[T]
	refusal func(error) T
	done    func(T)
}

func park[T any](c *Coordinator, who asker, submit func(*machine, func(T)), refusal func(error) T, done func(T)) purgatory.Ticket {
	d := &delayed[T]{asker: who, refusal: refusal, done: done}
	reply := func(answer T) {
		d.answer.Store(&answer)
		c.waits.Notify(d)
	}
	err := errNoGroupID
	if who.group != "" {
		err = c.shards.Do(who.group, func(m *machine) { submit(m, reply) })
	}
	if err != nil {
		reply(refusal(err))
	}
	// The deadline is the group's, and the machine answers everyone when it passes.
	return c.waits.Watch(d, math.MaxInt64, d)
}

func (d *delayed[T]) Ready() bool { return d.answer.Load() != nil }

func (d *delayed[T]) Complete(purgatory.Outcome) {
	answer, done := d.answer.Load(), d.done
	if answer == nil {
		answer = new(d.refusal(errInterrupted))
	}
	// The machine may hold d for minutes yet, and must not hold the connection.
	d.done, d.refusal = nil, nil
	done(*answer)
}
