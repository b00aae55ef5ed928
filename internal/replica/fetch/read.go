package fetch

import (
	"errors"
	"math/rand/v2"

	"github.com/twmb/franz-go/pkg/kerr"

	"github.com/pawlmq/pawl/internal/replica/partition"
	"github.com/pawlmq/pawl/internal/storage/batch"
	"github.com/pawlmq/pawl/internal/storage/commitlog"
)

// maxConvertedBytes bounds the records in one answer that are converted for an old consumer,
// and so pass through memory. One batch may exceed it.
const maxConvertedBytes = 1 << 20

// A budget is what is left of an answer's byte limits.
type budget struct {
	bytes, convertibleBytes int
	empty                   bool // the answer has no records yet, so a batch may exceed the limits
}

// exhaust gives the later partitions no records. Once some were read only to be thrown away,
// the same would most likely happen to each of the rest.
func (b *budget) exhaust() { b.bytes = 0 }

// An extent is the part of a log that one partition's answer may hold.
type extent struct {
	cursor   *cursor
	view     partition.View
	log      *commitlog.Log
	offset   int64
	end      commitlog.Position
	maxBytes int
}

// Skip is Read for a consumer that is over its quota, and gets nothing. Its session goes on.
func (f *Fetch) Skip() Result {
	if f.session != nil {
		return Result{SessionID: f.session.id}
	}
	return Result{Err: f.err}
}

// Read reads the answer, as things stand now. The caller must release each Span.
func (f *Fetch) Read() Result {
	if f.err != nil {
		return Result{Err: f.err}
	}
	f.budget = budget{bytes: max(f.req.MaxBytes, 0), convertibleBytes: maxConvertedBytes, empty: true}
	if f.session != nil {
		return f.session.read(f)
	}
	result := Result{Partitions: make([]Fetched, len(f.cursors))}
	first := 0
	if f.req.AnyOrder && len(f.cursors) > 1 {
		first = rand.IntN(len(f.cursors))
	}
	for n := range f.cursors {
		i := (first + n) % len(f.cursors)
		result.Partitions[i] = f.readPartition(f.cursors[i])
	}
	if f.req.SessionEpoch == NewSessionEpoch {
		result.SessionID = f.server.openSession(f, result.Partitions)
	}
	return result
}

func (f *Fetch) readPartition(c *cursor) Fetched {
	answer := Fetched{Ref: c.Ref}
	err := c.resolve(f.server, f.req.ByID)
	if err == nil {
		err = f.fill(&answer, c)
	}
	if err != nil {
		answer.Span.Release()
		answer = c.failed(err)
	}
	answer = f.reader.amend(c, answer)
	f.budget.bytes = max(f.budget.bytes-answer.Len(), 0)
	f.budget.convertibleBytes -= len(answer.Converted)
	f.budget.empty = f.budget.empty && answer.Len() == 0
	return answer
}

func (c *cursor) failed(err error) Fetched {
	answer := Failed(c.Ref, err)
	if errors.Is(err, kerr.UnknownTopicID) || errors.Is(err, kerr.UnknownTopicOrPartition) {
		answer.Aborted = []commitlog.AbortedTxn{} // as in Kafka, where only an error from a log leaves it null
	}
	if c.partition != nil {
		answer.Leadership = c.partition.host.View().Redirect(err)
	}
	return answer
}

func (f *Fetch) fill(answer *Fetched, c *cursor) error {
	p := c.partition
	answer.changes = f.reader.waitList(p).changes.Load() // first, so that a session misses no later change
	v, diverged, err := c.check(f, mayReadDisk)
	if err != nil {
		return err
	}
	end, stable := f.reader.end(f, p, v.HighWatermark), p.Log.Stable(v.HighWatermark)
	answer.HighWatermark, answer.LastStableOffset, answer.LogStartOffset = v.HighWatermark.Offset, stable.Offset, p.Log.StartOffset()
	answer.Diverged, answer.revision = diverged, v.Record.Revision
	if diverged != nil {
		return nil
	}
	if f.req.CommittedOnly {
		answer.Aborted = []commitlog.AbortedTxn{}
	}
	if c.Offset >= end.Offset {
		// A cursor that is past the end stays active, so that a later fetch can look its position up.
		answer.idle = c.locateAt(end)
		return nil
	}

	defer f.server.cfg.Disk.Begin().End()
	e := extent{cursor: c, view: v, log: p.Log, offset: c.Offset, end: end, maxBytes: min(int(max(c.MaxBytes, 0)), f.budget.bytes)}
	if f.req.Format <= MessagesV1 {
		answer.Converted, err = f.readMessages(e)
	} else {
		answer.Records, err = f.reader.readBatches(f, e)
	}
	p.host.ReportStorageError("cannot read", err)
	return err
}

// readPastEmptied skips batches that compaction has emptied, so that the span has a record if
// the consumer could read one. It also returns the offset from which the span was read.
func (f *Fetch) readPastEmptied(e extent) (span commitlog.Span, offset int64, err error) {
	for offset = e.offset; ; span.Release() {
		span, err = e.log.Read(offset, e.end, e.maxBytes, f.budget.empty)
		if err == nil {
			offset, err = e.log.SkipEmptied(span, e.end)
		}
		if err != nil || offset == span.Start.Offset {
			return span, offset, err
		}
	}
}

// replaceZstd converts the records if some are in zstd.
func (f *Fetch) replaceZstd(r *Records, e extent) error {
	var finder batch.ZstdFinder
	if _, err := r.Span.WriteTo(&finder); err != nil || !finder.Found {
		return err
	}
	// r.Aborted must still describe these records, so their segment stays held meanwhile.
	defer r.Span.Release()
	b := &f.budget
	maxBytes := min(e.maxBytes, b.convertibleBytes)
	stored, _, err := ReadBytes(nil, e.log, e.offset, e.end, maxBytes, b.empty)
	if err == nil {
		r.Converted, err = batch.WithoutZstd(stored, maxBytes)
	}
	if err == nil && !b.empty && (len(r.Converted) == 0 || len(r.Converted) > maxBytes) {
		// What was read counts against the budget all the same, or nothing would bound the reading.
		r.Converted, b.bytes = nil, b.bytes-r.Span.Len()
		if maxBytes == b.convertibleBytes {
			b.exhaust()
		}
	}
	return err
}

// readMessages converts batches to a message set. It reads on past batches that give no
// message, since an old consumer could not step over them.
func (f *Fetch) readMessages(e extent) (messages []byte, err error) {
	b := &f.budget
	maxBytes := min(e.maxBytes, b.convertibleBytes)
	if maxBytes <= 0 && !b.empty {
		return nil, nil
	}
	var stored []byte
	for from := e.offset; len(messages) == 0 && from < e.end.Offset; {
		stored, from, err = ReadBytes(stored[:0], e.log, from, e.end, maxBytes, true)
		if err != nil || len(stored) == 0 {
			return nil, err
		}
		if messages, err = batch.Downconvert(nil, stored, int8(f.req.Format), e.offset, maxBytes); err != nil {
			return nil, err
		}
	}
	if len(messages) > b.bytes && !b.empty {
		b.exhaust()
		return nil, nil
	}
	return messages, nil
}

// ReadBytes is Log.Read into memory. It also returns the offset at which to go on.
func ReadBytes(dst []byte, log *commitlog.Log, offset int64, end commitlog.Position, maxBytes int, atLeastOne bool) ([]byte, int64, error) {
	span, err := log.Read(offset, end, maxBytes, atLeastOne)
	if err != nil {
		return nil, 0, err
	}
	defer span.Release()
	dst, err = span.AppendTo(dst)
	return dst, span.NextOffset, err
}
