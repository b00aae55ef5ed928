package replica

import (
	"time"

	"github.com/pawlmq/pawl/purgatory"
)

// minDiskWait is the least that a request waits for this node's disk alone. A request's
// timeout is meant for other replicas: without any, Kafka succeeds however short it is.
const minDiskWait = 30 * time.Second

// A part is what a request changes in one partition: a Write or a Deletion.
type part[T any] interface {
	*T
	// awaits returns the partition that it waits on, or nil if its result is known, and whether
	// it waits for other replicas.
	awaits() (p *Partition, others bool)
	// resolve reports whether its result is known, and then records that result.
	resolve() bool
	// giveUp records that it timed out.
	giveUp()
}

// delayed is a parked Produce or DeleteRecords: Kafka's DelayedProduce and DelayedDeleteRecords.
type delayed[T any, P part[T]] struct {
	clientID   string
	unresolved []T
	done       func()
}

// parkForAll parks a request under its parts' partitions, without blocking. It has done called, maybe
// before it returns, once every part has a result or has timed out.
func parkForAll[T any, P part[T]](
	in *purgatory.Purgatory[*Partition], clientID string, parts []T, timeout time.Duration, done func(),
) purgatory.Ticket {
	keys, alone := make([]*Partition, 0, 4), true
	for i := range parts {
		if p, others := P(&parts[i]).awaits(); p != nil {
			keys, alone = append(keys, p), alone && !others
		}
	}
	if alone {
		timeout = max(timeout, minDiskWait)
	}
	return in.Watch(&delayed[T, P]{clientID, parts, done}, timeout, keys...)
}

// Ready stops at the first part that must wait, so that all the checks of one
// request together cost little more than one pass.
func (d *delayed[T, P]) Ready() bool {
	for len(d.unresolved) > 0 && P(&d.unresolved[0]).resolve() {
		d.unresolved = d.unresolved[1:]
	}
	return len(d.unresolved) == 0
}

func (d *delayed[T, P]) Complete(purgatory.Outcome) {
	for i := range d.unresolved {
		if s := P(&d.unresolved[i]); !s.resolve() {
			s.giveUp()
		}
	}
	d.done()
}
