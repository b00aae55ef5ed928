package replica

import (
	"cmp"

	"github.com/pawlmq/pawl/internal/cluster/meta"
	"github.com/pawlmq/pawl/internal/replica/follower"
	"github.com/pawlmq/pawl/internal/replica/partition"
)

// A copyWriter changes a follower's log on behalf of one source, in one leader epoch. It is a
// Partition as package follower sees it.
type copyWriter struct {
	p      *Partition
	source *leaderSource
	epoch  int32
}

func (w copyWriter) View() partition.View   { return w.p.view() }
func (w copyWriter) Fsyncs() bool           { return fsyncs(w.p.Settings(), w.p.manager.Settings.Broker()) }
func (w copyWriter) Synced(err error) error { return w.p.syncer.synced(err) }

// write calls change, unless the source or the epoch has been replaced. Neither can be meanwhile.
func (w copyWriter) write(change func() error) error {
	p := w.p
	p.appends.Lock()
	err := partition.ErrRoleChanged
	if p.source.Load() == w.source {
		err = p.view().CheckFollower(w.epoch)
	}
	if err == nil {
		operation := p.manager.disk.Begin()
		err = change()
		operation.End()
	}
	p.appends.Unlock()
	p.noteFailure(err)
	return err
}

func (w copyWriter) Append(batches []byte) error {
	m := w.p.manager
	defer m.upkeep.checkpoint.arm()
	return w.write(func() error {
		return m.disk.Write(len(batches), false, func() error { return w.p.log.AppendReplicated(batches, m.Clock.Now()) })
	})
}

func (w copyWriter) CopyOffsets(highWatermark, logStart int64) error {
	p := w.p
	var effects partition.Effects
	var trimmed bool
	err := w.write(func() error {
		committed := min(highWatermark, p.log.Synced().Offset)
		if committed > p.HighWatermark().Offset {
			to, err := p.log.PositionAt(committed)
			if err != nil {
				return err
			}
			p.log.Stable(to) // so that the log forgets the transactions that are over
			effects = p.change(func(s *partition.State) partition.Effects { return s.CopyHighWatermark(to) })
		}
		if start := min(logStart, committed); start > p.log.StartOffset() {
			trimmed = true
			return p.log.AdvanceStart(start)
		}
		return nil
	})
	p.carryOut(effects)
	if trimmed && err == nil {
		p.log.DeleteObsolete() // outside write, which would take the removal of many large files for a hung disk
	}
	return err
}

func (w copyWriter) Truncate(offset int64) error {
	return w.write(func() error {
		if err := w.checkTruncation(offset); err != nil {
			return err
		}
		return w.shorten("dropping records that the leader does not have", func() error { return w.p.log.Truncate(offset) })
	})
}

func (w copyWriter) Reset(r follower.Reset) error {
	return w.write(func() error {
		if r.KeepsCommitted {
			if err := w.checkTruncation(r.Start); err != nil {
				return err
			}
		}
		return w.shorten("starting a replica afresh, since "+r.Reason, func() error {
			return w.p.log.Reset(r.Start, r.Producers)
		})
	})
}

// checkTruncation refuses to drop the records from offset on if that would lose committed ones.
func (w copyWriter) checkTruncation(offset int64) (err error) {
	p, v := w.p, w.p.view()
	truncation := partition.Truncation{
		Offset: offset, LogStart: p.log.StartOffset(), CommittedEpoch: p.log.EpochAt(v.HighWatermark.Offset - 1),
		LossesAreRecorded: p.manager.Cluster.FeatureLevel() >= meta.SafeguardsLevel,
	}
	effects := p.change(func(s *partition.State) (effects partition.Effects) {
		effects, err = s.CheckTruncation(truncation)
		return effects
	})
	if effects != 0 {
		p.manager.Logger.Error("the leader lacks committed records, which this replica keeps: if no other leader is elected, "+
			"copy what you need with `pawl log dump`, and then run `pawl topic elect --unclean TOPIC`",
			"partition", v.Name, "leader", v.Record.Leader, "from_offset", offset, "committed", v.HighWatermark.Offset)
		p.carryOut(effects) // it wakes no request, so the append lock may be held
	}
	return err
}

// shorten calls drop to take records off the log's end, and keeps the high watermark within the log.
func (w copyWriter) shorten(message string, drop func() error) error {
	p := w.p
	oldEnd, oldEpoch := p.log.End().Offset, p.log.LastEpoch()
	err := drop()
	p.manager.upkeep.checkpoint.arm()
	if p.log.End().Offset != oldEnd || p.log.LastEpoch() != oldEpoch {
		p.renewStamp()
	}
	highWatermark, positionErr := p.log.PositionAt(p.HighWatermark().Offset)
	p.change(func(s *partition.State) partition.Effects {
		if err == nil {
			s.MatchesLeader() // the leader's log start offset may have passed the records that it lacked
		}
		if positionErr != nil {
			return 0
		}
		return s.Truncated(highWatermark)
	})
	if err == nil {
		p.manager.Logger.Info(message, "partition", p.String(), "old_end", oldEnd, "new_end", p.log.End().Offset)
	}
	return cmp.Or(err, positionErr)
}

// renewStamp follows any truncation, and keeps the replica from fetching until the node's new stamp
// is in the metadata. A copy of the log from before the truncation may hold records of a later epoch
// than those that it will now acknowledge, and would win a comparison of logs although it lacks them.
func (p *Partition) renewStamp() { p.copy.HoldUntil(p.manager.Stamper.Renew()) }
