package status

import (
	"time"

	"github.com/pawlmq/pawl/internal/cluster/clock"
)

// An Overview is a node's summary figures.
type Overview struct {
	Node      int32        `json:"node"`
	ClusterID string       `json:"clusterId"`
	Serving   bool         `json:"serving"`
	Clock     clock.Status `json:"clock"`
	Census
	Traffic   Traffic        `json:"traffic"`
	Parked    map[string]int `json:"parked"` // by purgatory
	Scheduled int64          `json:"scheduled"`
	Wheel     Wheel          `json:"wheel"`
}

// Traffic counts from the node's start.
type Traffic struct {
	Requests      int64 `json:"requests"`
	ProducedBytes int64 `json:"producedBytes"` // in Produce requests
	FetchedBytes  int64 `json:"fetchedBytes"`  // in Fetch responses, to followers too
}

// Overview visits every partition.
func (r *Reader) Overview() Overview {
	o := Overview{
		Node: r.ID, ClusterID: r.Cluster.ID(), Serving: r.Serving(), Census: r.Census(), Clock: r.Clock.Status(),
		Parked: map[string]int{}, Scheduled: r.Schedules.Pending(), Wheel: r.wheel(), Traffic: r.Traffic(),
	}
	for _, source := range r.Purgatories {
		o.Parked[source.Name] = source.Stats().Waiting
	}
	return o
}

// The geometry of a node's wheel.
const (
	tick = time.Millisecond
	// LevelSlots is the size of each level of a node's wheel. The page draws them all alike.
	LevelSlots = 256
	ringSlots  = 2 * LevelSlots
	// usualLevels are shown even when they are empty.
	usualLevels = 4
)

// A Wheel is the node's timing wheel. Its times count from the node's start.
type Wheel struct {
	NowMs     int64   `json:"nowMs"`
	Timers    int     `json:"timers"`
	RingSlots int     `json:"ringSlots"`
	Levels    []Level `json:"levels"`
}

// A Level is one ring, with the slots that hold timers, soonest first.
type Level struct {
	SpanMs int64  `json:"spanMs"` // of one slot
	Slots  []Slot `json:"slots"`
}

// A Slot counts at most 256 Timers.
type Slot struct {
	Index  int   `json:"index"`
	DueMs  int64 `json:"dueMs"`
	Timers int   `json:"timers"`
}

func (r *Reader) wheel() Wheel {
	now, slots := r.Wheel.Occupied()
	w := Wheel{NowMs: now.Milliseconds(), Timers: r.Wheel.Len(), RingSlots: ringSlots}
	depth := usualLevels
	if len(slots) > 0 {
		depth = max(depth, slots[len(slots)-1].Level)
	}
	for span := tick.Milliseconds(); len(w.Levels) < depth; span *= LevelSlots {
		w.Levels = append(w.Levels, Level{span, []Slot{}})
	}
	for _, slot := range slots {
		level := &w.Levels[slot.Level-1]
		level.Slots = append(level.Slots, Slot{slot.Index, slot.Due.Milliseconds(), slot.Len})
	}
	return w
}
