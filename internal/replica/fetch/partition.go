package fetch

import (
	"sync"
	"sync/atomic"

	"github.com/pawlmq/pawl/internal/replica/partition"
	"github.com/pawlmq/pawl/internal/storage/batch"
	"github.com/pawlmq/pawl/internal/storage/commitlog"
)

// A Host is the partition that fetches read from.
type Host interface {
	View() partition.View
	// FollowerFetched is called with no lock held.
	FollowerFetched(partition.Progress)
	// ReportStorageError logs err if it is the disk's.
	ReportStorageError(message string, err error)
}

// A Partition is the fetch side of one partition.
type Partition struct {
	partition.Ref
	// Log is set before the first fetch, unless this node has no replica that it could open.
	Log *commitlog.Log

	server   *Server
	host     Host
	catchUps catchUps

	mu sync.Mutex
	// Consumers wait for the high watermark and followers for the log's end, so neither is
	// woken for the other.
	consumers, followers waitList
}

// A waitList is the fetches of one kind that wait on a partition.
type waitList struct {
	key       waitKey
	changes   atomic.Uint64        // counts whatever such a fetch might have to report
	listeners map[*cursor]struct{} // guarded by Partition.mu
}

// NewPartition returns the fetch side of host.
func (s *Server) NewPartition(ref partition.Ref, host Host) *Partition {
	p := &Partition{Ref: ref, server: s, host: host}
	p.consumers.key.partition, p.followers.key.partition = p, p
	return p
}

// Flag carries out FlagConsumers and FlagFollowers: it marks the partition as changed in their
// fetch sessions, but wakes no fetch. The Host may hold its lock.
func (p *Partition) Flag(effects partition.Effects) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if effects.Has(partition.FlagConsumers) {
		p.consumers.flag()
	}
	if effects.Has(partition.FlagFollowers) {
		p.followers.flag()
	}
}

// flag has each session report the change in its next answer, without hastening that answer.
func (l *waitList) flag() {
	l.changes.Add(1)
	for c := range l.listeners {
		c.inbox.post(c)
	}
}

// Wake carries out WakeConsumers and WakeFollowers. No lock may be held.
func (p *Partition) Wake(effects partition.Effects) {
	if effects.Has(partition.WakeConsumers) {
		p.wake(&p.consumers)
	}
	if effects.Has(partition.WakeFollowers) {
		p.wake(&p.followers)
	}
}

func (p *Partition) wake(l *waitList) {
	woken := make([]*waitKey, 0, 4)
	p.mu.Lock()
	l.changes.Add(1)
	for c := range l.listeners {
		woken = append(woken, &c.inbox.key)
		c.inbox.post(c)
	}
	clear(l.listeners)
	p.mu.Unlock()

	p.server.parked.Notify(&l.key)
	for _, key := range woken {
		p.server.parked.Notify(key)
	}
}

// VisibleEnd returns how far a consumer may read.
func (p *Partition) VisibleEnd(highWatermark commitlog.Position, committedOnly bool) commitlog.Position {
	if committedOnly {
		return p.Log.Stable(highWatermark)
	}
	return highWatermark
}

// SkipGap moves an epoch's end over the gap that compaction may have left there. A log that
// copied the gap counts the next epoch from the gap's start, which is the safe side for a
// follower. A consumer inside the gap would take that for a truncation.
func (p *Partition) SkipGap(epochEnd int64) int64 {
	if !p.host.View().Settings.Compact {
		return epochEnd
	}
	data, _, _ := ReadBytes(nil, p.Log, epochEnd, p.Log.End(), 0, true) // what cannot be read does not parse
	next, _, err := batch.Next(data)
	if err != nil {
		return epochEnd
	}
	return max(epochEnd, next.BaseOffset())
}
