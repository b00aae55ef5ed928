package txn

import (
	"errors"
	"log/slog"
	"sync/atomic"
	"time"

	"github.com/twmb/franz-go/pkg/kerr"

	"github.com/pawlmq/pawl/internal/invariant"
	"github.com/pawlmq/pawl/internal/replica"
)

// An ending is a transaction between its decision and its last marker.
type ending struct {
	unmarked []Partition
	backoff  time.Duration
	over     atomic.Bool // read without the shard's lock, by the requests that wait
}

const (
	firstBackoff = 10 * time.Millisecond
	maxBackoff   = time.Second
)

// end decides p's transaction, and returns p's identity for the next transaction.
func (m *machine) end(p Producer, commit bool) (Identity, error) {
	e := m.entries[p.TransactionalID]
	if e != nil && p.Version2 && e.endedBy(p.Identity) {
		return e.repeatEnd(commit)
	}
	e, err := m.owner(p)
	if err != nil {
		return Nobody, err
	}
	next := e.txnRecord
	switch {
	case e.state == ongoing:
	case !p.Version2 && e.endedAs(commit):
		return e.Identity, nil
	case p.Version2 && !commit:
		// The producer cannot know whether its writes have arrived. The new epoch
		// keeps out those that are still on their way.
		next.startedAt = m.host.Now()
	default:
		return Nobody, errCannotEnd
	}
	next.state, next.version2 = prepareAbort, p.Version2
	if commit {
		next.state = prepareCommit
	}
	if p.Version2 {
		next.lastEpoch, next.Epoch = e.Epoch, e.Epoch+1
	}
	successor := next.Identity
	if next.Epoch > finalEpoch {
		next.nextID, err = m.takeID()
		successor = Identity{ID: next.nextID}
	}
	if err == nil {
		err = m.store(e.id, next)
	}
	if err != nil {
		return Nobody, err
	}
	return successor, nil
}

func (e *entry) endedAs(commit bool) bool {
	return commit && e.state == completeCommit || !commit && e.state == completeAbort
}

// endedBy reports whether the last transaction is complete, and ending it moved the
// id from the claimed identity to its present one. A takeover by another producer also raises
// the epoch by one, but leaves no lastEpoch.
func (e *entry) endedBy(claimed Identity) bool {
	return (e.state == completeCommit || e.state == completeAbort) && e.version2 && claimed.Epoch == e.lastEpoch &&
		(claimed.ID == e.ID && claimed.Epoch == e.Epoch-1 ||
			claimed == Identity{e.previousID, finalEpoch} && e.previousID != none && e.Epoch == 0)
}

// repeatEnd answers a producer that has not heard how its transaction ended.
func (e *entry) repeatEnd(commit bool) (Identity, error) {
	if !e.endedAs(commit) {
		return Nobody, errCannotEnd
	}
	if e.Epoch > finalEpoch { // a timeout took the last epoch, and had no spare producer id
		id, err := e.machine.takeID()
		if err == nil {
			next := e.txnRecord
			next.previousID, next.Identity = e.ID, Identity{ID: id}
			err = e.machine.store(e.id, next)
		}
		if err != nil {
			return Nobody, err
		}
	}
	return e.Identity, nil
}

// fence aborts the open transaction under a new epoch, so that its producer can
// write no more. A producer that comes back with lastEpoch may carry on.
func (e *entry) fence(lastEpoch int16) error {
	next := e.txnRecord
	next.state, next.version2 = prepareAbort, true
	next.lastEpoch, next.Epoch = lastEpoch, e.Epoch+1
	return e.machine.store(e.id, next)
}

func (e *entry) sendMarkers() {
	marker := replica.Marker{ProducerID: e.ID, ProducerEpoch: e.Epoch, Commit: e.state == prepareCommit, Version2: e.version2}
	e.machine.host.deliver(marker, e.ending.unmarked, e.noteMarkers)
}

// noteMarkers completes the transaction, or sets the timer for another try.
func (e *entry) noteMarkers(results []error) {
	invariant.Check(e.ending != nil && len(results) == len(e.ending.unmarked), "one delivery of markers runs at a time")
	var (
		unmarked []Partition
		cause    error
	)
	for i, err := range results {
		// A partition that has seen a later epoch has nothing open in this one.
		if err != nil && !errors.Is(err, kerr.InvalidProducerEpoch) {
			unmarked, cause = append(unmarked, e.ending.unmarked[i]), err
		}
	}
	e.ending.unmarked = unmarked
	if cause == nil {
		if cause = e.complete(); cause == nil {
			return
		}
	}
	h, last := e.machine.host, e.ending.backoff
	e.ending.backoff = min(max(2*last, firstBackoff), maxBackoff)
	if last < maxBackoff && e.ending.backoff == maxBackoff {
		h.Log(slog.LevelWarn, "a transaction cannot be ended yet",
			"transactional_id", e.id, "partitions_left", len(unmarked), "cause", cause)
	}
	h.Start(&e.timer, e.ending.backoff, e)
}

func (e *entry) complete() error {
	invariant.Check(len(e.ending.unmarked) == 0, "a transaction is complete only when every partition has its marker")
	next := e.txnRecord
	next.state, next.partitions = completeAbort, nil
	if e.state == prepareCommit {
		next.state = completeCommit
	}
	if e.nextID != none {
		next.previousID, next.Identity, next.nextID = e.ID, Identity{ID: e.nextID}, none
	}
	return e.machine.store(e.id, next)
}

func (e *entry) dropEnding() {
	if e.ending != nil {
		e.machine.host.release(e.ending)
		e.ending = nil
	}
}
