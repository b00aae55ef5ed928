package replica

import (
	"cmp"

	"github.com/twmb/franz-go/pkg/kerr"

	"github.com/pawlmq/pawl/internal/protocol/errcode"
	"github.com/pawlmq/pawl/internal/replica/follower"
	"github.com/pawlmq/pawl/internal/replica/partition"
	"github.com/pawlmq/pawl/internal/storage/commitlog"
)

// The timestamps that ask for a particular offset, as ListOffsets numbers them.
const (
	Latest                = -1
	Earliest              = -2
	MaxTimestamp          = -3
	EarliestLocal         = -4
	LatestTiered          = -5
	EarliestPendingUpload = -6
)

// notFound is the answer to a search that no record satisfies.
var notFound = commitlog.Found{Offset: -1, Timestamp: -1, LeaderEpoch: -1}

// FindOffset returns the first record at or after timestamp that a consumer
// could read, or the offset that a special timestamp asks for.
func (p *Partition) FindOffset(timestamp int64, committedOnly bool, clientEpoch int32) (commitlog.Found, error) {
	v, err := p.lead(clientEpoch)
	if err != nil {
		return notFound, err
	}
	end := p.fetches.VisibleEnd(v.HighWatermark, committedOnly).Offset
	var found commitlog.Found
	var ok bool
	// An earlier leader may have shown clients more than this one can yet (KIP-207).
	var unsure error
	if v.HighWatermark.Offset < v.EpochStart {
		unsure = errcode.Errorf(kerr.OffsetNotAvailable, "the new leader of %v has yet to hear from its followers", p)
	}
	damage := p.log.DamagedTail()
	switch timestamp {
	case Latest:
		if damage != nil {
			end = p.log.KnownEnd() // so that a consumer reads on to the error
		} else if unsure != nil {
			return notFound, unsure
		}
		return commitlog.Found{Offset: end, Timestamp: -1, LeaderEpoch: v.Record.LeaderEpoch}, nil
	case Earliest, EarliestLocal:
		start := p.log.StartOffset()
		return commitlog.Found{Offset: start, Timestamp: -1, LeaderEpoch: p.log.EpochAt(start)}, nil
	case LatestTiered, EarliestPendingUpload: // nothing is in remote storage
		return notFound, nil
	case MaxTimestamp:
		if found, ok, err = p.log.MaxTime(); ok && found.Offset >= v.HighWatermark.Offset {
			// On a busy partition the latest record is nearly always awaiting its fsync.
			p.syncer.syncNow()
			v, err = p.lead(clientEpoch)
			end = p.fetches.VisibleEnd(v.HighWatermark, committedOnly).Offset
		}
	default:
		found, ok, err = p.log.OffsetForTime(timestamp)
	}
	p.reportStorageError("cannot search by time", err)
	if err != nil || !ok || found.Offset >= end || damage != nil && timestamp == MaxTimestamp {
		return notFound, cmp.Or(err, damage, unsure)
	}
	return found, nil
}

// EndOfEpoch returns the latest leader epoch that is not after the given one,
// and the offset at which it ended.
func (p *Partition) EndOfEpoch(epoch, clientEpoch int32) (foundEpoch int32, endOffset int64, err error) {
	if _, err := p.lead(clientEpoch); err != nil {
		return -1, -1, err
	}
	foundEpoch, endOffset = p.log.EndOfEpoch(epoch)
	if p.log.DamagedTail() != nil && endOffset == p.log.End().Offset {
		endOffset = p.log.KnownEnd() // or a consumer would take the rest for truncated
	}
	return foundEpoch, p.fetches.SkipGap(endOffset), nil
}

// Producers returns the idempotent producers that the partition remembers.
func (p *Partition) Producers() ([]commitlog.Producer, error) {
	if _, err := p.lead(AnyEpoch); err != nil {
		return nil, err
	}
	return p.log.Producers(), nil
}

// ProducerCount returns how many Producers would list.
func (p *Partition) ProducerCount() int {
	if _, err := p.lead(AnyEpoch); err != nil {
		return 0
	}
	return p.log.ProducerCount()
}

// ProducersBefore answers the query of a follower that starts afresh.
func (p *Partition) ProducersBefore(query *follower.ProducersQuery) ([]byte, error) {
	if query.TopicID != p.topicID {
		return nil, partition.ErrUnknown
	}
	if _, err := p.lead(query.LeaderEpoch); err != nil {
		return nil, err
	}
	producers := p.log.ProducersBefore(query.Offset)
	// Had the epoch ended meanwhile, the log could have been truncated.
	_, err := p.lead(query.LeaderEpoch)
	return producers, err
}
