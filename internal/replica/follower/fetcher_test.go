package follower_test

import (
	"context"
	"errors"
	"log/slog"
	"slices"
	"testing"
	"testing/synctest"

	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/pawlmq/pawl/internal/cluster/meta"
	"github.com/pawlmq/pawl/internal/replica/follower"
	"github.com/pawlmq/pawl/internal/replica/partition"
	"github.com/pawlmq/pawl/internal/settings"
	"github.com/pawlmq/pawl/internal/storage/batch"
	"github.com/pawlmq/pawl/internal/storage/commitlog"
	"github.com/pawlmq/pawl/internal/storage/groupcommit"
	"github.com/pawlmq/pawl/internal/storage/vfs"
	"github.com/pawlmq/pawl/internal/testkit/nodetest"
	"github.com/pawlmq/pawl/wheel"
)

// otherCluster is a Source in a cluster that the copy is no part of, so it fetches as a consumer.
type otherCluster struct {
	t    *testing.T
	node *nodetest.Node
}

func (s otherCluster) Dial(context.Context, func()) (follower.Conn, error) {
	return conn{s.node.Connect()}, nil
}
func (otherCluster) FetchAs() kmsg.FetchRequestReplicaState {
	return kmsg.NewFetchRequestReplicaState()
}
func (otherCluster) ChecksRemovals() bool               { return false }
func (otherCluster) Gone() bool                         { return false }
func (s otherCluster) SetSilent(bool)                   { s.t.Error("the source was found silent") }
func (s otherCluster) Warn(message string, args ...any) { s.t.Error(message, args) }

func (s otherCluster) Do(_ context.Context, req kmsg.Request) (kmsg.Response, error) {
	return s.node.Connect().Do(req), nil
}

type conn struct{ client *nodetest.Client }

func (c conn) Receive(kmsg.Request) (kmsg.Response, error) { return c.client.TryReceive() }
func (conn) Nudge()                                        {}
func (c conn) Close()                                      { _ = c.client.Conn.Close() }

func (c conn) Send(req kmsg.Request) error {
	c.client.Send(req)
	return nil
}

// plainWriter writes to a log that belongs to no partition.
type plainWriter struct{ log *commitlog.Log }

func (w plainWriter) Append(batches []byte) error { return w.log.AppendReplicated(batches, 0) }
func (plainWriter) Fsyncs() bool                  { return true }
func (plainWriter) Synced(err error) error        { return err }
func (plainWriter) Truncate(int64) error          { return errors.ErrUnsupported }
func (plainWriter) Reset(follower.Reset) error    { return errors.ErrUnsupported }

func (plainWriter) View() partition.View {
	return partition.View{Record: new(meta.Partition), Settings: new(settings.Topic)}
}

func (w plainWriter) CopyOffsets(highWatermark, _ int64) error {
	w.log.SetHighWatermark(highWatermark)
	return nil
}

type unwatched struct{}

func (unwatched) End() {}

func TestAFetcherCopiesFromABrokerOfAnotherCluster(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		n := nodetest.Start(t)
		n.CreateTopic("t", 1)
		n.Produce("t", 0, "a")
		store, err := commitlog.OpenStore(vfs.NewMemory(), "/copy", commitlog.Options{MaxOpenFiles: 100, Logger: slog.Default()})
		if err != nil {
			t.Fatal(err)
		}
		defer func() { _ = store.Close() }()
		log, err := store.Open("t-0", commitlog.Config{SegmentBytes: 1 << 20, SegmentIndexBytes: 1 << 20, AlwaysSync: true})
		if err != nil {
			t.Fatal(err)
		}
		w := wheel.New()
		defer w.Close()
		f := follower.NewFetcher(t.Context(), follower.Config{
			Source: otherCluster{t, n}, Settings: n.Settings, Wheel: w,
			Commits: groupcommit.New(groupcommit.Config{Watch: func() groupcommit.Operation { return unwatched{} }}),
		})
		go f.Run()
		f.Add(follower.Assignment{
			Replica: &follower.Replica{Ref: partition.Ref{Topic: "t", TopicID: n.Cluster.Topic("t").ID}, Log: log},
			Writer:  plainWriter{log}, Epoch: n.Cluster.Topic("t").Partitions[0].LeaderEpoch,
		})
		synctest.Wait()
		n.Produce("t", 0, "b") // while its fetch is parked
		synctest.Wait()
		f.Stop()
		synctest.Wait()

		var copied batch.Batch
		for offset := int64(0); offset < log.Synced().Offset; {
			span, _ := log.Read(offset, log.Synced(), 1<<20, true)
			copied, _ = span.AppendTo(copied)
			offset = span.NextOffset
			span.Release()
		}
		if got := n.Values(copied); !slices.Equal(got, []string{"a", "b"}) || log.HighWatermark() != 2 {
			t.Errorf("the copy has %q on disk, and the high watermark %d", got, log.HighWatermark())
		}
	})
}
