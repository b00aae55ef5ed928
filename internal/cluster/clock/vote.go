package clock

import "slices"

// A verdict is what comparing clocks with the other nodes has shown.
type verdict int

const (
	agreed   verdict = iota // or there is no other node that can tell its time
	unheard                 // no other node has answered since the start
	outvoted                // the others agree with the node's time, but not with its wall clock
	split                   // the nodes disagree, and nothing shows which is right
)

// comparison is the result of comparing clocks with the other nodes. It is not stored across restarts.
type comparison struct {
	verdict verdict
	// verdictLeftMs is the time until the verdict lapses, unless an answer renews it. Otherwise losing the
	// other nodes would stop retention for ever.
	verdictLeftMs int64
	// confirmed says that another node has agreed with the node's time.
	confirmed bool
	// latestMs is how far the latest of the nodes is ahead of this one, in a split.
	latestMs int64
	// lagMs is how far behind the node's time may be, if it was adopted from another node.
	lagMs int64
}

func (c *comparison) decide(v verdict) { c.verdict, c.verdictLeftMs, c.latestMs = v, trialMs, 0 }

func (c *comparison) disputed() bool { return c.verdict == outvoted || c.verdict == split }

func (c *comparison) pass(ms int64) {
	c.verdictLeftMs -= ms
	if c.verdictLeftMs <= 0 {
		c.decide(agreed)
	}
}

// A vote is what one node says of the time.
type vote struct {
	now, wall int64
	confirmed bool
}

func (t *timeline) vote() vote { return vote{t.Now, t.wall, t.confirmed} }

// weight settles a tie between as many nodes on each side, as in a cluster of two.
func (v vote) weight() (n int) {
	if v.confirmed {
		n++
	}
	if near(v.now, v.wall) {
		n++
	}
	return n
}

// support ranks a time by the number of nodes that keep it, and then by their greatest weight.
func support(now int64, votes []vote) int {
	const weights = 3
	count, weight := 0, 0
	for _, v := range votes {
		if near(v.now, now) {
			count, weight = count+1, max(weight, v.weight())
		}
	}
	return count*weights + weight
}

// compare takes in the votes of the other nodes that answered and can tell their time.
func (t *timeline) compare(others []vote) {
	all := append([]vote{t.vote()}, others...)
	walls := 0
	best, latest := t.Now, t.Now
	for _, v := range all {
		if near(v.wall, t.wall) {
			walls++
		}
		if support(v.now, all) > support(best, all) {
			best = v.now
		}
		latest = max(latest, v.now)
	}
	tied := false
	for _, v := range all {
		tied = tied || !near(v.now, best) && support(v.now, all) == support(best, all)
	}
	// A node that resumed from its stored time is only guessing, even if the guess is within the tolerance.
	guessing := t.Jump != nil && t.Jump.AtStart
	witness := slices.IndexFunc(others, func(v vote) bool { return near(v.now, best) && near(v.now, v.wall) })
	wallIsBacked := 2*walls > len(all)
	switch {
	case wallIsBacked && t.Jump == nil:
		// If all the wall clocks jumped, the others have yet to finish their trials.
	case tied:
		t.decide(split)
		t.latestMs = latest - t.Now
		return
	case guessing && witness >= 0:
		t.adopt(others[witness].now)
	case !near(best, t.Now):
		t.adopt(best)
	}
	t.confirmed = t.confirmed || len(others) > 0
	if t.Jump == nil || wallIsBacked {
		t.decide(agreed)
	} else {
		t.decide(outvoted)
	}
}

// adopt takes on the other nodes' time.
func (t *timeline) adopt(now int64) {
	before := t.Corrections
	t.stepOnTrial(now)
	if t.verdict != unheard {
		// Most stamps of that period are other nodes', which were right.
		t.Corrections = before
	}
	if !near(t.wall, now) {
		t.Jump = &jump{Since: now, AheadMs: t.wall - now, LeftMs: trialMs}
	}
}

// doubt returns why the node must expire and deliver nothing, or "".
func (t *timeline) doubt() string {
	switch {
	case t.verdict == unheard:
		return "it has yet to be compared with another node's"
	case t.verdict == split:
		return "it differs from another node's, and there is no majority to say which is right"
	case t.verdict == outvoted && t.Jump != nil:
		return "it differs from the other nodes'"
	}
	return ""
}
