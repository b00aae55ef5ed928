package clock

import (
	"math"
	"slices"
	"time"
)

const (
	// Tolerance is how far two clocks may differ, or one may jump, and still be believed.
	Tolerance = 30 * time.Second
	// Trial is how long the node must run on a reading of the wall clock before it
	// acts on the time that the reading claims has passed.
	Trial = 15 * time.Minute

	toleranceMs = int64(Tolerance / time.Millisecond)
	trialMs     = int64(Trial / time.Millisecond)

	// maxGaps bounds the starts that are on trial at once. Further ones are merged.
	maxGaps = 16
	// beginningOfTime is where the first gap of a node with no history begins.
	beginningOfTime = math.MinInt64 / 4
)

// A timeline holds the rules by which a node keeps its own time. It has no clock,
// lock or I/O: it is told the wall clock's reading, and how much time has passed by
// the monotonic clock. Times are in epoch milliseconds.
type timeline struct {
	history
	wall int64 // the wall clock's last reading
	comparison
}

// history is the part of a timeline that outlasts a restart.
type history struct {
	// Now is the node's time. It follows the wall clock, except that it runs on by the
	// monotonic clock for as long as a Jump is on trial.
	Now         int64       `json:"now"`
	Jump        *jump       `json:"jump,omitempty"`
	Gaps        []gap       `json:"gaps,omitempty"`
	Corrections Corrections `json:"corrections,omitzero"`
}

// A jump is a difference between the wall clock and the node's time.
type jump struct {
	Since   int64 `json:"since"` // the node's time when they parted
	AheadMs int64 `json:"aheadMs"`
	LeftMs  int64 `json:"leftMs"` // until its trial ends
	// AtStart says that the wall clock was behind at a start. The node then went on from
	// where it had stopped, and so is itself behind by the length of the outage.
	AtStart bool `json:"atStart,omitempty"`
}

// A gap is time that the node did not see pass: either an outage, or a wall clock that is ahead. It does not
// count towards any age until its trial is over.
type gap struct {
	From   int64 `json:"from"`
	To     int64 `json:"to"`
	LeftMs int64 `json:"leftMs"`
}

func near(a, b int64) bool { return a-b <= toleranceMs && b-a <= toleranceMs }

// resume begins a run. past is nil if nothing is known of earlier ones.
func resume(past *history, wall int64) timeline {
	t := timeline{wall: wall}
	if past == nil {
		t.Now, t.Gaps = wall, []gap{{beginningOfTime, wall, trialMs}}
		return t
	}
	t.history = *past
	if wall < t.Now-toleranceMs {
		// The wall clock has gone back. The node's time follows it only after a trial.
		if t.Jump != nil && t.Jump.AheadMs < 0 {
			t.Jump.AheadMs = wall - t.Now // a node that restarts often must still finish the trial
		}
		t.Now++ // so that this run's stamps can be told from the last one's
		t.advance(0, wall)
		if t.Jump != nil {
			t.Jump.AtStart = true
		}
		return t
	}
	from := min(t.Now, wall)
	if j := t.Jump; j != nil && wall > t.Now {
		// Unless the wall clock has come back, the last run may have stamped too early by the whole gap.
		stayed := j.AheadMs > 0 && wall >= t.Now+j.AheadMs-toleranceMs
		if j.AtStart || stayed {
			t.step(wall)
		}
	}
	t.Now, t.Jump = wall, nil
	t.addGap(from)
	return t
}

// addGap puts the time between from and now on trial.
func (t *timeline) addGap(from int64) {
	if last := len(t.Gaps) - 1; last+1 >= maxGaps {
		from, t.Gaps = t.Gaps[last].From, t.Gaps[:last]
	}
	t.Gaps = append(t.Gaps, gap{from, t.Now, trialMs})
}

// advance takes in a reading of the wall clock, passedMs after the last.
func (t *timeline) advance(passedMs, wall int64) {
	t.Now, t.wall = t.Now+passedMs, wall
	disputed := t.disputed()
	t.pass(passedMs)
	if disputed {
		passedMs = 0 // no trial goes on while other nodes contradict this one
	}
	switch ahead := wall - t.Now; {
	case near(wall, t.Now):
		if t.Jump == nil {
			t.advanceGapTrials(passedMs)
		} else if t.Jump.AtStart && ahead > 0 {
			t.step(wall) // even a short outage must not come off the delays that were counted since
		}
		t.Now, t.Jump, t.lagMs = wall, nil, 0
	case !t.confirmed && t.refutesGap(wall):
		t.stepOnTrial(wall)
	case t.Jump == nil:
		t.Jump = &jump{Since: t.Now, AheadMs: ahead, LeftMs: trialMs}
	case !near(ahead, t.Jump.AheadMs):
		t.Jump.AheadMs, t.Jump.LeftMs = ahead, trialMs
	case t.Jump.LeftMs > passedMs:
		t.Jump.LeftMs -= passedMs
	default:
		t.step(wall)
		t.Gaps = nil
	}
	t.Corrections.expire(t.Now)
}

func (t *timeline) advanceGapTrials(passedMs int64) {
	for i := range t.Gaps {
		t.Gaps[i].LeftMs -= passedMs
	}
	t.Gaps = slices.DeleteFunc(t.Gaps, func(g gap) bool { return g.LeftMs <= 0 })
}

// refutesGap reports whether the wall clock has come back into a gap, as it does when a
// clock that was ahead at the start is corrected. That fits all that the node has seen.
func (t *timeline) refutesGap(wall int64) bool {
	return slices.ContainsFunc(t.Gaps, func(g gap) bool {
		return g.From != beginningOfTime && g.From-toleranceMs <= wall && wall < g.To
	})
}

// step sets the node's time. It records a correction for the timestamps that were made on an unconfirmed
// reading, or since the wall clock jumped.
func (t *timeline) step(to int64) {
	wrong := correction{From: t.Now, To: t.Now, ShiftMs: to - t.Now}
	if t.Jump != nil {
		wrong.From = t.Jump.Since
	}
	switch {
	case wrong.ShiftMs < 0:
		// Stamps from before the new time may well be right, and are never made earlier.
		if i := slices.IndexFunc(t.Gaps, func(g gap) bool { return g.To > to }); i >= 0 {
			wrong.From = min(wrong.From, t.Gaps[i].To)
		}
		wrong.To += trialMs // a run that crashed has stamped past the time that it stored
	case len(t.Gaps) > 0 && (t.Jump == nil || !t.Jump.AtStart):
		wrong.From = min(wrong.From, t.Gaps[0].To)
	}
	t.Corrections.add(wrong)
	t.Now, t.Jump = to, nil
}

// stepOnTrial is a step to a time that has not had its trial, and starts that trial.
func (t *timeline) stepOnTrial(to int64) {
	from := min(t.Now, to)
	if len(t.Gaps) > 0 {
		from = min(from, t.Gaps[0].From)
	}
	t.step(to)
	t.Gaps = []gap{{from, to, trialMs}}
}

// ageOf is Clock.Age.
func (t *timeline) ageOf(stamp, now int64) int64 {
	if t.doubt() != "" {
		return -1
	}
	// The caller's now may be from before a step back.
	stamp, now = t.Corrections.Apply(stamp), min(now, t.Now)
	age := now - stamp
	for _, g := range t.Gaps {
		age -= max(min(g.To, now)-max(g.From, stamp), 0)
	}
	return age
}

// nextVerdictMs returns how long it is until a trial ends, if there is one.
func (t *timeline) nextVerdictMs() (ms int64, ok bool) {
	switch {
	case t.verdict != agreed:
		return t.verdictLeftMs, true
	case t.Jump != nil:
		return t.Jump.LeftMs, true
	case len(t.Gaps) > 0:
		return t.Gaps[0].LeftMs, true
	}
	return 0, false
}
