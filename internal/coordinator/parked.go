package coordinator

import (
	"github.com/pawlmq/pawl/internal/monitor/parked"
	"github.com/pawlmq/pawl/purgatory"
)

// Loads lists, under the given name, the requests that wait for a shard to load.
func (s *Shards[M]) Loads(name string) parked.Source {
	return parked.From(name, s.loads, func(w purgatory.Waiting[int32]) parked.Details {
		return parked.Details{
			Kind:       "CoordinatorLoad",
			Partitions: []parked.Partition{{Topic: s.topic, Index: w.Keys[0]}},
			Missing:    "the coordinator is still reading its log",
		}
	})
}

// IfLoaded is Do for monitoring: it neither waits for a load nor reports one.
func (s *Shards[M]) IfLoaded(key string, f func(M)) {
	if shard, _ := s.find(s.Index(key)); shard != nil {
		_ = shard.Do(func() { f(shard.machine.(M)) }) // an error says that it is not loaded
	}
}
