package group

import "github.com/pawlmq/pawl/internal/coordinator"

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
		g := m.groups[id]
		if g == nil {
			return
		}
		size.TextBytes += len(g.classic.protocolType) + len(g.classic.protocol)
		for _, mb := range g.classic.members {
			size.Add(len(mb.id) + len(mb.name()) + len(mb.clientID) + len(mb.metadata(g.classic.protocol)) + len(mb.assignment))
		}
	})
	return size
}

// ListSize returns the size of what List would give now.
func (c *Coordinator) ListSize() (size coordinator.Size) {
	for _, index := range c.shards.Led() {
		_ = c.shards.DoAt(index, func(m *machine) { // List reports a refusal
			for _, g := range m.groups {
				size.Add(len(g.id) + len(g.classic.protocolType))
			}
		})
	}
	return size
}
