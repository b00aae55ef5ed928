package workload

import (
	"sync"
	"sync/atomic"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/pawlmq/pawl/internal/testkit/history"
)

// A recorder keeps the history, and how far each consumer has read.
type recorder struct {
	mu      sync.Mutex
	history history.History
	reached map[place]int64 // the offset after the furthest read
	// awaited has, for some values, the consumers that have read them.
	awaited map[string]map[string]bool

	acknowledged atomic.Int64
}

type place struct {
	consumer  history.Consumer
	partition history.Partition
}

func (r *recorder) init() {
	r.history.Trimmed, r.reached, r.awaited = map[history.Partition]int64{}, map[place]int64{}, map[string]map[string]bool{}
}

// record calls use with the history locked. While the load runs, it is the only safe way to reach the history
// or anything that the history points to.
func (r *recorder) record(use func(*history.History)) {
	r.mu.Lock()
	defer r.mu.Unlock()
	use(&r.history)
}

func (r *recorder) end(call *history.Call, err error) {
	r.record(func(*history.History) { call.End, call.Acked = time.Now(), err == nil })
}

func (r *recorder) noteReads(consumer history.Consumer, records []*kgo.Record) {
	r.record(func(h *history.History) {
		for _, record := range records {
			read := history.Read{
				Consumer: consumer, Partition: history.Partition{Topic: record.Topic, Index: record.Partition},
				Offset: record.Offset, Value: string(record.Value), Timestamp: record.Timestamp, At: time.Now(),
			}
			h.Reads = append(h.Reads, read)
			at := place{consumer, read.Partition}
			r.reached[at] = max(r.reached[at], read.Offset+1)
			if readers := r.awaited[read.Value]; readers != nil {
				readers[consumer.Name] = true
			}
		}
	})
}

// Acknowledged returns how many records have been acknowledged so far.
func (l *Load) Acknowledged() int { return int(l.acknowledged.Load()) }
