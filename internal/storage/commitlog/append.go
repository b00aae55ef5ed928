package commitlog

import (
	"errors"

	"github.com/twmb/franz-go/pkg/kerr"

	"github.com/pawlmq/pawl/internal/protocol/errcode"
	"github.com/pawlmq/pawl/internal/storage/batch"
)

// Origin says who wrote a batch, and so which rules it must pass.
type Origin int8

const (
	// FromClient is subject to all the idempotence rules.
	FromClient Origin = iota
	// FromCoordinator is for markers and coordinators' records. Epochs are
	// checked, but not sequence numbers.
	FromCoordinator
	// FromClientV2 is FromClient in a transaction of version 2 (KIP-890), where a
	// producer that the log has no batch of must start at sequence 0.
	FromClientV2
	// FromCoordinatorV2 is FromCoordinator for a transaction of version 2, where a
	// marker that ends one must bump the producer's epoch.
	FromCoordinatorV2
)

// Appended says where a batch is in the log.
type Appended struct {
	BaseOffset, LastOffset int64
	Timestamp              int64 // the batch's greatest
	Duplicate              bool  // nothing was appended, and the values are the original's
}

// kafkaIndexEntryBytes is the unit in which SegmentIndexBytes limits an index.
const kafkaIndexEntryBytes = 8

// Append writes a valid batch to the end of the log, after setting its base
// offset and leader epoch. It does not sync. After a failed write the log is as
// it was, and a later Append may succeed.
func (l *Log) Append(b batch.Batch, origin Origin, leaderEpoch int32, now int64) (Appended, error) {
	if len(b) < batch.HeaderSize || b.Size() != len(b) || b.LastOffset() < b.BaseOffset() {
		return Appended{}, errcode.Errorf(kerr.CorruptMessage, "appending to log %q: the bytes are not one batch", l.name)
	}
	m, err := markerOf(b)
	if err != nil {
		return Appended{}, err
	}
	if hasState(b.ProducerID()) {
		l.makeRoom(now)
	}
	var torn *segment
	defer func() { l.eraseTorn(torn, false) }() // once the gate is left
	l.appending.enter()
	defer l.appending.leave()
	s, original, err := l.admit(b, m, origin, now)
	if s == nil {
		return original, err
	}
	b.SetBaseOffset(s.next)
	b.SetLeaderEpoch(leaderEpoch)
	if written, err := l.write(s, b); err != nil {
		if written > 0 {
			torn = s
		}
		return Appended{}, l.storageError("appending to", err)
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.syncs() {
		l.recent.add(s, b)
	}
	l.apply(b, m, now)
	return Appended{BaseOffset: b.BaseOffset(), LastOffset: b.LastOffset(), Timestamp: b.MaxTimestamp()}, nil
}

// admit returns the segment to write b to, or none if b is refused or is a
// duplicate.
func (l *Log) admit(b batch.Batch, m marker, origin Origin, now int64) (*segment, Appended, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if err := l.writable(); err != nil {
		return nil, Appended{}, l.storageError("appending to", err)
	}
	// The schedule must be able to copy a record that it took under a higher limit.
	if int64(len(b)) > l.config.SegmentBytes && b.ProducerID() != batch.BrokerProducerID {
		return nil, Appended{}, errcode.Errorf(kerr.RecordListTooLarge,
			"a batch of %d bytes cannot fit in a segment: segment.bytes is %d", len(b), l.config.SegmentBytes)
	}
	if original, err := l.producers.check(b, m, origin); err != nil || original.Duplicate {
		return nil, original, err
	}
	if err := l.admitProducer(b, origin); err != nil {
		return nil, Appended{}, err
	}
	if s := l.active(); l.full(s, s.usage(), b, now) {
		l.roll()
	}
	return l.active(), Appended{}, nil
}

// A usage is what decides whether a segment has room.
type usage struct{ size, indexRows, indexedAt, firstTime, nextOffset int64 }

func (s *segment) usage() usage {
	u := usage{s.size, s.index.len(), s.indexedAt, s.firstTime, s.next}
	if s.generation > 0 {
		u.nextOffset = s.afterLast
	}
	return u
}

// indexes reports whether the next batch gets a row in the index. One that follows a gap
// always does, since nothing else could vouch for its base offset.
func (u usage) indexes(b batch.Batch, intervalBytes int64) bool {
	return u.size-u.indexedAt >= intervalBytes || b.BaseOffset() != u.nextOffset
}

// full reports whether b belongs after s, given its usage. As in Kafka,
// a segment's age is the distance between the timestamps of its first batch and b.
func (l *Log) full(s *segment, u usage, b batch.Batch, now int64) bool {
	c := &l.config
	maxAgeMs := c.SegmentMs
	if c.Compact {
		maxAgeMs = min(maxAgeMs, c.MaxCompactionLagMs)
	}
	if c.SegmentJitterMs > 0 {
		maxAgeMs -= int64(l.store.jitter(s) % uint64(min(c.SegmentJitterMs, maxAgeMs)))
	}
	return u.size+int64(len(b)) > c.SegmentBytes ||
		u.indexRows >= c.SegmentIndexBytes/kafkaIndexEntryBytes ||
		u.firstTime != unknown && timeOf(b, now)-u.firstTime > maxAgeMs
}

// roll starts a new segment, unless the active one is empty. It does no I/O: the
// first write makes the file, and Sync covers both. The caller holds appending
// and mu.
func (l *Log) roll() {
	if l.active().size > 0 {
		l.startSegment(extent{base: l.end.Offset, next: l.end.Offset})
		l.changed()
	}
}

func (l *Log) startSegment(e extent) {
	s := l.newSegment(e)
	s.startBytes = l.end.Bytes
	l.segments = append(l.segments, s)
}

func (l *Log) makeDir() error {
	if !l.hasDir {
		if err := l.store.fs.MkdirAll(l.dir); err != nil {
			return err
		}
		l.hasDir = true
		l.prepareStart()
	}
	return nil
}

func (l *Log) write(s *segment, batches []byte) (written int, err error) {
	if err := l.makeDir(); err != nil {
		return 0, err
	}
	if err := l.trimRagged(); err != nil {
		return 0, err
	}
	written, err = s.data.WriteAt(batches, s.size)
	if err != nil {
		l.ragged = s
		_ = l.trimRagged() // the next write tries again, and reports it
	}
	return written, err
}

// trimRagged removes what a failed write left behind, which recovery might
// otherwise take for batches.
func (l *Log) trimRagged() error {
	if s := l.ragged; s != nil {
		if err := s.data.truncate(s.size); err != nil && !errors.Is(err, errClosed) {
			return err
		}
		l.ragged = nil
	}
	return nil
}

// apply accounts for a batch at the end of the active segment, be it new or
// found by recovery. The caller holds mu.
func (l *Log) apply(b batch.Batch, m marker, now int64) {
	s := l.active()
	s.add(b, l.config.IndexIntervalBytes, now)
	l.noteThinned(b)
	newEpoch := b.LeaderEpoch() != l.epochs.at(l.end.Offset-1)
	// An epoch may have begun anywhere in a gap. Taking the earliest place can make
	// a follower fetch too much again, but never lets it keep what has diverged.
	l.epochs.begin(b.LeaderEpoch(), l.end.Offset)
	if aborted, ok := l.producers.apply(b, m, Position{b.BaseOffset(), l.end.Bytes}, now); ok {
		s.addAborted(aborted)
	}
	l.end = Position{b.LastOffset() + 1, l.end.Bytes + int64(b.Size())}
	l.changed()
	if newEpoch && l.syncs() {
		l.gapVersion = l.version
	}
}

// Repeats reports whether a client's batch is a retry of one that the log has.
func (l *Log) Repeats(b batch.Batch) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	original, _ := l.producers.check(b, marker{}, FromClient) // a refusal is for Append to give
	return original.Duplicate
}
