package replica

import (
	"slices"
	"time"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/pawlmq/pawl/internal/cluster/meta"
	"github.com/pawlmq/pawl/internal/storage/batch"
)

// trusts reports whether node's replica is known to hold all that is committed.
func (p *Partition) trusts(node int32) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	return slices.Contains(p.placement.Verified(p.placement.Trusted()), node)
}

// endsBeforeLeader reports that an out-of-sync follower's records all lie before the leader's
// start, where their epochs cannot be checked. It is not heard until it has dropped them,
// or it could be trusted, and so keep its log, before it is told to start afresh.
func (c *cursor) endsBeforeLeader(follower int32) bool {
	p := c.partition
	return c.LogStartOffset < c.Offset && c.Offset <= p.log.StartOffset() && !p.trusts(follower)
}

// whyAfresh returns why this replica must drop its log and copy the leader's from its
// start, or "". One that could be elected never gives up what the leader still has.
func (p *Partition) whyAfresh(answer *kmsg.FetchResponseTopicPartition) string {
	joint, trusted := p.log.End().Offset, p.trusts(p.manager.nodeID)
	if diverged := answer.DivergingEpoch; diverged.EndOffset >= 0 {
		joint = p.lastCommonOffset(diverged.Epoch, diverged.EndOffset)
	}
	switch {
	case answer.ErrorCode == kerr.OffsetOutOfRange.Code && answer.LogStartOffset >= 0 && (joint < answer.LogStartOffset || !trusted):
		return "the leader has deleted or compacted what would join the two logs"
	case answer.ErrorCode != 0 || trusted:
	case joint <= answer.LogStartOffset && p.HighWatermark().Offset < joint:
		// They would be deleted at once, but their producers and transactions would stay.
		return "the leader can no longer tell whether its last records were committed"
	case p.mayHaveMissedRemovals(answer.RecordBatches):
		return "the leader has compacted past its end, so it may have missed tombstones"
	}
	return ""
}

// mayHaveMissedRemovals stands in for a leader that does not check that: one of an earlier
// release, or of a topic that is no longer compacted. Without its word, any sign of compaction
// past this log's end counts, unless the log has been copied from empty with no long pause.
func (p *Partition) mayHaveMissedRemovals(batches []byte) bool {
	settings, end := p.Settings(), p.log.End().Offset
	if settings.Compact && p.manager.Cluster.FeatureLevel() >= meta.SafeguardsLevel {
		return false
	}
	last := p.refillingAt.Load()
	if p.log.StartOffset() == end || last != nil && time.Since(*last).Milliseconds() <= max(settings.DeleteRetentionMs, catchUpPatience.Milliseconds()) {
		p.refillingAt.Store(new(time.Now()))
		return false
	}
	return compacted(batches, end)
}

// compacted reports whether batches lack any offset between next and their end.
func compacted(batches []byte, next int64) bool {
	for {
		b, rest, err := batch.Next(batches)
		if err != nil {
			return false
		}
		if next += int64(b.Count()); next <= b.LastOffset() {
			return true
		}
		batches = rest
	}
}
