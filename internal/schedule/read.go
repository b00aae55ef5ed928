package schedule

import (
	"errors"
	"fmt"
	"sync"

	"github.com/pawlmq/pawl/internal/storage/batch"
	"github.com/pawlmq/pawl/internal/storage/commitlog"
)

var chunks = sync.Pool{New: func() any { return new([]byte) }}

// readChunk calls f for the batches from offset on, within maxBytes unless the
// first is larger, and below end. It returns the offset at which to go on.
func readChunk(log *commitlog.Log, offset int64, end commitlog.Position, maxBytes int, f func(batch.Batch) error) (int64, error) {
	span, err := log.Read(offset, end, maxBytes, true)
	if err != nil {
		return offset, err
	} else if span.Len() == 0 {
		return max(offset, end.Offset), nil // a repair by hand has left a gap
	}
	buffer := chunks.Get().(*[]byte)
	defer chunks.Put(buffer)
	*buffer, err = span.AppendTo((*buffer)[:0])
	span.Release()
	for rest := *buffer; err == nil && len(rest) > 0; {
		var b batch.Batch
		if b, rest, err = batch.Next(rest); err == nil {
			if err = f(b); err == nil {
				offset = b.LastOffset() + 1
			}
		}
	}
	if err != nil {
		return offset, fmt.Errorf("reading near offset %d: %w", offset, err)
	}
	return offset, nil
}

// readRecords is readChunk for the entries of the schedule topic.
func (e *engine) readRecords(offset int64, end commitlog.Position, maxBytes int, f func(*batch.Record, *entry)) (int64, error) {
	return readChunk(e.scheduleTopic.log, offset, end, maxBytes, func(b batch.Batch) error {
		if err := b.Verify(); err != nil {
			return err
		}
		return e.parser.each(b, offset, func(r *batch.Record, found *entry, c *checkpoint) {
			if c == nil {
				f(r, found)
			}
		})
	})
}

var errLogChanged = errors.New("the schedule topic was cut back while it was read")

// readScheduleTopic gives the ledger one more chunk of what is committed.
func (e *engine) readScheduleTopic() error {
	if e.position >= e.goal.committed.Offset {
		return nil
	}
	first := true
	next, err := readChunk(e.scheduleTopic.log, e.position, e.goal.committed, e.chunkBytes, func(b batch.Batch) error {
		if first && !e.matchesLog() {
			return errLogChanged
		} else if err := b.Verify(); err != nil {
			return err
		}
		first, e.changed = false, true
		e.unsavedBytes, e.goal.readBytes = e.unsavedBytes+len(b), e.goal.readBytes+len(b)
		if err := e.makeRoom(); err != nil {
			return err
		}
		return e.apply(b, nil)
	})
	if err == nil && first {
		if e.scheduleTopic.log.End().Offset < next {
			err = errLogChanged
		} else {
			e.position, e.epoch = next, e.scheduleTopic.log.EpochAt(next-1)
		}
	}
	if err != nil {
		e.goal = goal{}
	}
	return err
}

func (e *engine) makeRoom() error {
	if len(e.cancels) >= e.cancelRows {
		if err := e.applyCancels(); err != nil {
			return err
		}
	}
	rows := e.rowsInMemory()
	if rows >= e.flushRows || rows >= e.leastFlushRows && e.rowsInUse.Load() > nodeShares*int64(e.flushRows) {
		return e.flush()
	}
	return nil
}
