package workload

import (
	"context"
	"time"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kgo"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/pawlmq/pawl/internal/testkit/history"
)

const groupName = "readers"

func (a *actor) poll(ctx context.Context, client *kgo.Client, consumer history.Consumer) []*kgo.Record {
	fetches := client.PollFetches(ctx)
	if ctx.Err() == nil {
		fetches.EachError(func(topic string, _ int32, err error) { a.failed("reading "+topic, err) })
	}
	records := fetches.Records()
	a.noteReads(consumer, records)
	return records
}

// consume reads every partition, as soon as it can.
func (a *actor) consume(consumer history.Consumer) {
	level := kgo.ReadUncommitted()
	if consumer.ReadCommitted {
		level = kgo.ReadCommitted()
	}
	client := a.client(kgo.ConsumeTopics(mainTopic, trimmedTopic, expiringTopic), kgo.FetchIsolationLevel(level))
	defer client.Close()
	for a.ctx.Err() == nil {
		a.poll(a.ctx, client, consumer)
	}
}

// groupMember consumes as a member of a group, and commits its position.
func (a *actor) groupMember() {
	client := a.client(
		kgo.ConsumerGroup(groupName), kgo.ConsumeTopics(mainTopic), kgo.DisableAutoCommit(), kgo.FetchIsolationLevel(kgo.ReadCommitted()),
		kgo.SessionTimeout(6*time.Second), kgo.RebalanceTimeout(3*time.Second), kgo.HeartbeatInterval(2*time.Second),
	)
	defer client.Close()
	at, offset := history.Partition{Topic: mainTopic}, int64(0)
	for a.pause(3) {
		last := a.finishing()
		ctx, cancel := context.WithTimeout(a.ctx, time.Millisecond)
		records := a.poll(ctx, client, history.Consumer{Name: a.name, ReadCommitted: true})
		cancel()
		if len(records) > 0 {
			newest := records[len(records)-1]
			at.Index, offset = newest.Partition, newest.Offset+1
		} else if !last {
			continue
		}
		as := membership{group: groupName}
		if as.member, as.generation = client.GroupMetadata(); as.member == "" {
			continue
		}
		if !a.failed("committing", a.commitAndLookUp(as, at, offset)) && last {
			return
		}
	}
}

// trim sends DeleteRecords. In the trimmed topic it deletes only records that have been read, so that the
// history still has them. In that topic's schedule topic it asks to delete everything, and the broker must
// keep the pending records.
func (a *actor) trim() {
	for a.pause(12) && !a.finishing() {
		p, before := history.Partition{Topic: trimmedTopic}, int64(-1)
		if a.cfg.Scheduled && a.random.IntN(3) == 0 {
			p.Topic = history.ScheduleTopicPrefix + p.Topic
		} else {
			a.record(func(h *history.History) {
				for _, consumer := range h.Consumers {
					if !consumer.ReadCommitted {
						before = a.reached[place{consumer, p}]
					}
				}
				h.Trimmed[p] = before
			})
		}
		ctx, cancel := context.WithTimeout(a.ctx, stepTimeout)
		req := &kmsg.DeleteRecordsRequest{TimeoutMillis: int32(requestTimeout.Milliseconds()), Topics: []kmsg.DeleteRecordsRequestTopic{{
			Topic: p.Topic, Partitions: []kmsg.DeleteRecordsRequestTopicPartition{{Offset: before}},
		}}}
		resp, err := req.RequestWith(ctx, a.admin)
		cancel()
		if err == nil {
			err = kerr.ErrorForCode(resp.Topics[0].Partitions[0].ErrorCode)
		}
		a.failed("deleting records of "+p.Topic, err)
	}
}
