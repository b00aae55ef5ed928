package schedule

import (
	"github.com/pawlmq/pawl/internal/monitor/parked"
	"github.com/pawlmq/pawl/purgatory"
)

// Waiting lists the produces that cannot yet be held to the limit on pending records.
func (s *Scheduler) Waiting() []parked.Source {
	return []parked.Source{parked.From("schedule", s.screening, func(w purgatory.Waiting[*runner]) parked.Details {
		scheduleTopic := w.Keys[0].pair.ScheduleTopic
		return parked.Details{
			Kind:       "Produce",
			Partitions: []parked.Partition{{Topic: scheduleTopic.Topic, Index: scheduleTopic.Index}},
			Missing:    "the pending records are still being counted",
		}
	})}
}
