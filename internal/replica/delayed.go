package replica

import (
	"time"

	"github.com/pawlmq/pawl/purgatory"
)

// minDiskWait is the least that a request waits for this node's disk alone. Its
// timeout is meant for other replicas, and Kafka succeeds alone whatever it is.
const minDiskWait = 30 * time.Second

// A share is what a request changes in one partition: a Write or a Deletion.
type share[T any] interface {
	*T
	// awaits returns the partition that can settle it, or nil if it is settled, and
	// whether that takes other replicas.
	awaits() (p *Partition, others bool)
	// settle records its fate, and reports whether that is known.
	settle() bool
	// giveUp records that it timed out.
	giveUp()
}

// delayed is the delayed produce, or the delayed delete-records.
type delayed[T any, S share[T]] struct {
	clientID  string
	unsettled []T
	done      func()
}

func awaitAll[T any, S share[T]](in *purgatory.Purgatory[*Partition], clientID string, shares []T, timeout time.Duration, done func()) purgatory.Ticket {
	keys, alone := make([]*Partition, 0, 4), true
	for i := range shares {
		if p, others := S(&shares[i]).awaits(); p != nil {
			keys, alone = append(keys, p), alone && !others
		}
	}
	if alone {
		timeout = max(timeout, minDiskWait)
	}
	return in.Watch(&delayed[T, S]{clientID, shares, done}, timeout, keys...)
}

// Ready stops at the first share that must wait, so that all the checks of one
// request together cost little more than one pass.
func (d *delayed[T, S]) Ready() bool {
	for len(d.unsettled) > 0 && S(&d.unsettled[0]).settle() {
		d.unsettled = d.unsettled[1:]
	}
	return len(d.unsettled) == 0
}

func (d *delayed[T, S]) Complete(purgatory.Outcome) {
	for i := range d.unsettled {
		if s := S(&d.unsettled[i]); !s.settle() {
			s.giveUp()
		}
	}
	d.done()
}
