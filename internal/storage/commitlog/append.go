package commitlog

import (
	"hash/maphash"

	"github.com/twmb/franz-go/pkg/kerr"

	"github.com/pawlmq/pawl/internal/concurrency/iolock"
	"github.com/pawlmq/pawl/internal/invariant"
	"github.com/pawlmq/pawl/internal/protocol/errcode"
	"github.com/pawlmq/pawl/internal/storage/batch"
	"github.com/pawlmq/pawl/internal/storage/commitlog/filecache"
	"github.com/pawlmq/pawl/internal/storage/commitlog/producer"
	"github.com/pawlmq/pawl/internal/storage/commitlog/segment"
	"github.com/pawlmq/pawl/internal/storage/vfs"
)

// Origin says who wrote a batch, and so which rules it must pass.
type Origin int8

const (
	// FromClient is subject to all the idempotence rules.
	FromClient Origin = iota
	// FromCoordinator is for markers and coordinators' records. Epochs are checked, but not sequence numbers.
	FromCoordinator
	// FromClientV2 is FromClient in a transaction of version 2 (KIP-890), where a producer that the
	// log has no batch of must start at sequence 0.
	FromClientV2
	// FromCoordinatorV2 is FromCoordinator in a transaction of version 2, whose marker must bump the
	// producer's epoch.
	FromCoordinatorV2
)

func (o Origin) rules() producer.Rules {
	return producer.Rules{FromClient: o == FromClient || o == FromClientV2, TxnV2: o == FromClientV2 || o == FromCoordinatorV2}
}

// Appended says where a batch is in the log. For a Duplicate nothing was appended, and the values are the original's.
type Appended producer.Original

// The appender writes to the active segment, and to the redo log. It does not sync.
type appender struct {
	state      *logState
	durability *durability
	reader     *reader

	// lock is held for a whole append, and by whoever rolls or replaces the active segment. It guards the rest.
	lock      iolock.Mutex
	hasDir    bool
	untrimmed *segment.Segment  // has the remains of a failed write at its end
	markers   []producer.Marker // of the batches that are being replicated; kept to save an allocation
}

// Append writes a valid batch to the end of the log, after setting its base offset and leader epoch.
// After a failed write the log is as it was, and a later Append may succeed.
func (a *appender) Append(b batch.Batch, origin Origin, leaderEpoch int32, now int64) (Appended, error) {
	st := a.state
	if len(b) < batch.HeaderSize || b.Size() != len(b) || b.LastOffset() < b.BaseOffset() {
		return Appended{}, errcode.Errorf(kerr.CorruptMessage, "appending to log %q: the bytes are not one batch", st.name)
	}
	m, err := producer.MarkerOf(b)
	if err != nil {
		return Appended{}, err
	}
	if producer.Tracked(b.ProducerID()) {
		st.store.producerLimit.makeRoom(st, now)
	}
	var torn *segment.Segment
	defer func() { a.undoTornWrite(torn, false) }() // after the lock is released
	a.lock.Lock()
	defer a.lock.Unlock()
	to, original, err := a.admit(b, m, origin, now)
	if to.Segment == nil {
		return original, err
	}
	b.SetBaseOffset(to.Next)
	b.SetLeaderEpoch(leaderEpoch)
	if torn, err = a.write(to, b); err != nil {
		return Appended{}, st.storageError("appending to", err)
	}
	st.mu.Lock()
	defer st.mu.Unlock()
	invariant.Check(to.Segment == st.active() && b.BaseOffset() == st.end.Offset, "a leader appends at the log's end")
	st.apply(b, m, now)
	a.durability.noteAppend(to.Segment, to.position, b, to.suitsRedo)
	return Appended{BaseOffset: b.BaseOffset(), LastOffset: b.LastOffset(), Timestamp: b.MaxTimestamp()}, nil
}

// A destination is where some batches go.
type destination struct {
	*segment.Segment
	position  int64
	suitsRedo bool
}

// destination is called with state.mu held.
func (a *appender) destination(s *segment.Segment, size int) destination {
	return destination{s, s.Size, a.durability.suitsRedo(s, size)}
}

// admit returns where to write b. That has no segment if b is refused or is a duplicate.
func (a *appender) admit(b batch.Batch, m producer.Marker, origin Origin, now int64) (destination, Appended, error) {
	st := a.state
	st.mu.Lock()
	defer st.mu.Unlock()
	if err := st.writable(); err != nil {
		return destination{}, Appended{}, st.storageError("appending to", err)
	}
	// The scheduler must be able to deliver a record that it accepted under a higher limit.
	if int64(len(b)) > st.config.SegmentBytes && b.ProducerID() != batch.BrokerProducerID {
		return destination{}, Appended{}, errcode.Errorf(kerr.RecordListTooLarge,
			"a batch of %d bytes cannot fit in a segment: segment.bytes is %d", len(b), st.config.SegmentBytes)
	}
	if original, err := st.producers.Check(b, m, origin.rules()); err != nil || original.Duplicate {
		return destination{}, Appended(original), err
	}
	if origin.rules().FromClient {
		if err := st.store.producerLimit.admit(&st.producers, b.ProducerID()); err != nil {
			return destination{}, Appended{}, err
		}
	}
	return a.destination(a.segmentFor(b, now), len(b)), Appended{}, nil
}

// segmentFor rolls the log if b does not fit, and returns the active segment. The caller holds state.mu.
func (a *appender) segmentFor(b batch.Batch, now int64) *segment.Segment {
	if !a.fits(a.state.active().Usage(), b, now) {
		a.state.roll()
	}
	return a.state.active()
}

// kafkaIndexEntryBytes is the unit in which SegmentIndexBytes limits an index.
const kafkaIndexEntryBytes = 8

// fits reports whether b belongs in the active segment, given its usage. As in Kafka, a segment's age
// is the distance between the timestamps of its first batch and b.
func (a *appender) fits(u segment.Usage, b batch.Batch, now int64) bool {
	st := a.state
	c := &st.config
	maxAgeMs := c.SegmentMs
	if c.Compact {
		maxAgeMs = min(maxAgeMs, c.MaxCompactionLagMs)
	}
	if c.SegmentJitterMs > 0 {
		random := maphash.String(st.store.jitterSeed, st.active().Data.Path) // fixed for each segment
		maxAgeMs -= int64(random % uint64(min(c.SegmentJitterMs, maxAgeMs)))
	}
	return u.Size+int64(len(b)) <= c.SegmentBytes && u.IndexRows < c.SegmentIndexBytes/kafkaIndexEntryBytes &&
		(u.FirstTime == unknown || segment.TimeOf(b, now)-u.FirstTime <= maxAgeMs)
}

// write writes batches at the end of a segment. If it fails after some bytes, it returns that as torn.
func (a *appender) write(to destination, batches []byte) (torn *segment.Segment, err error) {
	if err := a.prepare(); err != nil {
		return nil, err
	}
	var written int
	if to.suitsRedo {
		written, err = to.Data.Buffer(batches, to.position)
	} else {
		written, err = to.Data.Append(batches, to.position)
	}
	if err != nil && written > 0 {
		a.untrimmed, torn = to.Segment, to.Segment
		_ = a.trim() // the next write tries again, and reports it
	}
	return torn, err
}

// prepare makes the directory if it is missing, and trims.
func (a *appender) prepare() error {
	if !a.hasDir {
		if err := a.state.create(a.state.StartOffset()); err != nil {
			return err
		}
		a.hasDir = true
	}
	return a.trim()
}

// trim removes what a failed write left behind, which recovery might otherwise take for batches.
func (a *appender) trim() error {
	if s := a.untrimmed; s != nil {
		if err := vfs.Ignore(s.Data.Truncate(s.Size), filecache.ErrClosed); err != nil {
			return err
		}
		a.untrimmed = nil
	}
	return nil
}

// undoTornWrite makes the trimming of s durable, unless s is nil. A power cut could otherwise bring
// back whole batches behind another leader's, or fragments that would pass for damage. If the write
// held no whole batch, a failed trim can wait for the next write.
func (a *appender) undoTornWrite(s *segment.Segment, mayHoldBatches bool) {
	if s == nil {
		return
	}
	defer lockAll(a.durability.syncLock, a.lock)()
	err := a.trim()
	if err == nil {
		err = s.Data.File.Sync() // the buffer has nothing of the write
	}
	if err != nil && (mayHoldBatches || filecache.IsSyncError(err)) {
		a.state.fail("undoing a write", err)
	}
}

// Repeats reports whether a client's batch is a retry of a batch that the log has.
func (a *appender) Repeats(b batch.Batch) bool {
	a.state.mu.Lock()
	defer a.state.mu.Unlock()
	original, _ := a.state.producers.Check(b, producer.Marker{}, FromClient.rules()) // refusing is left to Append
	return original.Duplicate
}

// BeginEpoch notes that a new leader epoch starts at the log's end. It is sure to outlast a restart
// only once the epoch has a batch.
func (a *appender) BeginEpoch(epoch int32) {
	a.lock.Lock()
	defer a.lock.Unlock()
	a.state.mu.Lock()
	defer a.state.mu.Unlock()
	a.state.epochs.begin(epoch, a.state.end.Offset)
}

// AppendReplicated writes batches from a leader's log as they are, with one write for each segment
// that they reach. It ignores a partial batch at the end. Offsets may have gaps, and an empty log
// takes a first batch that begins before its start.
//
// If any batch is damaged (CORRUPT_MESSAGE) or out of order (OFFSET_OUT_OF_RANGE), none is appended.
// After a failed write the log may have gained the first few.
func (a *appender) AppendReplicated(batches []byte, now int64) (err error) {
	a.state.store.producerLimit.makeRoom(a.state, now)
	var torn *segment.Segment
	defer func() { a.undoTornWrite(torn, true) }() // after the lock is released
	a.lock.Lock()
	defer a.lock.Unlock()
	if batches, err = a.checkReplicated(batches); err != nil {
		return err
	}
	for markers := a.markers; len(batches) > 0; {
		to, size, err := a.admitRun(batches, now)
		if err == nil {
			torn, err = a.write(to, batches[:size])
		}
		if err != nil {
			return a.state.storageError("appending to", err)
		}
		markers, batches = a.applyRun(to, batches[:size], markers, now), batches[size:]
	}
	return nil
}

// firstOf returns the first of some batches that are known to be whole.
func firstOf(batches []byte) batch.Batch { return batches[:batch.Batch(batches).Size()] }

// startsWhole reports whether data starts with a whole batch, going by its claimed size.
func startsWhole(data []byte) bool {
	return len(data) >= batch.HeaderSize && batch.Batch(data).Size() <= len(data)
}

// checkReplicated returns the whole batches, and puts their markers in a.markers.
func (a *appender) checkReplicated(batches []byte) (whole []byte, err error) {
	st := a.state
	st.mu.Lock()
	end, empty := st.end.Offset, st.start == st.end.Offset && st.active().Size == 0
	st.mu.Unlock()
	a.markers = a.markers[:0]
	rest := batches
	for startsWhole(rest) {
		var b batch.Batch
		var m producer.Marker
		if b, rest, err = batch.Next(rest); err == nil {
			err = b.Verify()
		}
		if err == nil {
			m, err = producer.MarkerOf(b)
		}
		if err != nil {
			return nil, errcode.Errorf(kerr.CorruptMessage, "replicating to log %q at offset %d: %v", st.name, end, err)
		}
		base, last := b.BaseOffset(), b.LastOffset()
		switch {
		case base < 0 || last < base || last >= 1<<segment.OffsetBits-1:
			return nil, errcode.Errorf(kerr.CorruptMessage,
				"replicating to log %q: a batch has the impossible offsets %d to %d", st.name, base, last)
		case last < end || base < end && !empty:
			return nil, errcode.Errorf(kerr.OffsetOutOfRange,
				"replicating to log %q: a batch of offsets %d to %d cannot follow offset %d", st.name, base, last, end-1)
		case b.Control():
			a.markers = append(a.markers, m)
		}
		end, empty = last+1, false
	}
	return batches[:len(batches)-len(rest)], nil
}

// admitRun returns where the first batch goes, and the size of the batches that go there. An
// empty segment takes a batch of any size.
func (a *appender) admitRun(batches []byte, now int64) (to destination, size int, err error) {
	st := a.state
	st.mu.Lock()
	defer st.mu.Unlock()
	if err := st.writable(); err != nil {
		return to, 0, err
	}
	s := a.segmentFor(firstOf(batches), now)
	usage := s.Usage()
	for size < len(batches) {
		b := firstOf(batches[size:])
		if size > 0 && !a.fits(usage, b, now) {
			break
		}
		usage.Add(b, st.config.IndexIntervalBytes, now)
		size += len(b)
	}
	return a.destination(s, size), size, nil
}

// applyRun accounts for batches that were written, and returns the markers that are left.
func (a *appender) applyRun(to destination, batches []byte, markers []producer.Marker, now int64) []producer.Marker {
	st := a.state
	st.mu.Lock()
	defer st.mu.Unlock()
	for rest := batches; len(rest) > 0; {
		b := firstOf(rest)
		var m producer.Marker
		if b.Control() {
			m, markers = markers[0], markers[1:]
		}
		gap := b.BaseOffset() != st.end.Offset
		st.apply(b, m, now)
		if gap {
			st.gapVersion = st.version
		}
		rest = rest[len(b):]
	}
	a.durability.noteAppend(to.Segment, to.position, batches, to.suitsRedo)
	a.reader.followerBookmarks.add(bookmark{st.end.Offset, 0, st.active().Size})
	return markers
}
