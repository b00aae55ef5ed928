package released

import (
	"context"
	"fmt"
	"log/slog"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/twmb/franz-go/pkg/kadm"
	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kgo"
	"github.com/twmb/franz-go/pkg/kmsg"
	"github.com/twmb/franz-go/pkg/sasl/scram"
	"golang.org/x/sync/errgroup"

	"github.com/pawlmq/pawl/internal/cluster/embeddedetcd"
	"github.com/pawlmq/pawl/internal/cluster/meta"
	"github.com/pawlmq/pawl/internal/node"
	"github.com/pawlmq/pawl/internal/storage/batch"
	"github.com/pawlmq/pawl/internal/storage/vfs"
	"github.com/pawlmq/pawl/internal/testkit/nodetest"
)

func forEachArchive(t *testing.T, kind string, test func(t *testing.T, archive string)) {
	archives, err := filepath.Glob(filepath.Join("testdata", "*", kind+"-*"+archiveSuffix))
	if err != nil || len(archives) == 0 {
		t.Fatalf("there is no archive of a %s: %v", kind, err)
	}
	for _, archive := range archives {
		t.Run(strings.TrimSuffix(strings.TrimPrefix(filepath.ToSlash(archive), "testdata/"), archiveSuffix),
			func(t *testing.T) { test(t, archive) })
	}
}

// forEachNode runs the test on each archive of a single node. Its fake clock starts when that node was
// stopped.
func forEachNode(t *testing.T, test func(t *testing.T, dir string, m manifest)) {
	forEachArchive(t, "node", func(t *testing.T, archive string) {
		dir := unpack(t, archive)
		m := readManifest(t, dir)
		synctest.Test(t, func(t *testing.T) {
			time.Sleep(time.Until(m.StoppedAt))
			test(t, dir, m)
		})
	})
}

func nodeConfig(t *testing.T, dir string, id int32) node.Config {
	return node.Config{
		FS: vfs.Disk, DataDir: dataDir(dir, id), Logger: slog.New(slog.NewTextHandler(t.Output(), nil)).With("at", id),
		Settings: map[string]string{"node.id": fmt.Sprint(id), "offsets.retention.minutes": "2147483647"},
	}
}

// startNode returns a client that has logged in with a stored credential.
func startNode(t *testing.T, dir string) (c client, stop func()) {
	cfg := nodeConfig(t, dir, 1)
	cfg.Settings["listeners"], cfg.Settings["super.users"] = "SASL_PLAINTEXT://127.0.0.1:9092", "User:"+user
	n, err := node.Start(t.Context(), cfg)
	must(t, err)
	t.Cleanup(func() { must(t, n.Close()) })
	c = connect(t, kgo.SeedBrokers(n.Addr()), kgo.SASL(scram.Auth{User: user, Pass: password}.AsSha512Mechanism()),
		kgo.Dialer(func(context.Context, string, string) (net.Conn, error) { return n.Dial() }))
	return c, func() { c.Close(); must(t, n.Close()) }
}

func TestANodeHasAllThatTheReleaseStored(t *testing.T) {
	forEachNode(t, func(t *testing.T, dir string, m manifest) {
		// The second start reads what today's code has made of the directory.
		for range 2 {
			c, stop := startNode(t, dir)
			must(t, m.Lasting.differences(c.lastingFacts()))
			must(t, m.Fleeting.differences(c.fleetingFacts()))
			stop()
		}
	})
}

func TestANodeHasItTenYearsLater(t *testing.T) {
	forEachNode(t, func(t *testing.T, dir string, m manifest) {
		time.Sleep(10 * 365 * 24 * time.Hour)
		c, stop := startNode(t, dir)
		time.Sleep(time.Hour) // for everything that expires to do so
		must(t, m.Lasting.differences(c.another().lastingFacts()))
		stop()
	})
}

func TestAProducersRetryIsNotStoredTwice(t *testing.T) {
	forEachNode(t, func(t *testing.T, dir string, _ manifest) {
		c, _ := startNode(t, dir)
		newID, _, err := c.ProducerID(c.ctx)
		must(t, err)
		topics, err := c.admin.ListTopics(c.ctx, ordersTopic)
		must(t, err)
		stored := c.read(ordersTopic, kgo.ReadUncommitted())
		for _, p := range c.producers(ordersTopic) {
			if p.ProducerID >= newID {
				t.Errorf("a new producer has id %d, though the release gave out %d", newID, p.ProducerID)
			}
			retry := batch.Builder{ProducerID: p.ProducerID, ProducerEpoch: p.ProducerEpoch, BaseSequence: p.LastSequence}
			retry.Add(time.Now().UnixMilli(), nil, []byte("retry"))
			resp, err := (&kmsg.ProduceRequest{Acks: -1, TimeoutMillis: 30_000, Topics: []kmsg.ProduceRequestTopic{{
				Topic: ordersTopic, TopicID: topics[ordersTopic].ID,
				Partitions: []kmsg.ProduceRequestTopicPartition{{Partition: p.Partition, Records: retry.Build()}},
			}}}).RequestWith(c.ctx, c.Broker(1))
			must(t, err)
			must(t, kerr.ErrorForCode(resp.Topics[0].Partitions[0].ErrorCode))
		}
		c.produce(&kgo.Record{Topic: ordersTopic, Value: []byte("new")})
		if now := c.read(ordersTopic, kgo.ReadUncommitted()); len(now) != len(stored)+1 {
			t.Errorf("after the retries and one new record, %d records have become %d", len(stored), len(now))
		}
	})
}

func TestAnOpenTransactionCanBeCommitted(t *testing.T) {
	forEachNode(t, func(t *testing.T, dir string, _ manifest) {
		c, _ := startNode(t, dir)
		open := c.producers(openTopic)[0]
		resp, err := (&kmsg.EndTxnRequest{
			TransactionalID: openID, ProducerID: open.ProducerID, ProducerEpoch: open.ProducerEpoch, Commit: true,
		}).RequestWith(c.ctx, c)
		must(t, err)
		must(t, kerr.ErrorForCode(resp.ErrorCode))
		if records := c.read(openTopic, kgo.ReadCommitted()); len(records) != 1 {
			t.Errorf("%d records are committed, not 1", len(records))
		}
		offsets, err := c.admin.FetchOffsets(kadm.RequireStable(c.ctx), openGroup)
		must(t, err)
		if got := offsets[ordersTopic][0].At; got != openOffset {
			t.Errorf("the transaction's offset is %d, not %d", got, openOffset)
		}
	})
}

func TestScheduledRecordsAreDeliveredOnceWhenDue(t *testing.T) {
	forEachNode(t, func(t *testing.T, dir string, _ manifest) {
		time.Sleep(time.Until(remindersDueAt) - time.Hour)
		c, _ := startNode(t, dir)
		want := []string{"delivered"}
		check := func() {
			var got []string
			for _, r := range c.another().read(remindersTopic, kgo.ReadCommitted()) {
				got = append(got, string(r.Value))
			}
			if !slices.Equal(got, want) {
				t.Fatalf("at %v, the topic has %v", time.Now().UTC(), got)
			}
		}
		time.Sleep(time.Hour - time.Minute)
		check()
		for n := range pendingReminders {
			want = append(want, fmt.Sprint("pending-", n))
		}
		time.Sleep(2 * time.Minute)
		check()
	})
}

// A cluster needs real sockets for etcd, and so runs at today's date.
func TestAClusterHasAllThatTheReleaseStored(t *testing.T) {
	forEachArchive(t, "cluster", func(t *testing.T, archive string) {
		t.Parallel()
		dir := unpack(t, archive)
		m := readManifest(t, dir)
		c := startCluster(t, dir, movePeers(t, dir, m.Peers))
		c.awaitFullISRs()
		must(t, m.Lasting.differences(c.lastingFacts()))

		// Initializing the same transactional id aborts the open transaction, unless it has timed out
		// already.
		_, _, err := c.another(kgo.TransactionalID(openID)).ProducerID(c.ctx)
		must(t, err)
		c.produce(&kgo.Record{Topic: openTopic, Value: []byte("new")})
		if records := c.read(openTopic, kgo.ReadCommitted()); len(records) != 1 || string(records[0].Value) != "new" {
			t.Errorf("the committed records are %v", records)
		}
		c.createTopic("new", 1)
	})
}

// movePeers rewrites the etcd members' addresses to ports that are free on this machine. That is safe because
// the addresses keep their length, and etcd's database has no checksum over them.
func movePeers(t *testing.T, dir, list string) embeddedetcd.Peers {
	peers, err := embeddedetcd.ParsePeers(list)
	must(t, err)
	var pairs []string
	for id, old := range peers {
		peers[id] = nodetest.FreeAddress(t)
		pairs = append(pairs, old, peers[id])
	}
	for id := range peers {
		for _, name := range []string{"member.json", "member/snap/db"} {
			path := filepath.Join(dataDir(dir, id), "etcd", name)
			data, err := os.ReadFile(path)
			must(t, err)
			must(t, os.WriteFile(path, []byte(strings.NewReplacer(pairs...).Replace(string(data))), 0o600))
		}
	}
	return peers
}

func startCluster(t *testing.T, dir string, peers embeddedetcd.Peers) client {
	ctx, cancel := context.WithTimeout(t.Context(), patience)
	defer cancel()
	nodes := make([]*node.Node, len(peers))
	t.Cleanup(func() {
		var stopping errgroup.Group
		for _, n := range nodes {
			if n != nil {
				stopping.Go(n.Close)
			}
		}
		must(t, stopping.Wait())
	})
	var starting errgroup.Group
	for i, id := range peers.IDs() {
		cfg := nodeConfig(t, dir, id)
		cfg.Listen, cfg.Voters = "127.0.0.1:0", peers.IDs()
		cfg.OpenStore = func(ctx context.Context, n *node.Node) (meta.Store, error) {
			return embeddedetcd.Start(ctx, embeddedetcd.Config{
				NodeID: id, Peers: peers, DataDir: n.DataDir, DataDirState: n.DataDirState, Logger: n.Logger,
				LeaseTTL: n.Settings.Broker().Cluster.SessionTimeout,
			})
		}
		starting.Go(func() (err error) {
			nodes[i], err = node.Start(ctx, cfg)
			return err
		})
	}
	must(t, starting.Wait())
	return connect(t, kgo.SeedBrokers(nodes[0].Addr()))
}
