package fetch

import (
	"errors"
	"fmt"
	"slices"

	"github.com/twmb/franz-go/pkg/kerr"

	"github.com/pawlmq/pawl/internal/monitor/parked"
	"github.com/pawlmq/pawl/internal/protocol/errcode"
	"github.com/pawlmq/pawl/internal/replica/partition"
	"github.com/pawlmq/pawl/internal/storage/commitlog"
)

// A reader is a kind of client that fetches. The methods are in the order in which a fetch uses them.
type reader interface {
	// waitList returns the list that is woken when such a reader may have more to read.
	waitList(*Partition) *waitList
	// arrive is called once for each request, before it is parked. A follower reports its offsets here.
	arrive(*Fetch)
	// mayBeInGap reports whether epochEnd could need the disk for any of the wanted partitions.
	mayBeInGap([]Wanted) bool
	// mustAnswer reports a reason not to wait. The cursor may have no partition.
	mustAnswer(*cursor) bool
	// admit returns why this reader must not read from the cursor.
	admit(f *Fetch, c *cursor, v partition.View, logStart int64) error
	// epochEnd returns the end of the cursor's last epoch, which the log puts at inLog, before the
	// cursor. For a consumer, the epoch also covers a gap that compaction has left after it.
	epochEnd(c *cursor, inLog int64, disk diskAccess) int64
	// end returns how far this reader may read.
	end(f *Fetch, p *Partition, highWatermark commitlog.Position) commitlog.Position
	// readBatches reads a partition's records. They must be released even after an error.
	readBatches(*Fetch, extent) (Records, error)
	// amend makes this reader's final changes to a partition's answer.
	amend(*cursor, Fetched) Fetched
	// waitsFor describes what a parked fetch lacks.
	waitsFor(*Fetch) string
}

func readerOf(req *Request) reader {
	if req.Replica == NoReplica {
		return consumer{}
	}
	return follower{}
}

// A consumer reads committed records, in a format that it understands.
type consumer struct{}

func (consumer) waitList(p *Partition) *waitList                    { return &p.consumers }
func (consumer) arrive(*Fetch)                                      {}
func (consumer) mustAnswer(*cursor) bool                            { return false }
func (consumer) admit(*Fetch, *cursor, partition.View, int64) error { return nil }
func (consumer) amend(_ *cursor, answer Fetched) Fetched            { return answer }

func (consumer) mayBeInGap(wanted []Wanted) bool {
	return slices.ContainsFunc(wanted, func(w Wanted) bool { return w.LastEpoch >= 0 })
}

func (consumer) epochEnd(c *cursor, inLog int64, disk diskAccess) int64 {
	if disk == mayReadDisk {
		c.gapStart, c.gapEnd = inLog, c.partition.SkipGap(inLog)
	}
	if c.gapStart == inLog {
		return c.gapEnd
	}
	return inLog
}

func (consumer) end(f *Fetch, p *Partition, highWatermark commitlog.Position) commitlog.Position {
	return p.VisibleEnd(highWatermark, f.req.CommittedOnly)
}

func (consumer) readBatches(f *Fetch, e extent) (r Records, err error) {
	r.Span, e.offset, err = f.readPastEmptied(e)
	if err != nil {
		return r, err
	}
	// As in Kafka, there is no list of aborted transactions if the first batch does not fit.
	if f.req.CommittedOnly && (r.Span.Len() > 0 || e.maxBytes == 0) {
		r.Aborted, err = e.log.Aborted(e.offset, r.Span.NextOffset)
		if r.Aborted == nil {
			r.Aborted = []commitlog.AbortedTxn{}
		}
	}
	if err == nil && f.req.Format == BatchesWithoutZstd {
		err = f.replaceZstd(&r, e)
	}
	return r, err
}

func (consumer) waitsFor(f *Fetch) string {
	return fmt.Sprintf("%s of %s bytes", parked.Number(f.availableBytes.Load()), parked.Number(int64(f.req.MinBytes)))
}

// A follower reads the stored batches up to the log's end, and its fetch offset tells the
// leader how much it has fsynced.
type follower struct{}

func (follower) waitList(p *Partition) *waitList                     { return &p.followers }
func (follower) mayBeInGap([]Wanted) bool                            { return false }
func (follower) epochEnd(_ *cursor, inLog int64, _ diskAccess) int64 { return inLog }

func (follower) end(_ *Fetch, p *Partition, _ commitlog.Position) commitlog.Position {
	return p.Log.End()
}

func (follower) waitsFor(f *Fetch) string {
	return fmt.Sprintf("new records for replica %d", f.req.Replica)
}

func (follower) arrive(f *Fetch) {
	for _, r := range unreportedProgress(f) {
		r.to.FollowerFetched(r.progress)
	}
}

type report struct {
	to       Host
	progress partition.Progress
}

func unreportedProgress(f *Fetch) (reports []report) {
	cursors := f.cursors
	if s := f.session; s != nil {
		s.mu.Lock()
		defer s.mu.Unlock()
		cursors = s.active // the inbox is left alone, since only the fetch that tallies its cursors may empty it
	}
	for _, c := range cursors {
		if c.partition == nil {
			continue
		}
		v, diverged, err := c.check(f, memoryOnly)
		if err != nil || diverged != nil || c.reportedAt(v.Record.Revision) {
			continue
		}
		// If all of an out-of-sync follower's records lie before the leader's log start offset,
		// their epochs cannot be checked. It must drop them before it may join the ISR.
		if c.LogStartOffset < c.Offset && c.Offset <= c.partition.Log.StartOffset() && !v.Complete(f.req.Replica) {
			continue
		}
		c.reported, c.reportedRevision = true, v.Record.Revision
		reports = append(reports, report{c.partition.host, partition.Progress{
			Follower: f.req.Replica, Registration: f.req.ReplicaRegistration, LeaderEpoch: v.Record.LeaderEpoch,
			Start: c.LogStartOffset, End: c.Offset,
		}})
	}
	return reports
}

func (follower) mustAnswer(c *cursor) bool {
	if c.partition == nil || c.partition.Log == nil {
		return true // a follower that is ahead of this node's metadata soon asks again
	}
	// A DeleteRecords waits for the follower to learn the new log start offset.
	start := c.partition.Log.StartOffset()
	return c.LogStartOffset < start && c.sentLogStart != start
}

func (follower) admit(f *Fetch, c *cursor, v partition.View, logStart int64) error {
	id := f.req.Replica
	if id == v.Self || !slices.Contains(v.Record.Replicas, id) {
		// Like Kafka, tell a fetcher that sent an epoch to retry once our metadata has caught up.
		code := kerr.NotLeaderForPartition
		if c.CurrentEpoch != partition.AnyEpoch {
			code = kerr.UnknownLeaderEpoch
		}
		return errcode.Errorf(code, "the fetcher is not a replica of %s", v.Name)
	}
	if c.logIsEmpty() && c.Offset > logStart && !v.Complete(id) {
		// After an unclean election, what the follower deleted need not be what is here now.
		return errcode.Errorf(kerr.OffsetOutOfRange, "%s starts at offset %d, before the empty replica", v.Name, logStart)
	}
	return nil
}

func (c *cursor) logIsEmpty() bool { return c.LastEpoch < 0 && c.LogStartOffset == c.Offset }

func (follower) readBatches(f *Fetch, e extent) (r Records, err error) {
	p, id := e.cursor.partition, f.req.Replica
	// Bytes can go bad after the leader has checked them. A follower that refuses what it was
	// sent asks for it again, and one that expects gaps could not tell. Both get a new check.
	if (e.maxBytes > 0 || f.budget.empty) && (p.catchUps.isResend(id, e.offset) || e.view.ExpectsGaps(id)) {
		if err := e.log.Recheck(e.offset, e.maxBytes); err != nil {
			return r, err
		}
	}
	var removalsBefore commitlog.Removals
	if e.view.Settings.Compact {
		removalsBefore = e.log.Removals()
	}
	r.Span, err = e.log.Read(e.offset, e.end, e.maxBytes, f.budget.empty)
	if err != nil {
		return r, err
	}
	// Had the epoch ended before the read, these could be the next leader's records.
	after := p.host.View()
	err = after.CheckLeader(e.view.Record.LeaderEpoch)
	if err == nil && e.view.Settings.Compact && !after.Complete(id) {
		err = checkRemovals(f, e, removalsBefore)
	}
	return r, err
}

func (follower) amend(c *cursor, answer Fetched) Fetched {
	outOfRange := errors.Is(answer.Err, kerr.OffsetOutOfRange)
	if outOfRange || answer.Diverged != nil {
		// The follower truncates for these, so they must not come of a deposed leader's own truncation.
		if err := c.partition.host.View().CheckLeader(c.CurrentEpoch); err != nil {
			return c.failed(err)
		}
	}
	if outOfRange {
		answer.LogStartOffset = c.partition.Log.StartOffset() // where the follower is to start afresh
	}
	answer.idle = answer.idle && c.reportedAt(answer.revision)
	return answer
}
