// Package parked lists the requests that are parked in a node's purgatories, and
// what each waits for. It may import purgatory.
package parked

import (
	"time"

	"github.com/pawlmq/pawl/purgatory"
)

// A Request is one parked request.
type Request struct {
	Age      time.Duration
	Deadline time.Time // zero if there is none
	// Describe costs more than the rest, so it is called only for what is shown.
	Describe func() Details
}

// Details say whose a request is, and why it is not yet answered.
type Details struct {
	Kind     string // such as "Fetch"
	ClientID string
	// Subject is the group or transactional id, if there is one.
	Subject    string
	Partitions []Partition
	// Missing reads like "1,200 of 2,000 bytes".
	Missing string
}

// A Partition is one that a request waits on.
type Partition struct {
	Topic string
	Index int32
}

// A Source is one purgatory.
type Source struct {
	Name  string // fixed, and fit for a metric's label
	Stats func() purgatory.Stats
	List  func() []Request
}

// From returns the Source of p, which calls describe for each operation that it shows.
func From[K comparable](name string, p *purgatory.Purgatory[K], describe func(purgatory.Waiting[K]) Details) Source {
	return Source{Name: name, Stats: p.Stats, List: func() []Request {
		parked := p.List()
		requests := make([]Request, len(parked))
		for i, w := range parked {
			requests[i] = Request{w.Age, w.Deadline, func() Details {
				details := describe(w)
				if b, ok := w.Operation.(*blocked); ok {
					details.ClientID = b.clientID
				}
				return details
			}}
		}
		return requests
	}}
}
