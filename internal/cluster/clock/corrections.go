package clock

import "slices"

// maxCorrections bounds the steps of a node's time that are remembered.
const maxCorrections = 16

// Corrections says which of the node's own stamps turned out to be wrong, and by how
// much. A copy never changes. The zero value corrects nothing.
type Corrections struct {
	Steps []correction `json:"steps"` // oldest first
	// Revision counts the changes in this run.
	Revision int `json:"-"`
}

// A correction says that the stamps in [From, To] should have been later by ShiftMs.
type correction struct {
	From    int64 `json:"from"`
	To      int64 `json:"to"`
	ShiftMs int64 `json:"shiftMs"`
}

// Apply returns what a stamp would have been, had the node's time been right.
func (c Corrections) Apply(stamp int64) int64 {
	for _, step := range c.Steps {
		if step.From <= stamp && stamp <= step.To {
			stamp += step.ShiftMs
		}
	}
	return stamp
}

func (c *Corrections) add(step correction) {
	steps := slices.Clone(c.Steps[max(len(c.Steps)+1-maxCorrections, 0):])
	if n := len(steps); n > 0 && step.ShiftMs < 0 {
		// This step may undo some or all of the previous step forward.
		if last := &steps[n-1]; last.ShiftMs > 0 && last.To+last.ShiftMs == step.From {
			last.ShiftMs = max(last.ShiftMs+step.ShiftMs, 0)
		}
	}
	c.Steps, c.Revision = append(steps, step), c.Revision+1
}

// expire drops a backward correction once the node's time reaches its range, because from then on timestamps in
// that range are correct.
func (c *Corrections) expire(now int64) {
	reached := func(step correction) bool { return step.ShiftMs < 0 && now >= step.From }
	if slices.ContainsFunc(c.Steps, reached) {
		c.Steps, c.Revision = slices.DeleteFunc(slices.Clone(c.Steps), reached), c.Revision+1
	}
}
