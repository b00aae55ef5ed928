// Package schedule delivers the records of a companion topic to its target when
// they are due.
package schedule

import "time"

// A Scheduler runs the schedules of all the companion partitions on one node.
type Scheduler struct{}

// Upcoming is a pending record.
type Upcoming struct {
	Topic     string // the target
	Partition int32
	Offset    int64 // in the companion, where it was first appended
	Due       time.Time
}

// Pending returns how many records wait in the partitions that this node leads.
func (s *Scheduler) Pending() int64 { return 0 }

// Upcoming returns the first of those to fall due, soonest first.
func (s *Scheduler) Upcoming(limit int) []Upcoming { return nil }

// ClockMoved has the Scheduler look at the wall clock now.
func (s *Scheduler) ClockMoved() {}

// TrustClock promises a call of ClockMoved after each jump of the wall clock
// against the system's.
func (s *Scheduler) TrustClock() {}
