package commitlog

// fewProducers is how many a checkpoint simply records again, rather than their changes.
const fewProducers = 16

// producerChanges knows which producers the journal has yet to hear of, so that a checkpoint
// costs what has changed and not what there is. The zero value has the next record them all.
//
// A snapshot that was taken may never reach the journal, or may be overtaken on the way. So a
// change is recorded in every snapshot, until one that has it is known to be saved.
type producerChanges struct {
	tracking bool
	// since is the version of the snapshot at which tracking began, and taken that of the latest.
	since, taken int64
	// after has, for each producer that was changed or removed, the last snapshot that lacks that.
	after map[int64]int64
	// budgetBytes is how much more may be appended to the log's state in the journal. It
	// starts at the size of the last whole state, which bounds what a start has to read.
	budgetBytes int
}

// note records a change to one of so many producers.
func (c *producerChanges) note(id int64, producers int) {
	switch {
	case !c.tracking:
	case producers <= fewProducers || len(c.after) > producers/2:
		*c = producerChanges{}
	case c.after == nil:
		c.after = map[int64]int64{id: c.taken}
	default:
		c.after[id] = c.taken
	}
}

// dropSaved forgets the changes that the journal holds.
func (c *producerChanges) dropSaved(savedVersion int64) {
	var unsaved map[int64]int64 // a new map, since an old one never shrinks
	for id, after := range c.after {
		if after >= savedVersion {
			if unsaved == nil {
				unsaved = map[int64]int64{}
			}
			unsaved[id] = after
		}
	}
	c.after = unsaved
}

// take is called for the snapshot of a version. It reports whether the changes will do for it.
func (c *producerChanges) take(version, savedVersion int64) (enough bool) {
	if !c.tracking {
		*c = producerChanges{tracking: true, since: version, taken: version}
		return false
	}
	c.taken = version
	c.dropSaved(savedVersion)
	return c.since <= savedVersion && c.budgetBytes > 0
}

// spend accounts for the snapshot that take was last called for.
func (c *producerChanges) spend(sizeBytes int, whole bool) {
	if whole {
		c.budgetBytes = sizeBytes
	} else {
		c.budgetBytes -= sizeBytes
	}
}
