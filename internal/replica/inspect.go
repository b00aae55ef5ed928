package replica

import (
	"cmp"
	"fmt"

	"github.com/pawlmq/pawl/internal/monitor/parked"
	"github.com/pawlmq/pawl/internal/replica/partition"
	"github.com/pawlmq/pawl/internal/storage/commitlog"
	"github.com/pawlmq/pawl/purgatory"
)

// FollowerLag returns by how many records each follower is behind. It is empty unless this node leads.
func (p *Partition) FollowerLag() map[int32]int64 {
	lags := map[int32]int64{}
	for _, f := range p.followers() {
		lags[f.ID] = f.Lag
	}
	return lags
}

// DiskHung reports whether the disk has stopped answering.
func (m *Manager) DiskHung() bool {
	select {
	case <-m.disk.Hung():
		return true
	default:
		return false
	}
}

// Integrity is what a node knows of damage to its logs, since its start.
type Integrity struct {
	commitlog.Health
	DamagedReplicas, ScrubPasses int64
}

// Integrity returns the figures as they are now.
func (m *Manager) Integrity() Integrity {
	return Integrity{m.Logs.Health(), m.upkeep.healer.DamagedReplicas(), m.upkeep.scrubber.Passes()}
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
	return m.produces.Stats().Waiting, m.Fetches.ParkedCount(), m.deletes.Stats().Waiting
}

// Waiting describes the parked requests of each kind.
func (m *Manager) Waiting() []parked.Source {
	return []parked.Source{
		parked.From("produce", m.produces, func(w purgatory.Waiting[*Partition]) parked.Details {
			return describeParts("Produce", w.Operation.(*delayed[Write, *Write]).clientID, w.Keys, missingForProduce)
		}),
		m.Fetches.Parked(),
		parked.From("delete_records", m.deletes, func(w purgatory.Waiting[*Partition]) parked.Details {
			return describeParts("DeleteRecords", w.Operation.(*delayed[Deletion, *Deletion]).clientID, w.Keys, missingForDeletion)
		}),
	}
}

func describeParts(kind, clientID string, partitions []*Partition, missing func(*Partition) string) parked.Details {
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

func missingForProduce(p *Partition) string {
	var slowest partition.FollowerStatus
	for _, f := range p.followers() {
		if f.Awaited && f.Lag > slowest.Lag {
			slowest = f
		}
	}
	switch slowest.Lag {
	case 0:
		return ""
	case 1:
		return fmt.Sprintf("replica %d is 1 record behind", slowest.ID)
	}
	return fmt.Sprintf("replica %d is %s records behind", slowest.ID, parked.Number(slowest.Lag))
}

func missingForDeletion(p *Partition) string {
	if start := p.log.StartOffset(); p.lowWatermark() < start {
		return "a follower has yet to delete up to offset " + parked.Number(start)
	}
	if p.observers.retainFrom() < p.HighWatermark().Offset {
		return "the schedule's next checkpoint"
	}
	return ""
}
