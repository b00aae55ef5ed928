package status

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
	Offset    int64     `json:"offset"` // in the schedule topic
	Due       time.Time `json:"due"`
	// RemainingMs is by the node's clock, and is negative if the record is overdue.
	RemainingMs int64 `json:"remainingMs"`
}

// Scheduled returns some of the first records to fall due. It has no filter, since
// they may be on disk and it reads no further than the page.
func (r *Reader) Scheduled(q Query) Page[Scheduled] {
	first, now := r.Schedules.Upcoming(min(min(q.Offset, maxUpcoming)+q.Limit, maxUpcoming)), r.Schedules.Now()
	page := pageOf(q, first, func(u schedule.Upcoming) Scheduled {
		return Scheduled{u.Topic, u.Partition, u.Offset, u.Due.UTC(), u.Due.Sub(now).Milliseconds()}
	})
	if len(page.Items) == q.Limit { // there may be more
		page.Total = max(page.Total, int(min(r.Schedules.Pending(), maxUpcoming)))
	}
	return page
}
