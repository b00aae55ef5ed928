package replica

import (
	"cmp"
	"errors"
	"time"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/pawlmq/pawl/internal/batch"
)

var errMovedOn = errors.New("its leadership has changed")

// asFollower calls change, unless this replica has stopped following in that
// epoch. No term can begin meanwhile.
func (p *Partition) asFollower(epoch int32, change func() error) error {
	p.appending.take()
	p.mu.Lock()
	err := cmp.Or(p.unreadable, p.unwritable)
	if p.placement.LeaderEpoch != epoch || p.tracker != nil || p.retired {
		err = errMovedOn
	}
	p.mu.Unlock()
	if err == nil {
		err = change()
	}
	p.appending.leave()
	p.noteFailure(err)
	return err
}

// copyAnswer applies the leader's answer for this partition, and makes it durable.
func (p *Partition) copyAnswer(epoch int32, answer *kmsg.FetchResponseTopicPartition) error {
	switch diverged := answer.DivergingEpoch; {
	case answer.ErrorCode == kerr.OffsetOutOfRange.Code && answer.LogStartOffset >= 0:
		// The leader no longer has what would join the two logs.
		return p.cut(epoch, "starting a replica afresh, at its leader's start", func() error { return p.log.Reset(answer.LogStartOffset) })
	case answer.ErrorCode != 0:
		return kerr.ErrorForCode(answer.ErrorCode)
	case diverged.EndOffset >= 0:
		return p.cut(epoch, "dropping records that the leader does not have", func() error {
			return p.log.Truncate(p.lastCommonOffset(diverged.Epoch, diverged.EndOffset))
		})
	}
	if hasLaterEpoch(answer.RecordBatches, epoch) {
		return errMovedOn
	}
	if len(answer.RecordBatches) > 0 {
		err := p.asFollower(epoch, func() error { return p.log.AppendReplicated(answer.RecordBatches, time.Now().UnixMilli()) })
		p.manager.upkeep.checkpoint.arm()
		if err = cmp.Or(err, p.syncLog()); err != nil {
			return err
		}
	}
	return p.copyOffsets(epoch, answer.HighWatermark, answer.LogStartOffset)
}

// hasLaterEpoch finds what a deposed leader wrote over bytes that sendfile had queued.
func hasLaterEpoch(batches []byte, epoch int32) bool {
	for {
		b, rest, err := batch.Next(batches)
		if batches = rest; err != nil || b.LeaderEpoch() > epoch {
			return err == nil
		}
	}
}

// lastCommonOffset returns how far this log can agree with a leader whose given
// epoch ends there (KIP-101, 279). The next fetch tells if it is less still.
func (p *Partition) lastCommonOffset(epoch int32, leadersEnd int64) int64 {
	if _, end := p.log.EndOfEpoch(epoch); end >= 0 {
		return min(end, leadersEnd)
	}
	return min(p.log.End().Offset, leadersEnd)
}

// cut shortens the log, and keeps the high watermark within it.
func (p *Partition) cut(epoch int32, why string, shorten func() error) error {
	return p.asFollower(epoch, func() error {
		before, committed := p.log.End().Offset, p.HighWatermark().Offset
		err := shorten()
		p.manager.upkeep.checkpoint.arm()
		to, positionErr := p.log.PositionAt(committed)
		if positionErr == nil {
			p.mu.Lock()
			p.setHighWatermark(to)
			p.mu.Unlock()
		}
		if err == nil {
			p.manager.Logger.Info(why, "partition", p.String(), "old_end", before, "new_end", p.log.End().Offset)
		}
		return cmp.Or(err, positionErr)
	})
}

// copyOffsets takes the leader's high watermark and log start offset, as far as
// this log reaches.
func (p *Partition) copyOffsets(epoch int32, highWatermark, start int64) error {
	moved := false
	err := p.asFollower(epoch, func() error {
		committed := min(highWatermark, p.log.Synced().Offset)
		if committed > p.HighWatermark().Offset {
			to, err := p.log.PositionAt(committed)
			if err != nil {
				return err
			}
			p.log.Stable(to) // so that it forgets the transactions that are over
			p.mu.Lock()
			p.setHighWatermark(to)
			p.mu.Unlock()
			moved = true
		}
		if start = min(start, committed); start > p.log.StartOffset() {
			return p.log.DeleteBefore(start)
		}
		return nil
	})
	if moved {
		p.tellAttachment()
	}
	return err
}

// needsDisk reports whether copyAnswer may have to wait for an fsync.
func (p *Partition) needsDisk(answer *kmsg.FetchResponseTopicPartition) bool {
	return len(answer.RecordBatches) > 0 && fsyncs(p.Settings(), p.manager.Settings.Broker()) ||
		answer.DivergingEpoch.EndOffset >= 0 || answer.ErrorCode == kerr.OffsetOutOfRange.Code ||
		answer.LogStartOffset > p.log.StartOffset()
}
