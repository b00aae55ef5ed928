package load

import (
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/twmb/franz-go/pkg/kgo"
	"github.com/twmb/franz-go/pkg/kmsg"
)

const (
	catalogTopicPartitions = 50
	// topicsPerRequest keeps a request within both brokers' limit of 10,000 changes.
	topicsPerRequest = 100
)

// A Catalog is many empty topics, and a franz-go client that lists them.
type Catalog struct {
	broker *kgo.Broker // node 1, since a stand-in does not answer
	seed   string
	prefix string
	names  []string
}

// CreateCatalog creates topics with that many partitions in all, whose only replicas are on one node. It returns
// when the client is told of them all.
func CreateCatalog(ctx context.Context, t *Topic, partitions int, node int32) (*Catalog, error) {
	client, err := t.Client(ctx)
	if err != nil {
		return nil, err
	}
	c := &Catalog{broker: client.Broker(1), seed: t.seed, prefix: t.Name + "-"}
	for i := range partitions / catalogTopicPartitions {
		c.names = append(c.names, fmt.Sprint(c.prefix, i))
	}
	var replicas []kmsg.CreateTopicsRequestTopicReplicaAssignment
	for p := range int32(catalogTopicPartitions) {
		replicas = append(replicas, kmsg.CreateTopicsRequestTopicReplicaAssignment{Partition: p, Replicas: []int32{node}})
	}
	for names := range slices.Chunk(c.names, topicsPerRequest) {
		req := &kmsg.CreateTopicsRequest{Version: createTopicsVersion, TimeoutMillis: requestTimeoutMs}
		for _, name := range names {
			req.Topics = append(req.Topics,
				kmsg.CreateTopicsRequestTopic{Topic: name, NumPartitions: -1, ReplicationFactor: -1, ReplicaAssignment: replicas})
		}
		if err := createTopics(ctx, t.seed, req); err != nil {
			return nil, fmt.Errorf("creating the topics: %w", err)
		}
	}
	return c, Retry(ctx, func() error {
		_, err := c.List(ctx)
		return err
	})
}

// List asks for the metadata of all topics, and counts that as one record. It fails unless each of the Catalog's
// partitions is listed with a leader.
func (c *Catalog) List(ctx context.Context) (Tally, error) {
	resp, err := kmsg.NewPtrMetadataRequest().RequestWith(ctx, c.broker)
	if err != nil {
		return Tally{}, fmt.Errorf("asking for metadata: %w", err)
	}
	led := 0
	for _, topic := range resp.Topics {
		if !strings.HasPrefix(*topic.Topic, c.prefix) {
			continue
		}
		for _, p := range topic.Partitions {
			if p.ErrorCode == 0 && slices.Contains(p.ISR, p.Leader) {
				led++
			}
		}
	}
	if want := len(c.names) * catalogTopicPartitions; led != want {
		return Tally{}, fmt.Errorf("%d of %d partitions are listed with a leader", led, want)
	}
	return Tally{Records: 1}, nil
}

// Delete asks for the topics' removal.
func (c *Catalog) Delete(ctx context.Context) error { return deleteTopics(ctx, c.seed, c.names...) }
