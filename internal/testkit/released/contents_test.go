package released

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/twmb/franz-go/pkg/kadm"
	"github.com/twmb/franz-go/pkg/kgo"
	"github.com/twmb/franz-go/pkg/kmsg"
)

const (
	manifestFile = "manifest.json"
	patience     = 2 * time.Minute
)

// A manifest describes an archive, and is stored in it beside the data directories.
type manifest struct {
	// StoppedAt is when the release's nodes were stopped or killed.
	StoppedAt time.Time
	// Peers is the cluster's --peers, or "" for a single node.
	Peers string
	// Lasting holds the release's responses that do not depend on the date. Fleeting holds its responses
	// about producers and transactions, which expire within weeks.
	Lasting, Fleeting facts
}

func readManifest(t *testing.T, dir string) (m manifest) {
	data, err := os.ReadFile(filepath.Join(dir, manifestFile))
	must(t, err)
	must(t, json.Unmarshal(data, &m))
	return m
}

func dataDir(dir string, id int32) string { return filepath.Join(dir, fmt.Sprint("node-", id)) }

// facts are a broker's answers as lines of text, by subject.
type facts map[string][]string

func (f facts) add(subject string, words ...any) {
	f[subject] = append(f[subject], strings.TrimSpace(fmt.Sprintln(words...)))
}

// differences compares the recorded facts with today's, and ignores subjects that were not recorded. The
// order of the lines does not matter, since a record's line includes its offset.
func (f facts) differences(now facts) (err error) {
	for _, subject := range slices.Sorted(maps.Keys(f)) {
		want, got := slices.Sorted(slices.Values(f[subject])), slices.Sorted(slices.Values(now[subject]))
		if !slices.Equal(got, want) {
			err = errors.Join(err, fmt.Errorf("%s:\n got %q\nwant %q", subject, got, want))
		}
	}
	return err
}

// A client talks to the release, or to today's code, through Kafka's protocol alone.
type client struct {
	*kgo.Client
	admin   *kadm.Client
	t       *testing.T
	ctx     context.Context
	options []kgo.Opt
}

func connect(t *testing.T, options ...kgo.Opt) client {
	k, err := kgo.NewClient(append([]kgo.Opt{
		kgo.RecordPartitioner(kgo.ManualPartitioner()), kgo.MetadataMinAge(50 * time.Millisecond), kgo.DisableClientMetrics(),
	}, options...)...)
	must(t, err)
	ctx, cancel := context.WithTimeout(t.Context(), patience)
	t.Cleanup(func() { cancel(); k.Close() })
	return client{k, kadm.NewClient(k), t, ctx, options}
}

// another returns a new client of the same brokers.
func (c client) another(options ...kgo.Opt) client {
	return connect(c.t, slices.Concat(c.options, options)...)
}

func (c client) eventually(what string, check func() error) {
	c.t.Helper()
	for err := check(); err != nil; err = check() {
		if c.ctx.Err() != nil {
			c.t.Fatalf("waited in vain for %s: %v", what, err)
		}
		time.Sleep(50 * time.Millisecond)
	}
}

// awaitFullISRs waits until every partition has a leader, and all its replicas are in the ISR.
func (c client) awaitFullISRs() {
	c.t.Helper()
	c.eventually("every replica", func() error {
		resp, err := kmsg.NewPtrMetadataRequest().RequestWith(c.ctx, c)
		if err != nil {
			return err
		}
		for _, topic := range resp.Topics {
			for _, p := range topic.Partitions {
				if p.Leader < 0 || len(p.ISR) < len(p.Replicas) {
					return fmt.Errorf("%s-%d has leader %d, and %v in sync", *topic.Topic, p.Partition, p.Leader, p.ISR)
				}
			}
		}
		return nil
	})
}

func (c client) lastingFacts() facts {
	f := facts{}
	cluster, err := c.admin.Metadata(c.ctx)
	must(c.t, err)
	f.add("cluster id", cluster.Cluster)
	for name, topic := range cluster.Topics {
		f.add("topics", name, topic.ID)
		for _, p := range topic.Partitions {
			f.add("replicas of "+name, p.Partition, p.Replicas)
		}
		if !topic.IsInternal {
			c.addRecords(f, name)
		}
	}
	c.addSettings(f, cluster.Topics.Names())
	c.addOffsets(f)

	quotas, err := c.admin.DescribeClientQuotas(c.ctx, false, nil)
	must(c.t, err)
	for _, quota := range quotas {
		f.add("quotas", quota.Entity, quota.Values)
	}
	users, err := c.admin.DescribeUserSCRAMs(c.ctx)
	must(c.t, errors.Join(err, users.Error()))
	for name, user := range users {
		for _, credential := range user.CredInfos {
			f.add("credentials", name, credential)
		}
	}
	return f
}

func (c client) addRecords(f facts, topic string) {
	add := func(subject string, level kgo.IsolationLevel) {
		for _, r := range c.read(topic, level) {
			f.add(fmt.Sprintf("%s of %s-%d", subject, topic, r.Partition), r.Offset, r.LeaderEpoch, r.Timestamp.UnixMilli(),
				fmt.Sprintf("%q %q %t %q", r.Key, r.Value, r.Value == nil, r.Headers))
		}
	}
	add("records", kgo.ReadUncommitted())
	if topic == finishedTopic {
		add("committed records", kgo.ReadCommitted())
	}
	// A search by timestamp uses the segment's index.
	found, err := c.admin.ListOffsetsAfterMilli(c.ctx, firstTimestamp.Add(20*time.Second).UnixMilli(), topic)
	must(c.t, errors.Join(err, found.Error()))
	found.Each(func(o kadm.ListedOffset) { f.add("offsets by time in "+topic, o.Partition, o.Offset) })
}

// read returns all of a topic's records but its markers.
func (c client) read(topic string, level kgo.IsolationLevel) (records []*kgo.Record) {
	c.t.Helper()
	ends, err := c.admin.ListEndOffsets(c.ctx, topic)
	must(c.t, errors.Join(err, ends.Error()))
	unread := maps.Clone(ends[topic])
	consumer := c.another(kgo.ConsumeTopics(topic), kgo.FetchIsolationLevel(level),
		kgo.KeepControlRecords(), kgo.FetchMaxWait(100*time.Millisecond))
	defer consumer.Close()
	maps.DeleteFunc(unread, func(_ int32, end kadm.ListedOffset) bool { return end.Offset == 0 })
	for len(unread) > 0 {
		fetches := consumer.PollFetches(c.ctx)
		if err := fetches.Err(); err != nil {
			c.t.Fatalf("reading %s up to %v: %v", topic, unread, err)
		}
		for r := range fetches.RecordsAll() {
			if !r.Attrs.IsControl() {
				records = append(records, r)
			}
			if r.Offset+1 >= unread[r.Partition].Offset {
				delete(unread, r.Partition)
			}
		}
	}
	return records
}

// addSettings adds the settings that were changed at run time.
func (c client) addSettings(f facts, topics []string) {
	ofTopics, err := c.admin.DescribeTopicConfigs(c.ctx, topics...)
	must(c.t, err)
	ofNode, err := c.admin.DescribeBrokerConfigs(c.ctx, 1)
	must(c.t, err)
	add := func(resources kadm.ResourceConfigs, sources ...kmsg.ConfigSource) {
		for _, resource := range resources {
			must(c.t, resource.Err)
			for _, setting := range resource.Configs {
				if slices.Contains(sources, setting.Source) {
					f.add("settings of "+resource.Name, setting.Key, setting.MaybeValue(), setting.Source)
				}
			}
		}
	}
	add(ofTopics, kmsg.ConfigSourceDynamicTopicConfig)
	add(ofNode, kmsg.ConfigSourceDynamicBrokerConfig, kmsg.ConfigSourceDynamicDefaultBrokerConfig)
}

func (c client) addOffsets(f facts) {
	for _, group := range []string{consumerGroup, finishedGroup} {
		offsets, err := c.admin.FetchOffsets(c.ctx, group)
		must(c.t, errors.Join(err, offsets.Error()))
		offsets.Each(func(o kadm.OffsetResponse) {
			f.add("offsets of "+group, o.Topic, o.Partition, o.At, o.LeaderEpoch, o.Metadata)
		})
	}
	groups, err := c.admin.DescribeGroups(c.ctx, consumerGroup)
	must(c.t, errors.Join(err, groups.Error()))
	f.add("groups", consumerGroup, groups[consumerGroup].State, groups[consumerGroup].ProtocolType)
}

func (c client) fleetingFacts() facts {
	f := facts{}
	for _, p := range c.producers(ordersTopic, finishedTopic, openTopic) {
		f.add("producers", p.Topic, p.Partition, p.ProducerID, p.ProducerEpoch, p.LastSequence, p.CurrentTxnStartOffset)
	}
	transactions, err := c.admin.DescribeTransactions(c.ctx, finishedID, openID)
	must(c.t, err)
	for id, txn := range transactions {
		must(c.t, txn.Err)
		f.add("transactions", id, txn.State, txn.ProducerID, txn.ProducerEpoch, txn.TimeoutMillis, txn.Topics.Sorted())
	}
	return f
}

func (c client) producers(topics ...string) []kadm.DescribedProducer {
	details, err := c.admin.ListTopics(c.ctx, topics...)
	must(c.t, err)
	described, err := c.admin.DescribeProducers(c.ctx, details.TopicsSet())
	must(c.t, err)
	return described.SortedProducers()
}
