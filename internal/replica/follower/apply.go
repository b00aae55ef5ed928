package follower

import (
	"errors"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/pawlmq/pawl/internal/concurrency/worker"
	"github.com/pawlmq/pawl/internal/replica/fetch"
	"github.com/pawlmq/pawl/internal/replica/partition"
	"github.com/pawlmq/pawl/internal/storage/batch"
	"github.com/pawlmq/pawl/internal/storage/commitlog"
	"github.com/pawlmq/pawl/internal/storage/groupcommit"
)

// An answer is what the leader sent for one copy.
type answer struct {
	*kmsg.FetchResponseTopicPartition
	copy        *replicaCopy
	resetReason string // "" unless the log must start afresh
}

func (a answer) diverged() bool { return a.DivergingEpoch.EndOffset >= 0 }

// apply stores a leader's response. After an error the session must be restarted.
func (s *session) apply(resp *kmsg.FetchResponse) error {
	if err := kerr.ErrorForCode(resp.ErrorCode); err != nil {
		return err
	}
	// Answers that wait for the disk are stored in parallel, and small ones share an fsync.
	var small, slow []answer
	for _, topic := range resp.Topics {
		for i := range topic.Partitions {
			a := answer{FetchResponseTopicPartition: &topic.Partitions[i]}
			a.copy = s.copies[partition.Ref{TopicID: topic.TopicID, Index: a.Partition}]
			if a.copy == nil || !a.copy.inSession {
				continue
			}
			a.resetReason = s.resetReason(a)
			dropsRecords := a.resetReason != "" || a.diverged() || a.LogStartOffset > a.copy.Log.StartOffset()
			switch {
			case !dropsRecords && (len(a.RecordBatches) == 0 || !a.copy.Fsyncs()):
				a.copy.err = s.store(a)
				s.noteStored(a)
			case !dropsRecords && a.ErrorCode == 0 && len(a.RecordBatches) <= commitlog.MaxRedoBytes:
				small = append(small, a)
			default:
				slow = append(slow, a)
			}
		}
	}
	var jobs []func()
	if len(small) > 0 {
		jobs = append(jobs, func() { s.storeTogether(small) })
	}
	for _, a := range slow {
		jobs = append(jobs, func() { a.copy.err = s.store(a) })
	}
	worker.Each(jobs, groupcommit.MaxParallelSyncs, func(job func()) { job() })
	for _, a := range append(small, slow...) {
		s.noteStored(a)
	}
	s.id, s.epoch = resp.SessionID, fetch.NextSessionEpoch(s.epoch)
	if s.id == 0 {
		s.restart()
	}
	return nil
}

// store applies one answer to its log, and makes that durable.
func (s *session) store(a answer) error {
	switch {
	case a.resetReason != "":
		return s.reset(a)
	case a.ErrorCode != 0:
		return kerr.ErrorForCode(a.ErrorCode)
	case a.diverged():
		return a.copy.Truncate(a.lastCommonOffset())
	}
	err := a.append()
	if err == nil && len(a.RecordBatches) > 0 {
		err = s.sync(a.copy)
	}
	if err != nil {
		return err
	}
	return a.copyOffsets()
}

// storeTogether is store for answers of plain records, with one fsync between them if it can.
func (s *session) storeTogether(answers []answer) {
	appended, logs := make([]answer, 0, len(answers)), make([]*commitlog.Log, 0, len(answers))
	for _, a := range answers {
		if a.copy.err = a.append(); a.copy.err == nil {
			appended, logs = append(appended, a), append(logs, a.copy.Log)
		}
	}
	s.Commits.SyncAll(logs, func(i int, err error) {
		a := appended[i]
		if a.copy.err = a.copy.Synced(err); a.copy.err == nil {
			a.copy.err = a.copyOffsets()
		}
	})
}

func (a answer) copyOffsets() error { return a.copy.CopyOffsets(a.HighWatermark, a.LogStartOffset) }

func (a answer) append() error {
	if len(a.RecordBatches) == 0 {
		return nil
	}
	for b := range wholeBatches(a.RecordBatches) {
		if b.LeaderEpoch() > a.copy.Epoch {
			return partition.ErrRoleChanged // a deposed leader wrote over bytes that sendfile had queued
		}
	}
	if err := a.copy.doubtOnce(a.RecordBatches); err != nil {
		return err
	}
	err := a.copy.Append(a.RecordBatches)
	if errors.Is(err, kerr.KafkaStorageError) {
		// The disk may be full, and then only the leader's log start offset can free it.
		_ = a.copyOffsets() // the first error is the one to act on
	}
	return err
}

// wholeBatches yields the batches in data, up to the first that is cut short.
func wholeBatches(data []byte) func(yield func(batch.Batch) bool) {
	return func(yield func(batch.Batch) bool) {
		b, rest, err := batch.Next(data)
		for err == nil && yield(b) {
			b, rest, err = batch.Next(rest)
		}
	}
}

var errOutOfSequence = errors.New("the leader's offsets or epochs are out of sequence, so they are fetched once more")

// doubtOnce refuses batches whose offsets or epochs look wrong, which no checksum covers. Asking
// for them again has the leader check them. The second time they are accepted, since they may
// be right if the topic is or was compacted.
func (c *replicaCopy) doubtOnce(batches []byte) error {
	if c.inSequence(batches) {
		return nil
	}
	end := c.Log.End().Offset
	if last := c.doubtedAt.Swap(&end); last != nil && *last == end {
		return nil
	}
	return errOutOfSequence
}

func (c *replicaCopy) inSequence(batches []byte) bool {
	next, epoch, v := c.Log.End().Offset, c.Log.LastEpoch(), c.View()
	mayHaveGaps := v.ExpectsGaps(v.Self)
	for b := range wholeBatches(batches) {
		if b.BaseOffset() != next && !mayHaveGaps || b.LeaderEpoch() < epoch {
			return false
		}
		next, epoch = b.LastOffset()+1, b.LeaderEpoch()
	}
	return true
}

// lastCommonOffset returns how far a diverged log can agree with the leader's (KIP-101, 279).
// The next fetch tells if it is less still.
func (a answer) lastCommonOffset() int64 {
	log := a.copy.Log
	if _, end := log.EndOfEpoch(a.DivergingEpoch.Epoch); end >= 0 {
		return min(end, a.DivergingEpoch.EndOffset)
	}
	return min(log.End().Offset, a.DivergingEpoch.EndOffset)
}

var errStuck = errors.New("the leader's answer left the log as it was")

// noteStored decides what the next request says of a copy whose answer has been stored.
func (s *session) noteStored(a answer) {
	c := a.copy
	moved := c.Log.StartOffset() != c.start || c.Log.End().Offset != c.end
	if c.err == nil && !moved && (a.ErrorCode != 0 || a.diverged() || len(a.RecordBatches) > 0) {
		c.err = errStuck // asking again at once would spin
	}
	if c.err != nil {
		s.backOff(c)
		return
	}
	c.backoff = 0
	if moved {
		s.changed[c] = struct{}{}
	}
}
