package coordinator

import (
	"cmp"
	"errors"
	"slices"
	"sync"

	"github.com/twmb/franz-go/pkg/kerr"
)

// Durably calls f with a partition's machine, and then done with f's error. It calls done
// once the state that f saw is durable, and this node is known to have still been the leader.
func (s *Shards[M]) Durably(index int32, f func(M) error, done func(error)) {
	s.doThen(index, f, (*Shard).WhenDurable, done)
}

// Read is Durably for an answer that may show what is not yet durable, and so need
// not wait for the disk.
func (s *Shards[M]) Read(index int32, f func(M) error, done func(error)) {
	s.doThen(index, f, (*Shard).whenConfirmed, done)
}

func (s *Shards[M]) doThen(index int32, f func(M) error, when func(*Shard, func(error)), done func(error)) {
	shard, err := s.settled(index)
	if err == nil {
		err = shard.Do(func() {
			refusal := f(shard.machine.(M))
			when(shard, func(err error) { done(cmp.Or(err, refusal)) })
		})
	}
	if err != nil {
		done(err)
	}
}

// List returns what list finds, by Read, in each partition that this node leads.
func List[M Machine, T any](s *Shards[M], list func(M) []T) ([]T, error) {
	led := s.Led()
	found, errs := make([][]T, len(led)), make([]error, len(led))
	var reading sync.WaitGroup
	reading.Add(len(led))
	for i, index := range led {
		s.Read(index, func(m M) error { found[i] = list(m); return nil }, func(err error) {
			errs[i] = err
			reading.Done()
		})
	}
	reading.Wait()
	for i, err := range errs {
		if errors.Is(err, kerr.NotCoordinator) {
			found[i] = nil // the partition's new leader lists them
		} else if err != nil {
			return nil, err
		}
	}
	return slices.Concat(found...), nil
}

// A Size is how much a read would return. The caller asks for it first, so that it
// can wait for that much memory while it holds no lock.
type Size struct {
	Entries   int // groups, members, offsets, partitions and the like
	TextBytes int // of their names, metadata and assignments
}

// Add counts one more entry.
func (s *Size) Add(textBytes int) {
	s.Entries++
	s.TextBytes += textBytes
}

// SizeOfAll has measure add up what List would find in each partition that this node leads.
func (s *Shards[M]) SizeOfAll(measure func(M, *Size)) (size Size) {
	for _, index := range s.Led() {
		_ = s.DoAt(index, func(m M) { measure(m, &size) }) // List reports a refusal
	}
	return size
}
