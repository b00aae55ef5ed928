package workload

import (
	"context"
	"errors"
	"time"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/pawlmq/pawl/internal/testkit/history"
)

type membership struct {
	group, member string
	generation    int32
}

func (a *actor) beginCommit(group string, p history.Partition, offset int64, transaction *history.Transaction) *history.Commit {
	commit := &history.Commit{Group: group, Partition: p, Offset: offset, Tag: a.unique(), Transaction: transaction}
	a.record(func(h *history.History) { commit.Start, h.Commits = time.Now(), append(h.Commits, commit) })
	return commit
}

// commitAndLookUp commits an offset, and then fetches all of the group's offsets. It asks the coordinator,
// and also the previous coordinator, which may not know that it has been replaced.
func (a *actor) commitAndLookUp(as membership, p history.Partition, offset int64) error {
	ctx, cancel := context.WithTimeout(a.ctx, stepTimeout)
	defer cancel()
	found, err := (&kmsg.FindCoordinatorRequest{CoordinatorKey: as.group}).RequestWith(ctx, a.admin)
	if err != nil {
		return err
	} else if found.ErrorCode != 0 {
		return kerr.ErrorForCode(found.ErrorCode)
	}
	coordinator := a.admin.Broker(int(found.NodeID))
	commit := a.beginCommit(as.group, p, offset, nil)
	req := &kmsg.OffsetCommitRequest{Group: as.group, Generation: as.generation,
		MemberID: as.member, Topics: []kmsg.OffsetCommitRequestTopic{{
			Topic: p.Topic, Partitions: []kmsg.OffsetCommitRequestTopicPartition{
				{Partition: p.Index, Offset: offset, LeaderEpoch: -1, Metadata: &commit.Tag},
			},
		}}}
	resp, err := req.RequestWith(ctx, coordinator)
	if err == nil {
		err = kerr.ErrorForCode(resp.Topics[0].Partitions[0].ErrorCode)
	}
	a.end(&commit.Call, err)
	if err != nil {
		return err
	}
	err = a.lookUp(ctx, coordinator, as.group)
	if former := a.coordinator; former != 0 && former != found.NodeID {
		_ = a.lookUp(ctx, a.admin.Broker(int(former)), as.group) // a refusal is the right answer
	}
	a.coordinator = found.NodeID
	return err
}

func (a *actor) lookUp(ctx context.Context, coordinator kmsg.Requestor, group string) error {
	since := time.Now()
	req := &kmsg.OffsetFetchRequest{Group: group, RequireStable: true}
	for _, p := range a.plain {
		req.Topics = append(req.Topics, kmsg.OffsetFetchRequestTopic{Topic: p.Topic, Partitions: []int32{p.Index}})
	}
	resp, err := req.RequestWith(ctx, coordinator)
	if err != nil {
		return err
	} else if resp.ErrorCode != 0 {
		return kerr.ErrorForCode(resp.ErrorCode)
	}
	for _, topic := range resp.Topics {
		for _, p := range topic.Partitions {
			if p.ErrorCode != 0 {
				err = errors.Join(err, kerr.ErrorForCode(p.ErrorCode))
				continue
			}
			lookup := history.Lookup{
				Start: since, End: time.Now(), Group: group,
				Partition: history.Partition{Topic: topic.Topic, Index: p.Partition}, Offset: p.Offset,
			}
			if p.Metadata != nil {
				lookup.Tag = *p.Metadata
			}
			a.record(func(h *history.History) { h.Lookups = append(h.Lookups, lookup) })
		}
	}
	return err
}
