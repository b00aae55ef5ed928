package commitlog

import "github.com/pawlmq/pawl/internal/storage/batch"

// Removals says which tombstones and markers a log may have lost to compaction. A replica
// that holds the records which those undid, and has yet to copy them, never will.
type Removals struct {
	// To is an offset from which on none has been removed.
	To int64
	// Count changes whenever this run of the log removes more.
	Count int64
}

// Removals returns the removals so far. They cover every read that has returned.
func (l *Log) Removals() Removals {
	l.mu.Lock()
	defer l.mu.Unlock()
	return Removals{l.removedTo, l.removalCount}
}

// noteRemoved is called, with mu held, as a segment without them takes effect.
func (l *Log) noteRemoved(to int64) {
	if to > 0 {
		l.removedTo = max(l.removedTo, to)
		l.removalCount++
	}
}

// noteThinned is called, with mu held, for a batch that is to follow the log's end. There
// is no telling what another replica's compaction took out of it, or from before it.
func (l *Log) noteThinned(b batch.Batch) {
	if int64(b.Count()) <= b.LastOffset()-b.BaseOffset() {
		l.removedTo = b.LastOffset() + 1
	} else if b.BaseOffset() > l.end.Offset {
		l.removedTo = b.BaseOffset()
	}
}
