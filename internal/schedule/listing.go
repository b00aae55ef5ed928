package schedule

import (
	"bytes"
	"cmp"
	"slices"
	"time"

	"github.com/pawlmq/pawl/internal/storage/batch"
)

// A Listing lets a client work out what one partition has pending, by the rules
// that the broker follows. It is given the schedule topic's batches, markers and all,
// and then the target's from TargetOffset on.
type Listing struct {
	ledger  *ledger
	lineage lineage
	only    []byte
	listed  []Listed // and some that are done
	pruned  int      // how many were left by the last pruning
}

// Listed is a pending record.
type Listed struct {
	Offset     int64 // in the schedule topic, where it was first appended
	Due        time.Time
	ID         string // empty for none
	Key        []byte
	ValueBytes int
}

// NewListing returns a Listing of a schedule topic that starts at this offset. Unless
// only is empty, it lists no other id.
func NewListing(scheduleTopicID [16]byte, start int64, only string) *Listing {
	return &Listing{lineage: lineageOf(scheduleTopicID), ledger: newLedger(start), only: []byte(only)}
}

// ReadScheduleTopic takes the schedule topic's next batch.
func (l *Listing) ReadScheduleTopic(b batch.Batch) error {
	err := l.ledger.apply(b, func(r *batch.Record, e *entry) {
		if len(l.only) == 0 || bytes.Equal(e.id, l.only) {
			l.listed = append(l.listed, Listed{e.source, time.UnixMilli(e.due), string(e.id), slices.Clone(r.Key), len(r.Value)})
		}
	})
	// There is no index: the ledger itself remembers every id.
	l.ledger.fresh, l.ledger.cancels = l.ledger.fresh[:0], l.ledger.cancels[:0]
	if len(l.listed) > 2*l.pruned {
		l.prune(l.ledger.firstUndecided())
	}
	return err
}

func (l *Listing) prune(below int64) {
	l.listed = slices.DeleteFunc(l.listed, func(r Listed) bool { return r.Offset < below && !l.ledger.pending.Has(r.Offset) })
	l.pruned = len(l.listed)
}

// TargetOffset returns the offset from which the target may hold deliveries that
// the schedule topic does not tell of. It answers false if that cannot matter.
func (l *Listing) TargetOffset() (offset int64, needed bool) {
	l.prune(never)
	return l.ledger.last.targetOffset, len(l.listed) > 0
}

// ReadTarget takes a batch of the target.
func (l *Listing) ReadTarget(b batch.Batch) error {
	sources, err := deliveredSources(b, l.lineage)
	for _, source := range sources {
		l.ledger.retire(source)
	}
	return err
}

// Pending returns the records in the order of their delivery.
func (l *Listing) Pending() []Listed {
	l.prune(never)
	slices.SortFunc(l.listed, func(a, b Listed) int { return cmp.Or(a.Due.Compare(b.Due), cmp.Compare(a.Offset, b.Offset)) })
	return slices.CompactFunc(slices.Clone(l.listed), func(a, b Listed) bool { return a.Offset == b.Offset })
}
