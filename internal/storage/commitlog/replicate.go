package commitlog

import (
	"github.com/twmb/franz-go/pkg/kerr"

	"github.com/pawlmq/pawl/internal/protocol/errcode"
	"github.com/pawlmq/pawl/internal/storage/batch"
)

// AppendReplicated writes batches from a leader's log as they are, with one write
// for each segment that they reach. It ignores a partial batch at the end, and does
// not sync. Offsets may have gaps, and an empty log takes a first batch that begins
// before its start.
//
// If any batch is damaged (CORRUPT_MESSAGE) or out of order (OFFSET_OUT_OF_RANGE),
// none is appended. After a failed write the log may have gained the first few.
func (l *Log) AppendReplicated(batches []byte, now int64) error {
	l.makeRoom(now)
	torn, err := l.appendReplicated(batches, now)
	l.eraseTorn(torn, true)
	return err
}

// appendReplicated also returns the segment, if any, that a write reached in part.
func (l *Log) appendReplicated(batches []byte, now int64) (torn *segment, err error) {
	l.appending.enter()
	defer l.appending.leave()
	if batches, err = l.checkReplicated(batches); err != nil {
		return nil, err
	}
	for markers := l.markers; len(batches) > 0; {
		s, size, err := l.admitRun(batches, now)
		if err != nil {
			return nil, l.storageError("appending to", err)
		}
		if written, err := l.write(s, batches[:size]); err != nil {
			if written > 0 {
				torn = s
			}
			return torn, l.storageError("appending to", err)
		}
		markers, batches = l.applyRun(batches[:size], markers, now), batches[size:]
	}
	return nil, nil
}

// firstOf returns the first of some batches that are known to be whole.
func firstOf(batches []byte) batch.Batch { return batches[:batch.Batch(batches).Size()] }

// checkReplicated returns the whole batches, and puts their markers in l.markers.
func (l *Log) checkReplicated(batches []byte) (whole []byte, err error) {
	l.mu.Lock()
	end, empty := l.end.Offset, l.start == l.end.Offset && l.active().size == 0
	l.mu.Unlock()
	l.markers = l.markers[:0]
	rest := batches
	for len(rest) >= batch.HeaderSize && batch.Batch(rest).Size() <= len(rest) {
		var b batch.Batch
		var m marker
		if b, rest, err = batch.Next(rest); err == nil {
			err = b.Verify()
		}
		if err == nil {
			m, err = markerOf(b)
		}
		if err != nil {
			return nil, errcode.Errorf(kerr.CorruptMessage, "replicating to log %q at offset %d: %v", l.name, end, err)
		}
		base, last := b.BaseOffset(), b.LastOffset()
		switch {
		case base < 0 || last < base || last >= 1<<offsetBits-1:
			return nil, errcode.Errorf(kerr.CorruptMessage, "replicating to log %q: a batch has the impossible offsets %d to %d", l.name, base, last)
		case last < end || base < end && !empty:
			return nil, errcode.Errorf(kerr.OffsetOutOfRange, "replicating to log %q: a batch of offsets %d to %d cannot follow offset %d", l.name, base, last, end-1)
		case b.Control():
			l.markers = append(l.markers, m)
		}
		end, empty = last+1, false
	}
	return batches[:len(batches)-len(rest)], nil
}

// admitRun returns the segment for the first batch, and the size of the batches that
// go there. An empty segment takes a batch of any size.
func (l *Log) admitRun(batches []byte, now int64) (s *segment, size int, err error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if err := l.writable(); err != nil {
		return nil, 0, err
	}
	if s = l.active(); l.full(s, s.usage(), firstOf(batches), now) {
		l.roll()
		s = l.active()
	}
	for u := s.usage(); size < len(batches); {
		b := firstOf(batches[size:])
		if size > 0 && l.full(s, u, b, now) {
			break
		}
		if u.indexes(b, l.config.IndexIntervalBytes) {
			u.indexRows, u.indexedAt = u.indexRows+1, u.size
		}
		if u.firstTime == unknown {
			u.firstTime = timeOf(b, now)
		}
		u.size, u.nextOffset, size = u.size+int64(len(b)), b.LastOffset()+1, size+len(b)
	}
	return s, size, nil
}

// applyRun accounts for written batches, and returns the markers that are left.
func (l *Log) applyRun(batches []byte, markers []marker, now int64) []marker {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.syncs() {
		l.recent.add(l.active(), batches)
	}
	for len(batches) > 0 {
		b := firstOf(batches)
		var m marker
		if b.Control() {
			m, markers = markers[0], markers[1:]
		}
		gap := b.BaseOffset() != l.end.Offset
		l.apply(b, m, now)
		if gap {
			l.gapVersion = l.version
		}
		batches = batches[len(b):]
	}
	l.frontier.add(bookmark{l.end.Offset, 0, l.active().size})
	return markers
}

// eraseTorn makes the removal of a failed write from s durable, unless s is nil. A power
// cut could otherwise bring back whole batches behind another leader's, or parts that
// would pass for damage. Without whole batches, the removal can wait for the next write.
func (l *Log) eraseTorn(s *segment, mayHoldBatches bool) {
	if s == nil {
		return
	}
	l.syncing.enter()
	defer l.syncing.leave()
	l.appending.enter()
	defer l.appending.leave()
	err := l.trimRagged()
	if err == nil {
		err = s.data.sync()
	}
	if err != nil && mayHoldBatches {
		l.fail("undoing a write", err)
	} else {
		l.failIfSyncError(err)
	}
}
