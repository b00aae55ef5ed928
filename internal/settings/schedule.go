package settings

// Schedule holds the settings of scheduled delivery.
type Schedule struct {
	MaxDelayMs int64
	MaxPending int64 // in one partition
}

// centuryMs keeps the sum of a time and a delay far from overflow.
const centuryMs = 36_525 * 24 * hourMs

var scheduleSettings = []*setting{
	{name: "schedule.max.delay.ms", kind: long, preset: "34560000000", allow: between(0, centuryMs), dynamic: true,
		doc:      "How far ahead a record may be scheduled; 400 days.",
		toBroker: func(b *Broker, v value) { b.Schedule.MaxDelayMs = v.number }},
	{name: "schedule.max.pending.records", kind: long, preset: "50000000", allow: atLeast(0), dynamic: true,
		doc:      "Most scheduled records that may be pending in one partition.",
		toBroker: func(b *Broker, v value) { b.Schedule.MaxPending = v.number }},
}
