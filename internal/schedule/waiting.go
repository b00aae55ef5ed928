package schedule

import (
	"github.com/pawlmq/pawl/internal/waiting"
	"github.com/pawlmq/pawl/purgatory"
)

// Waiting lists the produces that cannot yet be held to the limit on pending records.
func (s *Scheduler) Waiting() []waiting.Source {
	return []waiting.Source{waiting.From("schedule", s.screening, func(w purgatory.Waiting[*queue]) waiting.Details {
		companion := w.Keys[0].companion
		return waiting.Details{
			Kind:       "Produce",
			Partitions: []waiting.Partition{{Topic: companion.Topic, Index: companion.Index}},
			Missing:    "the pending records are still being counted",
		}
	})}
}
