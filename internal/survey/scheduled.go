package survey

import (
	"time"

	"github.com/pawlmq/pawl/internal/schedule"
)

// maxUpcoming is how far down the schedule a Page can reach.
const maxUpcoming = 1000

// A Scheduled is a record that this node has yet to deliver.
type Scheduled struct {
	Topic     string    `json:"topic"`
	Partition int32     `json:"partition"`
	Offset    int64     `json:"offset"` // in the companion
	Due       time.Time `json:"due"`
	// RemainingMs is by the node's clock, and is negative if the record is overdue.
	RemainingMs int64 `json:"remainingMs"`
}

// Scheduled returns some of the first records to fall due.
func (s *Survey) Scheduled(q Query) Page[Scheduled] {
	matches, now := q.matcher(), s.WallClock()
	all := keep(s.Schedules.Upcoming(maxUpcoming), func(u schedule.Upcoming) bool { return matches(u.Topic) })
	return pageOf(q, all, func(u schedule.Upcoming) Scheduled {
		return Scheduled{u.Topic, u.Partition, u.Offset, u.Due.UTC(), u.Due.Sub(now).Milliseconds()}
	})
}
