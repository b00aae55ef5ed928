package wheel

import (
	"slices"
	"time"
)

// maxPostponed bounds how many timers wait for their new deadlines.
const maxPostponed = 1024

// Under Slack, resetting a pending timer neither reads the clock nor touches the timer's neighbours. The
// timer stays in its slot with its negated delay in place of a deadline, and gets a real deadline when
// shard.placeRecent next runs. A postponement records such a timer.
type postponement struct {
	timer       *Timer
	oldDeadline time.Duration // its slot falls due no later than this
}

// postpone resets t, which is in a list with a real deadline.
func (s *shard) postpone(t *Timer, d time.Duration) {
	s.postponed = append(s.postponed, postponement{t, t.node.deadline})
	t.node.deadline = -d
	if len(s.postponed) == maxPostponed {
		s.placeRecent()
	}
}

// placePostponed gives the postponed timers their deadlines. The recent timers must already have theirs, so
// that any delay found here is from a postponement. If a timer is listed twice, only the later entry is
// valid, so the list is read backwards.
func (s *shard) placePostponed(now time.Duration) {
	for _, p := range slices.Backward(s.postponed) {
		n := &p.timer.node
		if p.timer.owner() != s || !n.linked() || n.deadline >= 0 {
			continue // it has since been moved, stopped or given a deadline
		}
		n.deadline = plus(now, -n.deadline)
		if n.deadline < p.oldDeadline {
			n.unlink()
			s.wakeBy(s.core.place(n))
		}
	}
	clear(s.postponed)
	s.postponed = s.postponed[:0]
}
