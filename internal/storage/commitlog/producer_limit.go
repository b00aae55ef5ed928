package commitlog

import (
	"errors"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/twmb/franz-go/pkg/kerr"

	"github.com/pawlmq/pawl/internal/protocol/errcode"
	"github.com/pawlmq/pawl/internal/storage/batch"
)

const (
	// maxProducers is the most that a leader admits to one log.
	maxProducers = 100_000
	// producerGraceMs is how long after its last write a producer is kept even at a limit.
	// It is well above the two minutes for which Kafka's clients retry by default.
	producerGraceMs = 15 * 60 * 1000
	// makeRoomIntervalMs spaces the searches for idle producers, which visit every log.
	makeRoomIntervalMs = 10_000
)

// A producerCensus counts the producers of all a store's logs, once for each log.
type producerCensus struct {
	total atomic.Int64

	searching sync.Mutex // guards the rest
	// When the last search for idle producers was, and how many producers it left.
	searchedAt, left int64
}

// recount keeps the store's total in step with this log. The caller holds mu.
func (l *Log) recount() {
	count := len(l.producers.byID)
	if l.closed {
		count = 0
	}
	if count != l.countedProducers {
		l.store.census.total.Add(int64(count - l.countedProducers))
		l.countedProducers = count
	}
}

func (s *Store) hasMaxProducers() bool { return s.census.total.Load() >= s.options.MaxProducers }

// admitProducer refuses a client's batch that would add a producer past a limit. The error
// is one that every client retries under the same epoch. The caller holds mu.
func (l *Log) admitProducer(b batch.Batch, origin Origin) error {
	if !hasState(b.ProducerID()) || origin != FromClient && origin != FromClientV2 || l.producers.byID[b.ProducerID()] != nil {
		return nil
	}
	const advice = "%w: %s has had %d in the last %d minutes; reuse producers rather than make new ones%s"
	const minutes = producerGraceMs / 60_000
	switch {
	case len(l.producers.byID) >= maxProducers:
		return errcode.Errorf(kerr.NotEnoughReplicas, advice, ErrManyProducers, "this partition", maxProducers, minutes, "")
	case l.store.hasMaxProducers():
		return errcode.Errorf(kerr.NotEnoughReplicas, advice, ErrManyProducers, "this node", l.store.options.MaxProducers, minutes,
			", or raise producer.id.max.count")
	}
	return nil
}

// ErrManyProducers is matched by the refusal of a new producer at a limit.
var ErrManyProducers = errors.New("there is no room for another idempotent producer")

// makeRoom forgets the producers that are past their grace, if a limit has been reached.
// The caller holds no log's mu.
func (l *Log) makeRoom(now int64) {
	s, c := l.store, &l.store.census
	if !s.hasMaxProducers() && l.ProducerCount() < maxProducers || !c.searching.TryLock() {
		return
	}
	defer c.searching.Unlock()
	limit := s.options.MaxProducers
	if since := now - c.searchedAt; 0 <= since && since < makeRoomIntervalMs && c.total.Load() <= max(c.left, limit)+limit/10 {
		return
	}
	logs, full := s.openLogs(), s.hasMaxProducers()
	for _, other := range logs {
		other.forgetIdle(func(ps *producers) bool {
			return (full || len(ps.byID) >= maxProducers) && ps.expire(now, producerGraceMs, s.options.Age)
		})
	}
	// A follower cannot refuse, and one that copies old records takes all their producers
	// for recent writers. Only the records' own timestamps say otherwise.
	if c.total.Load() > limit+limit/4 {
		for _, other := range logs {
			other.forgetIdle(func(ps *producers) bool {
				return ps.forget(func(p *producer) bool { return p.lastTimestamp >= 0 && now-p.lastTimestamp >= producerGraceMs })
			})
		}
	}
	c.searchedAt, c.left = now, c.total.Load()
}

func (l *Log) forgetIdle(forget func(*producers) (changed bool)) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.writable() == nil && forget(&l.producers) {
		l.changed()
	}
}

func (s *Store) openLogs() (logs []*Log) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, open := range s.logs {
		if !open.busy && open.log != nil {
			logs = append(logs, open.log)
		}
	}
	return logs
}

// forget drops the chosen producers, but none with an open transaction.
func (ps *producers) forget(chosen func(*producer) bool) (changed bool) {
	for id, p := range ps.byID {
		if p.txnStart == unknown && chosen(p) {
			ps.remove(id)
			changed = true
		}
	}
	return changed
}

// forgetSurplus bounds a log that is copied or recovered, and so cannot refuse. It keeps the
// last maxProducers to write, among whom are all that the leader must still know.
func (ps *producers) forgetSurplus() {
	const slack = maxProducers / 10
	if n := len(ps.byID); n <= maxProducers || n%slack != 0 {
		return
	}
	ends := make([]int64, 0, len(ps.byID))
	for _, p := range ps.byID {
		ends = append(ends, p.wroteTo)
	}
	slices.Sort(ends)
	oldestKept := ends[len(ends)-maxProducers]
	ps.forget(func(p *producer) bool { return p.wroteTo < oldestKept })
}
