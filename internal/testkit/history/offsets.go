package history

import (
	"maps"
	"slices"
	"time"
)

// checkOffsets checks that each committed offset of each group behaves as a register. A member may commit a
// lower offset than another did, and an unanswered commit may take effect late. But once a commit is known to
// have been replaced, it must never come back.
func (c *checker) checkOffsets() {
	type register struct {
		group     string
		partition Partition
	}
	commits, byTag := map[register][]*Commit{}, map[string]*Commit{}
	done := map[*Commit]time.Time{} // when each was first known to have taken effect
	for _, commit := range c.Commits {
		r := register{commit.Group, commit.Partition}
		commits[r], byTag[commit.Tag] = append(commits[r], commit), commit
		if at, ok := settled(commit.Call, commit.Transaction); ok {
			c.totals.Commits++
			done[commit] = at
		}
	}
	for _, l := range c.Lookups {
		if commit := byTag[l.Tag]; commit != nil && (done[commit].IsZero() || l.End.Before(done[commit])) {
			done[commit] = l.End
		}
	}
	resumed := map[string]bool{}
	for r := range commits {
		resumed[r.group] = false
	}
	for _, l := range c.Lookups {
		c.totals.Lookups++
		resumed[l.Group] = resumed[l.Group] || !l.Start.Before(c.Healed)
		found := byTag[l.Tag]
		if found != nil && found.Group == l.Group && found.Partition == l.Partition && found.Offset == l.Offset {
			c.served(found.Transaction, "%s had offset %d of %s at %s", l.Group, l.Offset, l.Partition, clock(l.End))
		} else if found != nil || l.Offset != -1 {
			c.report(Invented, "%s never committed %d (%q) for %s", l.Group, l.Offset, l.Tag, l.Partition)
			continue
		}
		for _, later := range commits[register{l.Group, l.Partition}] {
			if at, ok := done[later]; ok && at.Before(l.Start) && (found == nil || later.Start.After(done[found])) {
				c.report(OffsetBack, "at %s, %s had offset %d (%q) of %s, though %d (%q) had replaced it by %s",
					clock(l.Start), l.Group, l.Offset, l.Tag, l.Partition, later.Offset, later.Tag, clock(at))
				break
			}
		}
	}
	for _, group := range slices.Sorted(maps.Keys(resumed)) {
		if !resumed[group] {
			c.report(Stuck, "the coordinator of %s did not answer after %s", group, clock(c.Healed))
		}
	}
}
