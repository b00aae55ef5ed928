package txn

import "github.com/pawlmq/pawl/internal/coordinator"

// DescribeSize returns the most that Describe would give now.
func (c *Coordinator) DescribeSize(id string) (size coordinator.Size) {
	size.Add(len(id))
	_ = c.shards.Do(id, func(m *machine) { // Describe reports a refusal
		if e := m.entries[id]; e != nil {
			for _, p := range e.partitions {
				size.Add(len(p.Topic))
			}
		}
	})
	return size
}

// ListSize returns the size of what List would give now.
func (c *Coordinator) ListSize() (size coordinator.Size) {
	for _, index := range c.shards.Led() {
		_ = c.shards.DoAt(index, func(m *machine) { // List reports a refusal
			for id := range m.entries {
				size.Add(len(id))
			}
		})
	}
	return size
}
