package coordinator

import (
	"context"
	"log/slog"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/twmb/franz-go/pkg/kerr"

	"github.com/pawlmq/pawl/internal/cluster/clock"
	"github.com/pawlmq/pawl/internal/cluster/meta"
	"github.com/pawlmq/pawl/internal/concurrency/iolock"
	"github.com/pawlmq/pawl/internal/protocol/errcode"
	"github.com/pawlmq/pawl/internal/replica"
	"github.com/pawlmq/pawl/internal/settings"
	"github.com/pawlmq/pawl/internal/storage/batch"
	"github.com/pawlmq/pawl/purgatory"
	"github.com/pawlmq/pawl/wheel"
)

const (
	// loadWait is how long into a Leadership requests wait for its shard to load. Clients
	// that are refused back off for longer than most loads take.
	loadWait = 5 * time.Second
	// maxLoaders bounds the read buffers in use at once.
	maxLoaders = 4

	firstLoadPause = 100 * time.Millisecond
	maxLoadPause   = 30 * time.Second
)

var (
	errLoading        = errcode.Errorf(kerr.CoordinatorLoadInProgress, "the coordinator is still reading its log")
	errNotCoordinator = errcode.Errorf(kerr.NotCoordinator, "this node is not the coordinator: ask FindCoordinator")
)

// Config holds the parts of a node that a coordinator uses.
type Config struct {
	Cluster  *meta.Cluster
	Replicas *replica.Manager
	Settings *settings.Set
	Clock    *clock.Clock
	Wheel    *wheel.Wheel
	Logger   *slog.Logger
}

// A Machine is the state kept in one partition. Each Leadership gets a new one.
type Machine interface {
	// Replay applies one batch of the log, whose bytes it must not keep. Of its
	// Shard it may call only Now.
	Replay(batch.Batch) error
	// Resume follows the last Replay. It and all later calls hold the shard's lock.
	Resume()
	// Unload is the last call, if Resume was called. It stops the machine's timers
	// and fails, with err, the requests that it holds.
	Unload(err error)
}

// Shards keeps a Machine for each partition of one topic that this node leads.
type Shards[M Machine] struct {
	cfg        Config
	topic      string
	newMachine func(*Shard) M

	confirmer *confirmer
	loads     *purgatory.Purgatory[int32] // requests that wait for a partition to load
	loaders   chan struct{}
	running   sync.WaitGroup

	mu      sync.RWMutex
	byIndex map[int32]*Shard // nil for a partition that is known not to be led here
	closed  bool
}

// Start follows the leadership of the topic's partitions. It is called before
// the node serves. A tombstone for barrierKey must change nothing in any Machine.
func Start[M Machine](cfg Config, topic string, barrierKey []byte, newMachine func(*Shard) M) *Shards[M] {
	s := &Shards[M]{
		cfg: cfg, topic: topic, newMachine: newMachine,
		loads: purgatory.New[int32](cfg.Wheel), loaders: make(chan struct{}, maxLoaders), byIndex: map[int32]*Shard{},
	}
	s.confirmer = newConfirmer(&s.cfg, barrierKey)
	cfg.Replicas.Coordinate(topic, s.changeLeadership)
	return s
}

// Close unloads every machine. It comes before the replicas' Close.
func (s *Shards[M]) Close() {
	s.mu.Lock()
	s.closed = true
	s.mu.Unlock()
	for _, shard := range s.all() {
		shard.unload(errNotCoordinator)
	}
	s.running.Wait()
	s.confirmer.worker.Close()
	s.loads.Close()
}

func (s *Shards[M]) changeLeadership(index int32, leadership *replica.Leadership) {
	s.mu.Lock()
	old := s.byIndex[index]
	s.byIndex[index] = nil
	if leadership != nil && !s.closed {
		ctx, cancel := context.WithCancel(context.Background())
		shard := &Shard{
			Leadership: leadership, cfg: &s.cfg, confirmer: s.confirmer, began: time.Now(), stopLoading: cancel,
			lock: iolock.New(), refusal: errLoading,
		}
		s.byIndex[index] = shard
		s.running.Go(func() { s.load(ctx, shard) })
	}
	s.mu.Unlock()
	if old != nil {
		old.unload(errNotCoordinator)
	}
	s.loads.Notify(index)
}

// load keeps trying until the Leadership is over, since no other node will take its place.
func (s *Shards[M]) load(ctx context.Context, shard *Shard) {
	for pause := firstLoadPause; ; pause = min(2*pause, maxLoadPause) {
		machine := s.newMachine(shard)
		s.loaders <- struct{}{}
		err := shard.Leadership.Replay(ctx, machine.Replay)
		<-s.loaders
		if err == nil {
			shard.resume(machine)
		} else if now := shard.Leadership.Leadership(); ctx.Err() == nil && now != nil && now.Epoch == shard.Leadership.Epoch {
			s.cfg.Logger.Error("a coordinator cannot load, and will try again", "partition", shard.Leadership.String(), "cause", err)
			shard.refuse(errcode.Errorf(kerr.CoordinatorNotAvailable, "the coordinator cannot load: %w", err))
		}
		s.loads.Notify(shard.Leadership.Index)
		if err == nil {
			return
		}
		paused, cancel := s.cfg.Wheel.WithTimeout(ctx, pause)
		<-paused.Done()
		cancel()
		if ctx.Err() != nil {
			return
		}
	}
}

func (s *Shards[M]) all() []*Shard {
	s.mu.RLock()
	defer s.mu.RUnlock()
	return slices.DeleteFunc(slices.Collect(maps.Values(s.byIndex)), func(shard *Shard) bool { return shard == nil })
}

// Index returns the partition that owns key, or -1 while there is no topic.
func (s *Shards[M]) Index(key string) int32 {
	topic := s.cfg.Cluster.Topic(s.topic)
	if topic == nil {
		return -1
	}
	return PartitionOf(key, len(topic.Partitions))
}

// Led returns the partitions that this node leads, loaded or not, in order.
func (s *Shards[M]) Led() (indexes []int32) {
	for _, shard := range s.all() {
		indexes = append(indexes, shard.Leadership.Index)
	}
	slices.Sort(indexes)
	return indexes
}

// find returns a partition's shard, if any, and whether waiting would change nothing.
func (s *Shards[M]) find(index int32) (shard *Shard, settled bool) {
	s.mu.RLock()
	shard, known := s.byIndex[index]
	s.mu.RUnlock()
	if shard != nil {
		return shard, shard.settled.Load()
	}
	// Clients can learn of a new topic a moment before its Leaderships begin.
	topic := s.cfg.Cluster.Topic(s.topic)
	return nil, known || topic == nil || index < 0 || int(index) >= len(topic.Partitions)
}

// Do is DoAt for the partition that owns key.
func (s *Shards[M]) Do(key string, f func(M)) error { return s.DoAt(s.Index(key), f) }

// DoAt calls f, as Shard.Do does, with a partition's machine. It blocks for a
// while if that is loading. An error is for the client, and means that f was
// not called.
func (s *Shards[M]) DoAt(index int32, f func(M)) error {
	shard, err := s.settled(index)
	if err != nil {
		return err
	}
	return shard.Do(func() { f(shard.machine.(M)) })
}

// settled returns a partition's shard, after waiting a while for it to load.
func (s *Shards[M]) settled(index int32) (*Shard, error) {
	shard, settled := s.find(index)
	if !settled {
		timeout := loadWait
		if shard != nil {
			timeout -= time.Since(shard.began)
		}
		ready := func() bool { _, settled := s.find(index); return settled }
		_ = s.loads.Wait(context.Background(), timeout, ready, index) // after a timeout, the shard refuses
		shard, _ = s.find(index)
	}
	if shard == nil {
		return nil, errNotCoordinator
	}
	return shard, nil
}

// EachLoaded calls f, as Shard.Do does, with each machine that has resumed.
func (s *Shards[M]) EachLoaded(f func(M)) {
	for _, shard := range s.all() {
		_ = shard.Do(func() { f(shard.machine.(M)) }) // an error says that it is not loaded
	}
}

// InKeyOrder returns a map's values in the order of their keys, so that a Machine
// does the same on every run.
func InKeyOrder[V any](byKey map[string]V) []V {
	values := make([]V, 0, len(byKey))
	for _, key := range slices.Sorted(maps.Keys(byKey)) {
		values = append(values, byKey[key])
	}
	return values
}
