package group

import (
	"github.com/pawlmq/pawl/internal/coordinator"
	"github.com/pawlmq/pawl/internal/monitor/lag"
)

// FetchSize returns the size of what Fetch would give now.
func (c *Coordinator) FetchSize(f *Fetch) (size coordinator.Size) {
	_ = c.shards.Do(f.Group, func(m *machine) { // Fetch reports a refusal
		g := m.groups[f.Group]
		if g == nil {
			g = &group{}
		}
		for _, o := range f.Offsets {
			size.Add(len(g.offsets[partition{o.Topic, o.Partition}].metadata))
		}
		if f.All {
			for p, s := range g.offsets {
				size.Add(len(p.topic) + len(s.metadata))
			}
		}
	})
	return size
}

// DescribeSize returns the size of what Describe would give now.
func (c *Coordinator) DescribeSize(id string) (size coordinator.Size) {
	size.Add(len(id))
	_ = c.shards.Do(id, func(m *machine) { // Describe reports a refusal
		if g := m.groups[id]; g != nil {
			g.membership.measure(&size)
		}
	})
	return size
}

// ListSize returns the size of what List would give now.
func (c *Coordinator) ListSize() coordinator.Size {
	return c.shards.SizeOfAll(func(m *machine, size *coordinator.Size) {
		for _, g := range m.groups {
			size.Add(len(g.id) + len(g.membership.summary().ProtocolType))
		}
	})
}

// A Progress is how far a group has read.
type Progress struct {
	ID    string
	State State
	lag.Group
}

// Progress returns the groups that are loaded here, in no order. It waits for
// neither a load nor the disk.
func (c *Coordinator) Progress() (all []Progress) {
	c.shards.EachLoaded(func(m *machine) {
		for _, g := range m.groups {
			all = append(all, g.progress())
		}
	})
	return all
}

// ProgressOf returns the Progress of one group, which is empty unless it is loaded here.
func (c *Coordinator) ProgressOf(id string) (progress Progress) {
	c.shards.IfLoaded(id, func(m *machine) {
		if g := m.groups[id]; g != nil {
			progress = g.progress()
		}
	})
	return progress
}

func (g *group) progress() Progress {
	summary := g.membership.summary()
	read := lag.Group{ProtocolType: summary.ProtocolType, Members: g.membership.assignments()}
	read.Commits = make([]lag.Commit, 0, len(g.offsets))
	for p, s := range g.offsets {
		read.Commits = append(read.Commits, lag.Commit{Partition: lag.Partition{Topic: p.topic, Index: p.index}, Offset: s.offset})
	}
	return Progress{g.id, summary.State, read}
}
