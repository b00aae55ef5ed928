package coordinator

import (
	"cmp"
	"errors"
	"slices"
	"sync"

	"github.com/twmb/franz-go/pkg/kerr"
)

// Durably calls f with a partition's machine, and then done with f's error once all
// that f could see is durable, and is known not to have been out of date.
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
