package commitlog

import (
	"errors"
	"sync"
	"sync/atomic"

	"github.com/twmb/franz-go/pkg/kerr"

	"github.com/pawlmq/pawl/internal/protocol/errcode"
	"github.com/pawlmq/pawl/internal/storage/commitlog/producer"
)

const (
	// producerGraceMs is how long after its last write a producer is kept even at a limit. It is well
	// above the two minutes for which Kafka's clients retry by default.
	producerGraceMs = 15 * 60 * 1000
	// makeRoomIntervalMs spaces the searches for idle producers, which visit every log.
	makeRoomIntervalMs = 10_000
)

// ErrManyProducers is matched by the refusal of a new producer at a limit.
var ErrManyProducers = errors.New("there is no room for another idempotent producer")

// A producerLimit bounds the producer state of each log, and of all a store's logs together.
type producerLimit struct {
	options  *Options
	openLogs func() []*Log
	total    atomic.Int64 // a producer counts once for each log that knows it

	searching sync.Mutex // guards the rest
	// When the last search for idle producers was, and how many producers it left.
	searchedAt, left int64
}

func (p *producerLimit) storeIsFull() bool { return p.total.Load() >= p.options.MaxProducers }

// admit refuses a client that would add a producer past a limit. Every client retries that error
// under the same epoch.
func (p *producerLimit) admit(producers *producer.State, id int64) error {
	logIsFull := producers.Len() >= producer.MaxPerLog
	if !producer.Tracked(id) || !logIsFull && !p.storeIsFull() {
		return nil
	} else if _, known := producers.Get(id); known {
		return nil
	}
	where, limit, remedy := "this node", p.options.MaxProducers, ", or raise producer.id.max.count"
	if logIsFull {
		where, limit, remedy = "this partition", producer.MaxPerLog, ""
	}
	return errcode.Errorf(kerr.NotEnoughReplicas,
		"%w: %s has had %d in the last %d minutes; reuse producers rather than make new ones%s",
		ErrManyProducers, where, limit, producerGraceMs/60_000, remedy)
}

// makeRoom forgets the producers that are past their grace, if the store or the log that is about to
// be appended to has reached its limit. The caller holds no log's mu.
func (p *producerLimit) makeRoom(appending *logState, now int64) {
	if !p.storeIsFull() && appending.ProducerCount() < producer.MaxPerLog || !p.searching.TryLock() {
		return
	}
	defer p.searching.Unlock()
	limit, since := p.options.MaxProducers, now-p.searchedAt
	if 0 <= since && since < makeRoomIntervalMs && p.total.Load() <= max(p.left, limit)+limit/10 {
		return
	}
	logs, full := p.openLogs(), p.storeIsFull()
	expireInAll := func(expire func(*producer.State) (changed bool)) {
		for _, l := range logs {
			l.mu.Lock()
			if l.writable() == nil && expire(&l.producers) {
				l.changed()
			}
			l.mu.Unlock()
		}
	}
	expireInAll(func(ps *producer.State) bool {
		return (full || ps.Len() >= producer.MaxPerLog) && ps.Expire(now, producerGraceMs, p.options.Age)
	})
	// A follower cannot refuse, and when it copies old records it takes all their producers for recent
	// writers. Only the records' own timestamps say otherwise.
	if p.total.Load() > limit+limit/4 {
		expireInAll(func(ps *producer.State) bool { return ps.ExpireByTimestamp(now, producerGraceMs) })
	}
	p.searchedAt, p.left = now, p.total.Load()
}
