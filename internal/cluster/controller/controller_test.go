package controller

import (
	"context"
	"encoding/base64"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"

	"github.com/twmb/franz-go/pkg/kerr"

	"github.com/pawlmq/pawl/internal/cluster/meta"
	"github.com/pawlmq/pawl/internal/protocol/errcode"
	"github.com/pawlmq/pawl/internal/settings"
	"github.com/pawlmq/pawl/internal/storage/vfs"
	"github.com/pawlmq/pawl/wheel"
)

func must(t *testing.T, errs ...error) {
	t.Helper()
	if err := errors.Join(errs...); err != nil {
		t.Fatal(err)
	}
}

// start returns node 1's controller over the journal in files, after nodes join.
func start(t *testing.T, files *vfs.Memory, static map[string]string, nodes ...int32) *Controller {
	t.Helper()
	store, err := meta.OpenFile(files, "/meta")
	must(t, err)
	t.Cleanup(func() { must(t, store.Close()) })
	cluster, err := meta.Follow(store)
	must(t, err)
	set, err := settings.New(static)
	must(t, err)
	timers := wheel.New()
	t.Cleanup(timers.Close)
	c := New(Config{Cluster: cluster, Settings: set, Wheel: timers, Logger: slog.New(slog.DiscardHandler)})
	for _, id := range nodes {
		must(t, c.Join(t.Context(), Joiner{Node: meta.Node{ID: id, Host: "localhost", Port: 9092}}))
	}
	return c
}

func wantCode(t *testing.T, err error, code *kerr.Error) {
	t.Helper()
	if errcode.Of(err) != code.Code {
		t.Errorf("got %v, want %s", err, code.Message)
	}
}

func create(t *testing.T, c *Controller, name string, partitions int32) error {
	return c.CreateTopics(t.Context(), []NewTopic{{Name: name, Partitions: partitions, Replicas: -1}}, false)[0].Err
}

func shape(partitions int32) settings.InternalTopic {
	return settings.InternalTopic{Partitions: partitions, Replicas: 3}
}

func TestARestartedNodeLeadsUnderNewEpochsInTheSameCluster(t *testing.T) {
	files := vfs.NewMemory()
	first := start(t, files, nil, 1, 2)
	must(t, create(t, first, "t", 2))
	if raw, err := base64.RawURLEncoding.DecodeString(first.cluster.ID()); err != nil || len(raw) != 16 {
		t.Errorf("the cluster's id is %q", first.cluster.ID())
	}
	second := start(t, files.PowerCut(1), nil, 1)
	if second.cluster.ID() != first.cluster.ID() {
		t.Error("the cluster's id changed")
	}
	for i, p := range second.cluster.Topic("t").Partitions {
		if want := map[int32]int32{1: 1, 2: 0}[p.Leader]; p.LeaderEpoch != want || p.Leader != int32(i+1) {
			t.Errorf("partition %d: %+v, want epoch %d", i, p, want)
		}
	}
}

func TestProducerIDsNeverRepeat(t *testing.T) {
	var mu sync.Mutex
	seen := map[int64]bool{}
	files := vfs.NewMemory()
	for seed := range uint64(3) {
		c := start(t, files, nil, 1)
		var wg sync.WaitGroup
		for range 4 {
			wg.Go(func() {
				for range producerIDBlock / 3 {
					id, err := c.NextProducerID(t.Context())
					mu.Lock()
					if err != nil || id < 0 || seen[id] {
						t.Errorf("got %d, %v", id, err)
					}
					seen[id] = true
					mu.Unlock()
				}
			})
		}
		wg.Wait()
		files = files.PowerCut(seed)
	}
}

func TestTopicsAndNewPartitionsTakeTurnsOnTheNodes(t *testing.T) {
	c := start(t, vfs.NewMemory(), nil, 1, 2, 3, 4)
	must(t, c.AutoCreate(t.Context(), []string{"a", "b"})...)
	must(t, create(t, c, "c", 1), c.CreatePartitions(t.Context(), []Growth{{Name: "b", Total: 4}}, false)[0].Err)
	var leaders []int32
	for _, topic := range c.cluster.Topics() {
		for _, p := range topic.Partitions {
			leaders = append(leaders, p.Leader)
			if len(p.Replicas) != 3 {
				t.Errorf("%s has the replicas %v, want three", topic.Name, p.Replicas)
			}
		}
	}
	if want := []int32{1, 2, 3, 4, 1, 3}; !slices.Equal(leaders, want) {
		t.Errorf("the leaders are %v, want %v", leaders, want)
	}
	uneven := NewTopic{Name: "d", Partitions: -1, Replicas: -1, Assignments: []Assignment{{0, []int32{1, 2}}, {1, []int32{3}}}}
	wantCode(t, c.CreateTopics(t.Context(), []NewTopic{uneven}, false)[0].Err, kerr.InvalidReplicaAssignment)
}

func TestAutoCreateIsOneCommitAndAnswersEachName(t *testing.T) {
	c := start(t, vfs.NewMemory(), map[string]string{"num.partitions": "4000"}, 1)
	must(t, create(t, c, "old", 1))
	commits := -1 // Listen begins with a call of its own
	c.cluster.Listen(func(meta.Delta) { commits++ })
	errs := c.AutoCreate(t.Context(), []string{"a", "old", "a", "b", "a b", meta.OffsetsTopic, "no-room"})
	must(t, errs[:4]...)
	wantCode(t, errs[4], kerr.InvalidTopicException)
	wantCode(t, errs[5], kerr.UnknownTopicOrPartition)
	wantCode(t, errs[6], kerr.UnknownTopicOrPartition)
	if got := c.cluster.PartitionCount(); commits != 1 || got != 8001 {
		t.Errorf("%d partitions after %d commits", got, commits)
	}
	must(t, c.AutoCreate(t.Context(), []string{"a", "b", "no-room"})...)
}

func TestRacingAutoCreatesAllSucceed(t *testing.T) {
	c := start(t, vfs.NewMemory(), nil, 1)
	errs := make([]error, 16)
	var wg sync.WaitGroup
	for i := range errs {
		wg.Go(func() { errs[i] = c.AutoCreate(t.Context(), []string{"t"})[0] })
	}
	wg.Wait()
	must(t, errs...)
}

func TestAlikeNamesCollideUntilOneIsDeleted(t *testing.T) {
	files := vfs.NewMemory()
	must(t, create(t, start(t, files, nil, 1), "a.b_c", 1))
	c := start(t, files.Kill(), nil, 1)
	wantCode(t, create(t, c, "a_b.c", 1), kerr.InvalidTopicException)
	wantCode(t, create(t, c, "a.b_c", 1), kerr.TopicAlreadyExists)
	must(t, c.DeleteTopics(t.Context(), []TopicRef{{Name: "a.b_c", HasName: true}})[0].Err, create(t, c, "a_b.c", 1))
}

func TestAFullClusterRefusesClientsButNotCoordinators(t *testing.T) {
	c := start(t, vfs.NewMemory(), nil, 1)
	for i := range 9 {
		must(t, create(t, c, fmt.Sprint(i), maxNewPartitions))
	}
	must(t, create(t, c, "__consumer.offsets", maxNewPartitions-1))
	must(t, create(t, c, "last", 1))
	wantCode(t, create(t, c, "over", 1), kerr.PolicyViolation)
	wantCode(t, c.CreatePartitions(t.Context(), []Growth{{Name: "last", Total: 2}}, false)[0].Err, kerr.PolicyViolation)

	compact := map[string]string{"cleanup.policy": "compact"}
	must(t, c.CreateInternal(t.Context(), meta.OffsetsTopic, shape(5), compact),
		c.CreateInternal(t.Context(), meta.OffsetsTopic, shape(9), nil))
	if topic := c.cluster.Topic(meta.OffsetsTopic); len(topic.Partitions) != 5 || !c.settings.Topic(topic.Settings).Compact {
		t.Errorf("got %+v", topic)
	}
}

func TestClientsCannotMakeGrowOrDeleteACoordinatorsTopic(t *testing.T) {
	c, name := start(t, vfs.NewMemory(), nil, 1), meta.TransactionsTopic
	wantCode(t, create(t, c, name, 1), kerr.InvalidRequest)
	must(t, c.CreateInternal(t.Context(), name, shape(1), nil))
	wantCode(t, c.CreatePartitions(t.Context(), []Growth{{Name: name, Total: 2}}, false)[0].Err, kerr.InvalidRequest)
	wantCode(t, c.DeleteTopics(t.Context(), []TopicRef{{ID: c.cluster.Topic(name).ID}})[0].Err, kerr.InvalidRequest)
}

func TestAFailedCommitFailsOnlyWhatWouldHavePassed(t *testing.T) {
	files := vfs.NewMemory()
	c := start(t, files, nil, 1)
	files.SetCapacity(1)
	// The journal keeps room in reserve, so use that up.
	for bytes := 1 << 20; bytes > 0; {
		if c.cluster.Update(t.Context(), func(edit *meta.Edit) error {
			edit.SetCluster(strings.Repeat("x", bytes), meta.InitialLevel)
			return nil
		}) != nil {
			bytes /= 2
		}
	}
	outcomes := c.CreateTopics(t.Context(), []NewTopic{{Name: "t", Partitions: 1, Replicas: 1}, {Name: "?"}}, false)
	wantCode(t, outcomes[0].Err, kerr.KafkaStorageError)
	wantCode(t, outcomes[1].Err, kerr.InvalidTopicException)
	if !errors.Is(outcomes[0].Err, syscall.ENOSPC) || outcomes[0].Topic != nil || c.cluster.Topic("t") != nil {
		t.Errorf("got %+v", outcomes[0])
	}
	_, err := c.NextProducerID(t.Context())
	wantCode(t, err, kerr.KafkaStorageError)

	files.SetCapacity(1 << 30)
	_, err = c.NextProducerID(t.Context())
	must(t, err, create(t, c, "t", 1))
}

func TestARequestThatGivesUpWaitingTimesOut(t *testing.T) {
	c := start(t, vfs.NewMemory(), nil, 1)
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	must(t, c.cluster.Update(t.Context(), func(*meta.Edit) error {
		wantCode(t, c.AutoCreate(ctx, []string{"t"})[0], kerr.RequestTimedOut)
		return nil
	}))
}

func TestQuotasAreLimitedInNumber(t *testing.T) {
	c := start(t, vfs.NewMemory(), nil, 1)
	alter := func(id int, change QuotaChange) QuotaAlteration {
		change.Key = "producer_byte_rate"
		return QuotaAlteration{meta.Entity{"client-id": new(fmt.Sprint(id))}, []QuotaChange{change}}
	}
	var all []QuotaAlteration
	for id := range maxQuotas {
		all = append(all, alter(id, QuotaChange{Value: 1}))
	}
	must(t, c.AlterQuotas(t.Context(), all, false)[maxQuotas-1].Err)
	outcomes := c.AlterQuotas(t.Context(), []QuotaAlteration{
		alter(-1, QuotaChange{Value: 1}), alter(0, QuotaChange{Value: 2}),
		alter(1, QuotaChange{Remove: true}), alter(-2, QuotaChange{Value: 1}),
	}, false)
	wantCode(t, outcomes[0].Err, kerr.PolicyViolation)
	must(t, outcomes[1].Err, outcomes[2].Err, outcomes[3].Err)
	if got := len(c.cluster.Quotas()); got != maxQuotas {
		t.Errorf("%d quotas", got)
	}
}
