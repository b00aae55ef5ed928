package load

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kgo"
	"github.com/twmb/franz-go/pkg/kmsg"
)

// A Topic is the topic that a load writes to. It counts what has been acknowledged.
type Topic struct {
	Name string

	seed    string
	route   route
	id      [16]byte
	leaders []string // the address of each partition's leader
	sink    bool

	crediting sync.Mutex // lets whole clients count from several goroutines
	acked     []int64    // records, by partition
	bytes     int64      // of acknowledged batches
}

// Sink returns a Topic that stands for the bare loop, a server that answers each frame with an empty one.
func Sink(addr string, partitions int) *Topic {
	t := &Topic{sink: true, acked: make([]int64, partitions)}
	for range partitions {
		t.leaders = append(t.leaders, addr)
	}
	return t
}

// Retry calls try until it succeeds. Its pauses add at most 2% to the time taken,
// and a millisecond.
func Retry(ctx context.Context, try func() error) error {
	for began := time.Now(); ; {
		err := try()
		if err == nil {
			return nil
		}
		select {
		case <-ctx.Done():
			return errors.Join(context.Cause(ctx), err)
		case <-time.After(time.Millisecond + time.Since(began)/50):
		}
	}
}

func metadata(ctx context.Context, addr string, topics ...string) (*kmsg.MetadataResponse, error) {
	req := &kmsg.MetadataRequest{Version: metadataVersion, Topics: []kmsg.MetadataRequestTopic{}}
	for _, name := range topics {
		req.Topics = append(req.Topics, kmsg.MetadataRequestTopic{Topic: &name})
	}
	return ask[*kmsg.MetadataResponse](ctx, addr, req)
}

// AwaitCluster returns when every node lists all the nodes in its metadata.
func AwaitCluster(ctx context.Context, addrs []string) error {
	return Retry(ctx, func() error {
		for _, addr := range addrs {
			resp, err := metadata(ctx, addr)
			if err != nil {
				return err
			}
			if len(resp.Brokers) != len(addrs) {
				return fmt.Errorf("%s knows %d of the %d nodes", addr, len(resp.Brokers), len(addrs))
			}
		}
		return nil
	})
}

// CreateTopic puts a replica on every node, and returns when all leaders answer.
func CreateTopic(ctx context.Context, addrs []string, name string, partitions int, settings map[string]string) (*Topic, error) {
	topic := kmsg.CreateTopicsRequestTopic{Topic: name, NumPartitions: int32(partitions), ReplicationFactor: int16(len(addrs))}
	for key, value := range settings {
		topic.Configs = append(topic.Configs, kmsg.CreateTopicsRequestTopicConfig{Name: key, Value: &value})
	}
	err := createTopics(ctx, addrs[0], &kmsg.CreateTopicsRequest{
		Version: createTopicsVersion, TimeoutMillis: requestTimeoutMs, Topics: []kmsg.CreateTopicsRequestTopic{topic},
	})
	t := &Topic{Name: name, seed: addrs[0], leaders: make([]string, partitions), acked: make([]int64, partitions)}
	t.route.addr = t.seed
	if err == nil {
		err = t.Await(ctx)
	}
	if err != nil {
		return nil, fmt.Errorf("creating topic %s: %w", name, err)
	}
	return t, nil
}

func createTopics(ctx context.Context, addr string, req *kmsg.CreateTopicsRequest) error {
	resp, err := ask[*kmsg.CreateTopicsResponse](ctx, addr, req)
	for _, answer := range resp.Topics {
		err = errors.Join(err, kerr.ErrorForCode(answer.ErrorCode))
	}
	return err
}

// Await returns when every partition has a leader that answers.
func (t *Topic) Await(ctx context.Context) error {
	return Retry(ctx, func() error {
		if err := t.findLeaders(ctx); err != nil {
			return err
		}
		_, err := t.ends(ctx)
		return err
	})
}

func (t *Topic) findLeaders(ctx context.Context) error {
	resp, err := metadata(ctx, t.seed, t.Name)
	if err != nil {
		return err
	}
	if len(resp.Topics) != 1 || len(resp.Topics[0].Partitions) != len(t.leaders) {
		return errors.New("the topic is not listed with all its partitions")
	}
	addrs := map[int32]string{}
	for _, b := range resp.Brokers {
		addrs[b.NodeID] = fmt.Sprintf("%s:%d", b.Host, b.Port)
	}
	t.id = resp.Topics[0].TopicID
	for _, p := range resp.Topics[0].Partitions {
		if addrs[p.Leader] == "" || len(p.ISR) < len(p.Replicas) {
			return fmt.Errorf("partition %d has leader %d, and %v of %v in sync", p.Partition, p.Leader, p.ISR, p.Replicas)
		}
		t.leaders[p.Partition] = addrs[p.Leader]
	}
	return nil
}

// ledBy lists the partitions of each leader.
func (t *Topic) ledBy() map[string][]int32 {
	led := map[string][]int32{}
	for p, addr := range t.leaders {
		led[addr] = append(led[addr], int32(p))
	}
	return led
}

// ends asks for each partition's high watermark.
func (t *Topic) ends(ctx context.Context) ([]int64, error) {
	ends := make([]int64, len(t.leaders))
	for addr, partitions := range t.ledBy() {
		topic := kmsg.ListOffsetsRequestTopic{Topic: t.Name}
		for _, p := range partitions {
			topic.Partitions = append(topic.Partitions, kmsg.ListOffsetsRequestTopicPartition{
				Partition: p, CurrentLeaderEpoch: -1, Timestamp: -1,
			})
		}
		resp, err := ask[*kmsg.ListOffsetsResponse](ctx, addr, &kmsg.ListOffsetsRequest{
			Version: listOffsetsVersion, ReplicaID: -1, Topics: []kmsg.ListOffsetsRequestTopic{topic},
		})
		if err != nil {
			return nil, err
		}
		for _, topic := range resp.Topics {
			for _, p := range topic.Partitions {
				if err := kerr.ErrorForCode(p.ErrorCode); err != nil {
					return nil, fmt.Errorf("asking for the end of partition %d: %w", p.Partition, err)
				}
				ends[p.Partition] = p.Offset
			}
		}
	}
	return ends, nil
}

// Acknowledged is the size of all the batches that the broker has acknowledged.
func (t *Topic) Acknowledged() (bytes int64) { return t.bytes }

// Credit counts offsets that another client wrote to a partition, and that were acknowledged. They take at
// least bytes on disk.
func (t *Topic) Credit(partition int32, offsets, bytes int64) {
	t.crediting.Lock()
	defer t.crediting.Unlock()
	t.acked[partition] += offsets
	t.bytes += bytes
}

// creditRecords counts records that a franz-go client has produced. Their size on disk is not known.
func (t *Topic) creditRecords(records []*kgo.Record) {
	t.crediting.Lock()
	defer t.crediting.Unlock()
	for _, r := range records {
		t.acked[r.Partition]++
	}
}

// SetTopicSetting changes one setting of any topic.
func SetTopicSetting(ctx context.Context, addr, topic, name, value string) error {
	return setSetting(ctx, addr, kmsg.ConfigResourceTypeTopic, topic, name, value)
}

func setSetting(ctx context.Context, addr string, kind kmsg.ConfigResourceType, resource, name, value string) error {
	resp, err := ask[*kmsg.IncrementalAlterConfigsResponse](ctx, addr, &kmsg.IncrementalAlterConfigsRequest{
		Version: alterConfigsVersion,
		Resources: []kmsg.IncrementalAlterConfigsRequestResource{{
			ResourceType: kind, ResourceName: resource,
			Configs: []kmsg.IncrementalAlterConfigsRequestResourceConfig{{Name: name, Value: &value}},
		}},
	})
	for _, answer := range resp.Resources {
		err = errors.Join(err, kerr.ErrorForCode(answer.ErrorCode))
	}
	return err
}

// Check fails unless each partition ends exactly where its acknowledged records do,
// and the first and last partitions serve their last batches intact.
func (t *Topic) Check(ctx context.Context) error {
	if t.sink {
		return nil
	}
	ends, err := t.ends(ctx)
	if err != nil {
		return err
	}
	for p, end := range ends {
		if end != t.acked[p] {
			return fmt.Errorf("partition %d acknowledged %d records, and holds %d", p, t.acked[p], end)
		}
	}
	for _, p := range []int{0, len(ends) - 1} {
		r, err := t.newReader(ctx, []int32{int32(p)})
		if err != nil {
			return err
		}
		r.next[p] = max(ends[p]-1, 0)
		err = r.readTo(ends, checkSum)
		r.close()
		if err != nil {
			return err
		}
	}
	return nil
}

// Delete asks for the topic's removal.
func (t *Topic) Delete(ctx context.Context) error { return deleteTopics(ctx, t.seed, t.Name) }

func deleteTopics(ctx context.Context, addr string, names ...string) error {
	req := &kmsg.DeleteTopicsRequest{Version: deleteTopicsVersion, TimeoutMillis: requestTimeoutMs}
	for _, name := range names {
		req.Topics = append(req.Topics, kmsg.DeleteTopicsRequestTopic{Topic: &name})
	}
	resp, err := ask[*kmsg.DeleteTopicsResponse](ctx, addr, req)
	for _, answer := range resp.Topics {
		err = errors.Join(err, kerr.ErrorForCode(answer.ErrorCode))
	}
	return err
}
