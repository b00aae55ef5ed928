package workload

import (
	"context"
	"fmt"
	"math"
	"net"
	"time"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kgo"
	"github.com/twmb/franz-go/pkg/kmsg"
	"github.com/twmb/franz-go/pkg/kversion"

	"github.com/pawlmq/pawl/internal/concurrency/worker"
	"github.com/pawlmq/pawl/internal/testkit/history"
)

// The clients' timeouts are short, so that a client gives up on a node before a fault has ended.
const (
	backoff        = 250 * time.Millisecond
	requestTimeout = 1500 * time.Millisecond
	// stepTimeout bounds a transaction, or a request with all its retries.
	stepTimeout = 6 * time.Second
)

// The topics, each of which may have a schedule topic.
const (
	mainTopic     = "ledger"
	trimmedTopic  = "trimmed"  // by DeleteRecords
	expiringTopic = "expiring" // by retention
)

func (l *Load) options(name string, more ...kgo.Opt) []kgo.Opt {
	options := []kgo.Opt{
		kgo.SeedBrokers(l.cfg.Brokers...), kgo.ClientID(name), kgo.DisableClientMetrics(), kgo.AlwaysRetryEOF(),
		kgo.RequestTimeoutOverhead(requestTimeout), kgo.ProduceRequestTimeout(requestTimeout), kgo.RetryTimeout(stepTimeout),
		kgo.RetryBackoffFn(func(tries int) time.Duration { return time.Duration(min(tries, 4)) * backoff / 2 }),
		kgo.MetadataMinAge(2 * backoff), kgo.MetadataMaxAge(5 * time.Second), kgo.UnknownTopicRetries(-1),
		kgo.RecordPartitioner(kgo.ManualPartitioner()), kgo.ProducerLinger(0), kgo.ProducerBatchCompression(kgo.NoCompression()),
		kgo.FetchMaxWait(2 * time.Second), kgo.ConsumeResetOffset(kgo.NewOffset().AtStart()), kgo.Dialer(l.dial),
	}
	return append(options, more...)
}

func (l *Load) dial(ctx context.Context, network, address string) (net.Conn, error) {
	ctx, cancel := context.WithTimeout(ctx, requestTimeout)
	defer cancel()
	dial := l.cfg.Dial
	if dial == nil {
		dial = new(net.Dialer).DialContext
	}
	conn, err := dial(ctx, network, address)
	if err != nil {
		// franz-go repeats a refused AddPartitionsToTxn with no pause of its own.
		worker.Sleep(ctx, backoff/2)
	}
	return conn, err
}

func (a *actor) client(more ...kgo.Opt) *kgo.Client {
	client, err := kgo.NewClient(a.options(a.name, more...)...)
	if err != nil {
		panic(err) // Start has tried all the options that a caller chooses
	}
	return client
}

func upTo(limits map[kmsg.Key]int16) kgo.Opt {
	versions := kversion.Stable()
	for key, version := range limits {
		versions.SetMaxKeyVersion(key.Int16(), version)
	}
	return kgo.MaxVersions(versions)
}

// adminVersions are those that name one group, and topics by their names.
func adminVersions() kgo.Opt {
	return upTo(map[kmsg.Key]int16{kmsg.FindCoordinator: 3, kmsg.OffsetCommit: 8, kmsg.OffsetFetch: 7})
}

func (l *Load) createTopics(ctx context.Context) error {
	for _, topic := range []struct {
		name       string
		partitions int32
		settings   map[string]string
	}{
		{mainTopic, l.cfg.Partitions, map[string]string{"segment.ms": "5000"}},
		{trimmedTopic, 1, map[string]string{"segment.ms": "1000"}},
		{expiringTopic, 1, map[string]string{"segment.ms": "1000", "retention.ms": "3000"}},
	} {
		if err := l.createTopic(ctx, topic.name, topic.partitions, topic.settings, &l.plain); err != nil {
			return err
		}
		if l.cfg.Scheduled {
			if err := l.createTopic(ctx, history.ScheduleTopicPrefix+topic.name, topic.partitions, nil, &l.scheduleTopics); err != nil {
				return err
			}
		}
	}
	l.history.Trimmed[history.Partition{Topic: expiringTopic}] = math.MaxInt64
	return nil
}

func (l *Load) createTopic(
	ctx context.Context, name string, partitions int32, settings map[string]string, list *[]history.Partition,
) error {
	topic := kmsg.CreateTopicsRequestTopic{Topic: name, NumPartitions: partitions, ReplicationFactor: l.cfg.Replicas}
	for key, value := range settings {
		topic.Configs = append(topic.Configs, kmsg.CreateTopicsRequestTopicConfig{Name: key, Value: &value})
	}
	req := &kmsg.CreateTopicsRequest{TimeoutMillis: 30_000, Topics: []kmsg.CreateTopicsRequestTopic{topic}}
	resp, err := req.RequestWith(ctx, l.admin)
	if err == nil {
		err = kerr.ErrorForCode(resp.Topics[0].ErrorCode)
	}
	if err != nil {
		return fmt.Errorf("creating %s: %w", name, err)
	}
	for index := range partitions {
		*list = append(*list, history.Partition{Topic: name, Index: index})
	}
	return nil
}
