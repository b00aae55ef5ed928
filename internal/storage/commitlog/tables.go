package commitlog

import (
	"errors"

	"github.com/pawlmq/pawl/internal/concurrency/iolock"
	"github.com/pawlmq/pawl/internal/storage/batch"
	"github.com/pawlmq/pawl/internal/storage/commitlog/filecache"
	"github.com/pawlmq/pawl/internal/storage/commitlog/fileformat"
	"github.com/pawlmq/pawl/internal/storage/commitlog/producer"
	"github.com/pawlmq/pawl/internal/storage/commitlog/segment"
)

// tables looks things up in the segments' indexes and aborted tables, and rebuilds a table that turns
// out to be damaged.
type tables struct {
	state          *logState
	checkpointLock iolock.Mutex // durability's, since a checkpoint writes to the indexes too
}

// seek returns the boundary before the last indexed batch whose field is below bound, or the segment's
// start. Indexes are never fsynced, so damage is routine. It is repaired on the spot, and if that fails
// the answer is merely an earlier boundary.
func (t *tables) seek(v *segment.View, field segment.Field, bound int64) (segment.Boundary, error) {
	found, err := v.Seek(field, bound)
	if IsDamage(err) {
		if err = t.repairIndex(v); err == nil {
			found, err = v.Seek(field, bound)
		}
	}
	if errors.Is(err, fileformat.ErrVersion) || errors.Is(err, filecache.ErrClosed) {
		return segment.Boundary{}, err
	} else if err != nil {
		t.state.store.options.Logger.Warn("reading a segment without its index", "log", t.state.name, "error", err)
	}
	return found, nil
}

// find returns the boundary before the first batch that ends at or after offset.
func (t *tables) find(v *segment.View, offset int64) (segment.Boundary, error) {
	from, err := t.seek(v, segment.ByOffset, offset+1)
	if err != nil {
		return segment.Boundary{}, err
	}
	return v.Find(from.Position, offset)
}

// repairIndex rebuilds the index's file if it is still damaged, and brings v's index up to date.
func (t *tables) repairIndex(v *segment.View) error {
	t.checkpointLock.Lock()
	defer t.checkpointLock.Unlock()
	st, s := t.state, v.Segment
	st.mu.Lock()
	current, syncedSize, maxTimestamp, interval := st.view(s), s.SyncedSize, s.MaxTimestamp, st.config.IndexIntervalBytes
	st.describedTo = max(st.describedTo, current.Next)
	st.mu.Unlock()
	defer current.Release()

	var rows int64
	err := current.Index.Verify()
	damaged := IsDamage(err)
	if damaged {
		if rows, err = current.RebuildIndex(syncedSize, maxTimestamp, interval); err == nil {
			st.store.options.Logger.Info("rebuilt an index", "file", s.Index.File.Path)
		}
	}
	if err != nil {
		return err
	}
	st.mu.Lock()
	defer st.mu.Unlock()
	if damaged {
		s.Index.Written = rows
		st.changed()
	}
	v.Index = s.Index.WrittenView() // the failed search has ruled out the pending rows already
	return nil
}

// eachAbort visits the aborted transactions that overlap offsets [from, to), in the order of their markers.
func (t *tables) eachAbort(from, to int64, visit func(producer.Abort)) (err error) {
	st := t.state
	var views []segment.View
	st.mu.Lock()
	for _, s := range st.segmentsFrom(from) {
		if s.AbortedFrom < to && s.AbortedTo >= from {
			views = append(views, st.view(s))
		}
	}
	st.mu.Unlock()
	for _, v := range views {
		if err == nil {
			err = t.eachAbortIn(&v, from, to, visit)
		}
		v.Release()
	}
	return err
}

// eachAbortIn is eachAbort for the markers in one segment.
func (t *tables) eachAbortIn(v *segment.View, from, to int64, visit func(producer.Abort)) error {
	return t.withAborted(v, func() error {
		return v.Aborted.EachAbort(from, func(a producer.Abort) bool {
			if a.FirstOffset < to {
				visit(a)
				from = a.MarkerOffset + 1 // where to go on if the table must be rebuilt
			}
			return a.StableOffset < to
		})
	})
}

// withAborted runs a lookup in a segment's aborted table. If the table is damaged, it rebuilds the
// table from the markers, and runs the lookup again.
func (t *tables) withAborted(v *segment.View, lookup func() error) error {
	cause := lookup()
	if !IsDamage(cause) {
		return cause
	}
	aborts, err := t.replayAborts(v.Segment)
	if err == nil {
		err = v.RebuildAborted(aborts)
	}
	if err != nil {
		return errors.Join(cause, err)
	}
	t.state.store.noteRebuilt(cause)
	return lookup()
}

// replayAborts returns the transactions that a segment's markers abort.
func (t *tables) replayAborts(of *segment.Segment) (found []producer.Abort, err error) {
	st := t.state
	var views []segment.View
	st.mu.Lock()
	// A transaction that is open now may have begun before all that is replayed.
	from, stable := max(of.AbortedFrom, st.start), st.producers.FirstUnstable(unknown).Offset
	for _, s := range st.segmentsFrom(from) {
		if s.Base < of.Base {
			views = append(views, st.view(s))
		}
	}
	views = append(views, st.view(of))
	st.mu.Unlock()

	var replayed producer.State
	for _, v := range views {
		if err == nil {
			err = replayHeaders(&v, from, never, func(b batch.Batch, m producer.Marker, _ int64) {
				if !b.Transactional() {
					return
				}
				if a, ok := replayed.Apply(b, m, 0, unknown); ok && a.MarkerOffset >= of.Base {
					a.StableOffset = min(a.StableOffset, stable)
					found = append(found, a)
				}
			})
		}
		replayed.DropStable(v.Next)
		v.Release()
	}
	return found, err
}

// replayHeaders visits the header, the marker and the position of each of a segment's batches that
// ends in [from, to). It does not repair the index, so the caller may hold any lock but the verifier's.
func replayHeaders(v *segment.View, from, to int64, visit func(batch.Batch, producer.Marker, int64)) error {
	scan := v.ScanHeadersFrom(from)
	defer scan.Close()
	for scan.Next() && scan.Batch.LastOffset() < to {
		m, err := scan.Marker()
		if err != nil {
			return err
		}
		visit(scan.Batch, m, scan.At)
	}
	return scan.Err
}
