package replica

import (
	"cmp"
	"errors"

	"github.com/twmb/franz-go/pkg/kerr"

	"github.com/pawlmq/pawl/internal/cluster/meta"
	"github.com/pawlmq/pawl/internal/storage/batch"
	"github.com/pawlmq/pawl/internal/storage/commitlog"
)

// maxConvertedBytes bounds the records in one answer that are converted for an
// old consumer, and so pass through memory. One batch may exceed it.
const maxConvertedBytes = 1 << 20

// Fetched is the answer for one partition. With an error its offsets are -1.
type Fetched struct {
	PartitionRef
	Err                                             error
	HighWatermark, LastStableOffset, LogStartOffset int64
	// The records are in Span as they are stored, or else in Converted.
	Span      commitlog.Span
	Converted []byte
	// Aborted is not nil if only committed records were asked for.
	Aborted  []commitlog.AbortedTxn
	Diverged *Divergence
	// Leadership is set with the errors that knowing it would cure.
	Leadership *meta.Leadership

	changes uint64 // of the partition, when it was read
	atEnd   bool   // there was nothing to read, or for the partition to hear
}

// Unfetched returns the answer for a partition that could not be read.
func Unfetched(ref PartitionRef, err error) Fetched {
	return Fetched{PartitionRef: ref, Err: err, HighWatermark: -1, LastStableOffset: -1, LogStartOffset: -1}
}

// Len returns the size of the records.
func (f *Fetched) Len() int { return f.Span.Len() + len(f.Converted) }

// A reader reads the partitions of one answer within its byte limits.
type reader struct {
	manager        *Manager
	req            *FetchRequest
	roomBytes      int
	convertedBytes int
	empty          bool
}

func newReader(m *Manager, req *FetchRequest) *reader {
	return &reader{manager: m, req: req, roomBytes: max(req.MaxBytes, 0), empty: true}
}

func (r *reader) read(c *cursor) Fetched {
	f := Fetched{PartitionRef: c.PartitionRef}
	err := c.resolve(r.manager, r.req.ByID)
	if err == nil {
		err = r.fill(&f, c)
	}
	if r.req.Replica != NoReplica && (f.Diverged != nil || errors.Is(err, kerr.OffsetOutOfRange)) {
		// A follower cuts its log for these, so they must not come of a deposed leader's own cut.
		_, deposed := c.partition.lead(c.CurrentEpoch)
		err = cmp.Or(deposed, err)
	}
	if err != nil {
		f.Span.Release()
		f = Unfetched(c.PartitionRef, err)
		if errors.Is(err, kerr.UnknownTopicID) || errors.Is(err, kerr.UnknownTopicOrPartition) {
			f.Aborted = []commitlog.AbortedTxn{} // as in Kafka, where only an error from a log leaves it null
		}
		if r.req.Replica != NoReplica && errors.Is(err, kerr.OffsetOutOfRange) {
			f.LogStartOffset = c.partition.log.StartOffset() // where the follower is to start afresh
		}
		f.Leadership = c.partition.Redirect(err)
	}
	r.roomBytes = max(r.roomBytes-f.Len(), 0)
	r.convertedBytes += len(f.Converted)
	r.empty = r.empty && f.Len() == 0
	return f
}

func (r *reader) fill(f *Fetched, c *cursor) (err error) {
	p := c.partition
	var v view
	if v, f.Diverged, err = c.check(r.req); err != nil {
		return err
	}
	end, stable := p.readableEnd(v, r.req), p.log.Stable(v.highWatermark)
	f.HighWatermark, f.LastStableOffset, f.LogStartOffset = v.highWatermark.Offset, stable.Offset, p.log.StartOffset()
	f.changes, f.atEnd = v.consumerChanges, c.Offset >= end.Offset
	if r.req.Replica != NoReplica {
		f.changes, f.atEnd = v.followerChanges, f.atEnd && c.heardAt(v.revision)
	}
	if f.Diverged == nil && r.req.CommittedOnly {
		f.Aborted = []commitlog.AbortedTxn{}
	}
	if f.Diverged != nil || c.Offset >= end.Offset {
		return nil
	}

	defer r.manager.hangs.begin().end()
	defer func() { p.reportStorageError("cannot read", err) }()
	maxBytes := min(int(max(c.MaxBytes, 0)), r.roomBytes)
	if r.req.Format <= MessagesV1 {
		f.Converted, err = r.readMessages(p.log, c.Offset, end, maxBytes)
		return err
	}
	if r.req.Replica != NoReplica && (maxBytes > 0 || r.empty) && p.rechecksFor(r.req.Replica, c.Offset) {
		if err := p.log.Recheck(c.Offset, maxBytes); err != nil {
			return err
		}
	}
	var removals commitlog.Removals
	if r.req.Replica != NoReplica && v.settings.Compact {
		removals = p.log.Removals()
	}
	if f.Span, err = p.log.Read(c.Offset, end, maxBytes, r.empty); err != nil {
		return err
	}
	if r.req.Replica != NoReplica {
		// Had the epoch ended before the read, these could be the next leader's records.
		_, err = p.lead(v.leaderEpoch)
		return cmp.Or(err, c.checkRemovals(r.req, v, removals))
	}
	offset, err := r.skipEmptied(f, p.log, end, maxBytes)
	if err != nil {
		return err
	}
	if f.Span.Len() == 0 && maxBytes > 0 {
		f.Aborted = nil // as in Kafka, when the first batch does not fit
	} else if r.req.CommittedOnly {
		if f.Aborted, err = p.log.Aborted(offset, f.Span.NextOffset); f.Aborted == nil {
			f.Aborted = []commitlog.AbortedTxn{}
		}
	}
	if err == nil && r.req.Format == BatchesWithoutZstd {
		err = r.replaceZstd(f, p.log, offset, end, maxBytes)
	}
	return err
}

// skipEmptied makes sure that f has a record if the consumer could read one. It returns the
// offset from which f was read.
func (r *reader) skipEmptied(f *Fetched, log *commitlog.Log, end commitlog.Position, maxBytes int) (offset int64, err error) {
	for {
		if offset, err = log.SkipEmptied(f.Span, end); err != nil || offset == f.Span.Start.Offset {
			return offset, err
		}
		f.Span.Release()
		if f.Span, err = log.Read(offset, end, maxBytes, r.empty); err != nil {
			return 0, err
		}
	}
}

// replaceZstd converts f's records if some are in zstd.
func (r *reader) replaceZstd(f *Fetched, log *commitlog.Log, offset int64, end commitlog.Position, maxBytes int) error {
	var finder batch.ZstdFinder
	if _, err := f.Span.WriteTo(&finder); err != nil || !finder.Found {
		return err
	}
	// f.Aborted must still describe these records, so their segment stays held.
	defer f.Span.Release()
	convertible := maxConvertedBytes - r.convertedBytes
	maxBytes = min(maxBytes, convertible)
	stored, _, err := readBytes(nil, log, offset, end, maxBytes, r.empty)
	if err == nil {
		f.Converted, err = batch.WithoutZstd(stored, maxBytes)
	}
	if err == nil && !r.empty && (len(f.Converted) == 0 || len(f.Converted) > maxBytes) {
		// What was read takes up room all the same, or nothing would bound the reading.
		f.Converted, r.roomBytes = nil, r.roomBytes-f.Span.Len()
		if maxBytes == convertible {
			r.endAnswer()
		}
	}
	return err
}

// endAnswer gives later partitions no records. Once some were read only to be
// thrown away, the same would most likely happen to each of the rest.
func (r *reader) endAnswer() { r.roomBytes = 0 }

// readBytes is Log.Read into memory. It also returns the offset at which to go on.
func readBytes(dst []byte, log *commitlog.Log, offset int64, end commitlog.Position, maxBytes int, atLeastOne bool) ([]byte, int64, error) {
	span, err := log.Read(offset, end, maxBytes, atLeastOne)
	if err != nil {
		return nil, 0, err
	}
	defer span.Release()
	dst, err = span.AppendTo(dst)
	return dst, span.NextOffset, err
}

// readMessages converts batches to a message set. It reads on past batches that
// give no message, since an old consumer could not step over them.
func (r *reader) readMessages(log *commitlog.Log, offset int64, end commitlog.Position, maxBytes int) (messages []byte, err error) {
	maxBytes = min(maxBytes, maxConvertedBytes-r.convertedBytes)
	if maxBytes <= 0 && !r.empty {
		return nil, nil
	}
	var stored []byte
	for from := offset; len(messages) == 0 && from < end.Offset; {
		stored, from, err = readBytes(stored[:0], log, from, end, maxBytes, true)
		if err != nil || len(stored) == 0 {
			return nil, err
		}
		if messages, err = batch.Downconvert(nil, stored, int8(r.req.Format), offset, maxBytes); err != nil {
			return nil, err
		}
	}
	if len(messages) > r.roomBytes && !r.empty {
		r.endAnswer()
		return nil, nil
	}
	return messages, nil
}
