package schedule

import (
	"slices"

	"github.com/pawlmq/pawl/internal/schedule/index"
)

// An indexedLedger is a ledger with the rows of its pending records: the newest in memory,
// and the rest in the index on disk. It can always be rebuilt from the schedule topic.
type indexedLedger struct {
	*ledger
	disk *index.Index

	skipped []index.Row // the rows in memory that delivery has moved past
	// unsavedBytes is about how much of the log a start would have to read again.
	unsavedBytes int
}

func newIndexedLedger(dir index.Dir, start int64) *indexedLedger {
	return &indexedLedger{ledger: newLedger(start), disk: index.New(dir)}
}

// loadIndexedLedger returns what was last saved, or an empty ledger that reads from start.
func loadIndexedLedger(dir index.Dir, start int64) (*indexedLedger, error) {
	saved := newLedger(0)
	disk, err := index.Load(dir, saved.decode)
	if disk == nil {
		return newIndexedLedger(dir, start), err
	}
	return &indexedLedger{ledger: saved, disk: disk}, nil
}

// save writes everything to the disk, so that a start continues from the ledger's position.
func (x *indexedLedger) save() error {
	if err := x.applyCancels(); err != nil {
		return err
	}
	if err := x.flush(); err != nil {
		return err
	}
	state, err := x.encode()
	if err == nil {
		err = x.disk.Save(state)
	}
	if err == nil {
		x.unsavedBytes = 0
	}
	return err
}

func (x *indexedLedger) rowsInMemory() int { return max(len(x.fresh)+len(x.skipped), len(x.latest)) }

// flush moves the rows in memory to the disk.
func (x *indexedLedger) flush() error {
	if err := x.disk.AddDue(append(x.fresh, x.skipped...), &x.pending); err != nil {
		return err
	}
	x.fresh, x.skipped = x.fresh[:0], nil
	if !x.disk.HasIDs() {
		x.cancels = x.cancels[:0] // there is nothing older for them to drop
	}
	rows := make([]index.Row, 0, len(x.latest))
	for name, source := range x.latest {
		rows = append(rows, index.IDRow(name, source))
	}
	if err := x.disk.AddIDs(rows, &x.pending); err != nil {
		return err
	}
	clear(x.latest)
	return nil
}

func (x *indexedLedger) hasCancels() bool { return len(x.cancels) > 0 && x.disk.HasIDs() }

// applyCancels drops the records on disk that were cancelled or replaced. Until then
// the ledger takes them for pending.
func (x *indexedLedger) applyCancels() error {
	if x.hasCancels() {
		if err := x.disk.FindIDs(x.cancels, func(r index.Row) { x.drop(r.IDSource()) }); err != nil {
			return err
		}
	}
	x.cancels = x.cancels[:0]
	return nil
}

// peek returns the earliest row that is wanted, and skips those before it.
func (x *indexedLedger) peek(wanted func(index.Row) bool) (index.Row, bool, error) {
	for {
		onDisk, ok, err := x.disk.First()
		switch {
		case err != nil || !ok && len(x.fresh) == 0:
			return index.Row{}, false, err
		case len(x.fresh) > 0 && (!ok || x.fresh[0].Less(onDisk)):
			if wanted(x.fresh[0]) {
				return x.fresh[0], true, nil
			}
			x.skipped = append(x.skipped, x.fresh.Pop())
		case wanted(onDisk):
			return onDisk, true, nil
		default:
			x.disk.Skip()
		}
	}
}

// rewind has peek offer every row again.
func (x *indexedLedger) rewind() {
	for _, r := range x.skipped {
		x.fresh.Push(r)
	}
	x.skipped = nil
	x.disk.Rewind()
}

// preview returns a copy on which peek may be called without moving x.
func (x *indexedLedger) preview() *indexedLedger {
	return &indexedLedger{ledger: &ledger{fresh: slices.Clone(x.fresh)}, disk: x.disk.Preview()}
}

// shrink gives back the memory that a busy spell has left behind.
func (x *indexedLedger) shrink() {
	x.fresh, x.cancels = slices.Clone(x.fresh), slices.Clone(x.cancels)
	if len(x.latest) == 0 {
		x.latest = map[index.ID]int64{}
	}
	if len(x.undecidedIDs) == 0 {
		x.undecidedIDs = map[index.ID]undecidedID{}
	}
	x.disk.Shrink()
}
