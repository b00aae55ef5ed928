package txn

import (
	"errors"
	"log/slog"
	"sync/atomic"
	"time"

	"github.com/twmb/franz-go/pkg/kerr"

	"github.com/pawlmq/pawl/internal/replica"
)

// An ending is a transaction between its decision and its last marker.
type ending struct {
	unmarked []Partition
	backoff  time.Duration
	over     atomic.Bool // the shell's, for the requests that wait
}

const (
	firstBackoff = 10 * time.Millisecond
	maxBackoff   = time.Second
)

// end decides p's transaction, and returns who p is from now on.
func (m *machine) end(p Producer, commit bool) (Identity, error) {
	e := m.entries[p.TransactionalID]
	if e != nil && p.Version2 && e.endedBy(p.Identity) {
		return e.repeatEnd(commit)
	}
	e, err := m.owner(p)
	if err != nil {
		return Nobody, err
	}
	next := e.stored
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

// endedBy reports whether the last transaction is complete, and its end took the
// id from was to its present identity. A takeover also raises the epoch by one,
// but leaves no lastEpoch.
func (e *entry) endedBy(was Identity) bool {
	return (e.state == completeCommit || e.state == completeAbort) && e.version2 && was.Epoch == e.lastEpoch &&
		(was.ID == e.ID && was.Epoch == e.Epoch-1 || was == Identity{e.previousID, finalEpoch} && e.previousID != none && e.Epoch == 0)
}

// repeatEnd answers a producer that has not heard how its transaction ended.
func (e *entry) repeatEnd(commit bool) (Identity, error) {
	if !e.endedAs(commit) {
		return Nobody, errCannotEnd
	}
	if e.Epoch > finalEpoch { // a timeout took the last epoch, and had no new id at hand
		id, err := e.machine.takeID()
		if err == nil {
			next := e.stored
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
	next := e.stored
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
		h.log(slog.LevelWarn, "a transaction cannot be ended yet", "transactional_id", e.id, "partitions_left", len(unmarked), "cause", cause)
	}
	h.Start(&e.timer, e.ending.backoff, e)
}

func (e *entry) complete() error {
	next := e.stored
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
