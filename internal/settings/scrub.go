package settings

import "time"

// Scrub holds the settings of the background check of all stored bytes.
type Scrub struct {
	Interval       time.Duration
	BytesPerSecond int64
}

var scrubSettings = []*setting{
	{name: "log.scrub.interval.ms", kind: long, preset: "604800000", allow: atLeast(1),
		doc:      "The pause between two passes of the scrub, which reads all logs to find damage. Kafka has no such setting.",
		toBroker: func(b *Broker, v value) { b.Scrub.Interval = v.duration(time.Millisecond) }},
	{name: "log.scrub.bytes.per.second", kind: long, preset: "16777216", allow: atLeast(0),
		doc:      "How fast the scrub reads; 0 turns it off. Kafka has no such setting.",
		toBroker: func(b *Broker, v value) { b.Scrub.BytesPerSecond = v.number }},
}
