package replica

import (
	"cmp"
	"fmt"
	"slices"
	"strconv"

	"github.com/pawlmq/pawl/internal/monitor/parked"
	"github.com/pawlmq/pawl/internal/settings"
	"github.com/pawlmq/pawl/internal/storage/commitlog"
	"github.com/pawlmq/pawl/purgatory"
)

// Log returns this node's replica, or nil if it has none in working order.
func (p *Partition) Log() *commitlog.Log {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.retired {
		return nil
	}
	return p.log
}

// HighWatermark returns the end of what this replica knows to be committed.
func (p *Partition) HighWatermark() commitlog.Position {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.highWatermark
}

// Settings returns the topic's settings.
func (p *Partition) Settings() *settings.Topic {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.settings
}

// FollowerLag returns by how many records each follower is behind, or nil unless
// this node leads. One that has not fetched yet counts from the high watermark.
func (p *Partition) FollowerLag() map[int32]int64 {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.tracker == nil {
		return nil
	}
	lags, end := map[int32]int64{}, p.log.End().Offset
	for _, f := range p.tracker.followers {
		lags[f.id] = p.tracker.lag(f, end)
	}
	return lags
}

func (t *tracker) lag(f follower, end int64) int64 {
	if f.end == unheard {
		return end - t.committed
	}
	return max(end-f.end, 0)
}

// LogUsage is the size of one partition on this node.
type LogUsage struct {
	Topic     string
	Partition int32
	SizeBytes int64
}

// Usage returns the size of each open log, and of the volume that holds them.
func (m *Manager) Usage() (logs []LogUsage, totalBytes, usableBytes int64, err error) {
	for _, p := range m.partitions() {
		if p.log != nil {
			logs = append(logs, LogUsage{p.Topic, p.Index, p.log.SizeBytes()})
		}
	}
	totalBytes, usableBytes, err = m.Space()
	return logs, totalBytes, usableBytes, err
}

// Parked returns how many requests wait, of each kind.
func (m *Manager) Parked() (produces, fetches, deletes int) {
	return m.produces.Stats().Waiting, m.fetches.Stats().Waiting, m.deletes.Stats().Waiting
}

// Waiting returns the purgatories, for whoever wants to see into them.
func (m *Manager) Waiting() []parked.Source {
	return []parked.Source{
		parked.From("produce", m.produces, func(w purgatory.Waiting[*Partition]) parked.Details {
			return describeShares("Produce", w.Operation.(*delayed[Write, *Write]).clientID, w.Keys, (*Partition).missingForProduce)
		}),
		parked.From("fetch", m.fetches, describeFetch),
		parked.From("delete_records", m.deletes, func(w purgatory.Waiting[*Partition]) parked.Details {
			return describeShares("DeleteRecords", w.Operation.(*delayed[Deletion, *Deletion]).clientID, w.Keys, (*Partition).missingForDeletion)
		}),
	}
}

func describeShares(kind, clientID string, partitions []*Partition, missing func(*Partition) string) parked.Details {
	d := parked.Details{Kind: kind, ClientID: clientID}
	for _, p := range partitions {
		d.Partitions = append(d.Partitions, parked.Partition{Topic: p.Topic, Index: p.Index})
		if d.Missing == "" {
			d.Missing = missing(p)
		}
	}
	d.Missing = cmp.Or(d.Missing, "this node's fsync")
	return d
}

func (p *Partition) missingForProduce() string {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.tracker == nil {
		return ""
	}
	var slowest int32
	most, end := int64(0), p.log.End().Offset
	for _, f := range p.tracker.followers {
		if lag := p.tracker.lag(f, end); lag > most && (f.proposed || p.tracker.inSync(f.id)) {
			slowest, most = f.id, lag
		}
	}
	switch most {
	case 0:
		return ""
	case 1:
		return fmt.Sprintf("replica %d is 1 record behind", slowest)
	}
	return fmt.Sprintf("replica %d is %s records behind", slowest, grouped(most))
}

func (p *Partition) missingForDeletion() string {
	if start := p.log.StartOffset(); p.followersStart(start) < start {
		return "a follower has yet to delete up to offset " + grouped(start)
	}
	if p.retainFrom() < p.HighWatermark().Offset {
		return "the schedule's next checkpoint"
	}
	return ""
}

func describeFetch(w purgatory.Waiting[*fetchKey]) parked.Details {
	f := w.Operation.(*delayedFetch)
	d := parked.Details{
		Kind: "Fetch", ClientID: f.req.ClientID,
		Missing: fmt.Sprintf("%s of %s bytes", grouped(f.availableBytes.Load()), grouped(int64(f.req.MinBytes))),
	}
	if f.req.Replica != NoReplica {
		d.Missing = fmt.Sprintf("new records for replica %d", f.req.Replica)
	}
	add := func(p *Partition) {
		if p != nil {
			d.Partitions = append(d.Partitions, parked.Partition{Topic: p.Topic, Index: p.Index})
		}
	}
	for _, key := range w.Keys {
		add(key.partition)
	}
	if s := f.session; s != nil {
		s.mu.Lock()
		for _, c := range s.cursors {
			add(c.partition)
		}
		s.mu.Unlock()
		slices.SortFunc(d.Partitions, func(a, b parked.Partition) int {
			return cmp.Or(cmp.Compare(a.Topic, b.Topic), cmp.Compare(a.Index, b.Index))
		})
	}
	return d
}

// grouped writes a number that is not negative with commas.
func grouped(n int64) string {
	if n < 1000 {
		return strconv.FormatInt(n, 10)
	}
	return fmt.Sprintf("%s,%03d", grouped(n/1000), n%1000)
}
