package load

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kgo"
	"github.com/twmb/franz-go/pkg/kmsg"
)

// isrPollInterval is long enough that the polls cost a broker little.
const isrPollInterval = 5 * time.Millisecond

// Reassign gives each partition the replicas that replicasOf returns, and waits until just those are in sync.
func (t *Topic) Reassign(ctx context.Context, admin *kgo.Client, replicasOf func(partition int32) []int32) error {
	topic := kmsg.AlterPartitionAssignmentsRequestTopic{Topic: t.Name}
	for p := range int32(len(t.leaders)) {
		topic.Partitions = append(topic.Partitions,
			kmsg.AlterPartitionAssignmentsRequestTopicPartition{Partition: p, Replicas: replicasOf(p)})
	}
	req := kmsg.NewPtrAlterPartitionAssignmentsRequest()
	req.Topics = append(req.Topics, topic)
	resp, err := req.RequestWith(ctx, admin)
	if err != nil {
		return fmt.Errorf("reassigning: %w", err)
	}
	err = kerr.ErrorForCode(resp.ErrorCode)
	for _, topic := range resp.Topics {
		for _, p := range topic.Partitions {
			err = errors.Join(err, kerr.ErrorForCode(p.ErrorCode))
		}
	}
	for inSync := 0; err == nil && inSync < len(t.leaders); {
		time.Sleep(isrPollInterval)
		inSync, err = t.countReassigned(ctx, admin, replicasOf)
	}
	if err != nil {
		return fmt.Errorf("reassigning: %w", err)
	}
	return nil
}

func (t *Topic) countReassigned(ctx context.Context, admin *kgo.Client, replicasOf func(int32) []int32) (count int, _ error) {
	resp, err := (&kmsg.MetadataRequest{Topics: []kmsg.MetadataRequestTopic{{Topic: &t.Name}}}).RequestWith(ctx, admin)
	if err != nil {
		return 0, err
	}
	for _, topic := range resp.Topics {
		for _, p := range topic.Partitions {
			if want := len(replicasOf(p.Partition)); len(p.Replicas) == want && len(p.ISR) == want {
				count++
			}
		}
	}
	return count, nil
}
