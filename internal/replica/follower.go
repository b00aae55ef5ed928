package replica

import (
	"cmp"
	"errors"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/pawlmq/pawl/internal/storage/batch"
)

var errMovedOn = errors.New("its leadership has changed")

// A stint is one fetcher's copying of a partition, in one leader epoch.
type stint struct {
	fetcher *fetcher
	epoch   int32
}

// asFollower calls change, unless the stint is over. No other stint, and no term, can
// begin meanwhile.
func (p *Partition) asFollower(in stint, change func() error) error {
	p.appending.Lock()
	p.mu.Lock()
	err := cmp.Or(p.unreadable, p.unwritable)
	if p.fetcher != in.fetcher || p.placement.LeaderEpoch != in.epoch || p.tracker != nil || p.retired {
		err = errMovedOn
	}
	p.mu.Unlock()
	if err == nil {
		operation := p.manager.hangs.begin()
		err = change()
		operation.end()
	}
	p.appending.Unlock()
	p.noteFailure(err)
	return err
}

// copyAnswer applies the leader's answer for this partition, and makes it durable.
// afresh is what whyAfresh said of it.
func (p *Partition) copyAnswer(in stint, answer *kmsg.FetchResponseTopicPartition, afresh string) error {
	switch diverged := answer.DivergingEpoch; {
	case afresh != "":
		producers, err := p.leadersProducers(in, answer.LogStartOffset)
		if err != nil {
			return err
		}
		return p.cut(in, "starting a replica afresh, since "+afresh, func() error {
			if answer.ErrorCode != 0 {
				if err := p.keepCommitted(answer.LogStartOffset); err != nil {
					return err
				}
			}
			return p.startAfresh(answer.LogStartOffset, producers)
		})
	case answer.ErrorCode != 0:
		return kerr.ErrorForCode(answer.ErrorCode)
	case diverged.EndOffset >= 0:
		return p.cut(in, "dropping records that the leader does not have", func() error {
			common := p.lastCommonOffset(diverged.Epoch, diverged.EndOffset)
			if err := p.keepCommitted(common); err != nil {
				return err
			}
			return p.log.Truncate(common)
		})
	}
	if err := p.appendAnswer(in, answer); err != nil {
		return err
	}
	return p.commitAnswer(in, answer)
}

// appendAnswer and commitAnswer are the two halves of copyAnswer for plain records.
func (p *Partition) appendAnswer(in stint, answer *kmsg.FetchResponseTopicPartition) error {
	batches := answer.RecordBatches
	if len(batches) == 0 {
		return nil
	} else if hasLaterEpoch(batches, in.epoch) {
		return errMovedOn
	} else if err := p.doubtOnce(batches); err != nil {
		return err
	}
	defer p.manager.upkeep.checkpoint.arm()
	err := p.asFollower(in, func() error {
		return p.manager.write(len(batches), false, func() error { return p.log.AppendReplicated(batches, p.manager.Clock.Now()) })
	})
	if errors.Is(err, kerr.KafkaStorageError) {
		// The disk may be full, and then only the leader's log start offset can free it.
		_ = p.copyOffsets(in, answer.HighWatermark, answer.LogStartOffset) // the first error is the one to act on
	}
	return err
}

func (p *Partition) commitAnswer(in stint, answer *kmsg.FetchResponseTopicPartition) error {
	if len(answer.RecordBatches) > 0 {
		if err := p.syncLog(); err != nil {
			return err
		}
	}
	return p.copyOffsets(in, answer.HighWatermark, answer.LogStartOffset)
}

// hasLaterEpoch finds what a deposed leader wrote over bytes that sendfile had queued.
func hasLaterEpoch(batches []byte, epoch int32) bool {
	for {
		b, rest, err := batch.Next(batches)
		batches = rest
		if err != nil || b.LeaderEpoch() > epoch {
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
func (p *Partition) cut(in stint, why string, shorten func() error) error {
	return p.asFollower(in, func() error {
		before, epoch, committed := p.log.End().Offset, p.log.LastEpoch(), p.HighWatermark().Offset
		err := shorten()
		if errors.Is(err, errAhead) {
			return err
		}
		p.manager.upkeep.checkpoint.arm()
		if p.log.End().Offset != before || p.log.LastEpoch() != epoch {
			p.renewStamp()
		}
		to, positionErr := p.log.PositionAt(committed)
		if positionErr == nil {
			p.mu.Lock()
			p.setHighWatermark(to)
			p.mu.Unlock()
		}
		if err == nil {
			p.mu.Lock()
			p.ahead = false // the leader's log start may have passed the records that it lacked
			p.mu.Unlock()
			p.manager.Logger.Info(why, "partition", p.String(), "old_end", before, "new_end", p.log.End().Offset)
		}
		return cmp.Or(err, positionErr)
	})
}

// copyOffsets takes the leader's high watermark and log start offset, as far as
// this log reaches.
func (p *Partition) copyOffsets(in stint, highWatermark, start int64) error {
	var moved, trimmed bool
	err := p.asFollower(in, func() error {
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
			trimmed = true
			return p.log.AdvanceStart(start)
		}
		return nil
	})
	if moved {
		p.tellAttachment()
	}
	if trimmed && err == nil {
		p.log.DeleteObsolete() // outside asFollower, which would take many large files for a hung disk
	}
	return err
}

// needsSync reports whether copyAnswer has records to fsync.
func (p *Partition) needsSync(answer *kmsg.FetchResponseTopicPartition) bool {
	return len(answer.RecordBatches) > 0 && fsyncs(p.Settings(), p.manager.Settings.Broker())
}

// needsCut reports whether copyAnswer may have to drop records, which waits for the disk.
func (p *Partition) needsCut(answer *kmsg.FetchResponseTopicPartition) bool {
	return answer.DivergingEpoch.EndOffset >= 0 || answer.LogStartOffset > p.log.StartOffset()
}
