// Package compare sends Apache Kafka and Pawl the same seeded requests, valid
// and invalid, and compares the decoded answers. It may import rawconn, and
// nothing of Pawl itself, so that no mistake is shared with the broker.
//
// A run is a series of episodes. Each starts from empty brokers and follows
// from its seed alone. To cover another request, add a file like metadata.go
// and a line to the table in kinds.go.
package compare

import (
	"fmt"
	"slices"

	"github.com/twmb/franz-go/pkg/kmsg"
)

// Options say what to compare. Both brokers must hold nothing of value:
// a run deletes their topics, dynamic settings and quotas.
type Options struct {
	KafkaAddr, PawlAddr string
	PawlIsKafka         bool   // PawlAddr is a second Kafka, to try out a generator
	Groups              bool   // play episodes of groups; the others cannot follow them on the same brokers
	Transactions        bool   // play episodes of transactions, of which the same holds
	FirstSeed           uint64 // each further episode takes the next seed
	Episodes            int
	Trace               func(line string) // if set, is given every step's request and answers

	tamper func(kmsg.Response) // changes Pawl's answers, to show that a run can fail
}

// A Report is what a run found.
type Report struct {
	Requests    int            // how many pairs of answers were compared
	Differences []Difference   // the first of each sort
	Allowed     map[string]int // how often each allowance was needed
	Uncovered   []string       // the outcomes of each version that were never compared
}

// A Difference is a request that the brokers answered differently.
type Difference struct {
	Seed    uint64
	Step    int
	Request string
	Fields  []string // one line for each field that differs
	Count   int      // how many of this sort the run met

	sort string
}

func (d Difference) String() string {
	const maxFields = 8
	text := fmt.Sprintf("seed %d, step %d (%d like it): %s", d.Seed, d.Step, d.Count, d.Request)
	for _, field := range d.Fields[:min(len(d.Fields), maxFields)] {
		text += "\n  " + field
	}
	return text
}

// A run is what outlives an episode.
type run struct {
	kafka, pawl *peer
	versions    map[kmsg.Key]versionRange // those that both speak
	groups      bool
	txns        bool
	covered     map[outcome]bool
	report      Report
	trace       func(line string)
}

// Run plays the episodes. An error means that it could not go on; differences
// are in the report.
func Run(options Options) (Report, error) {
	r := &run{
		kafka:   &peer{name: "Kafka", addr: options.KafkaAddr, lags: true},
		pawl:    &peer{name: "Pawl", addr: options.PawlAddr, lags: options.PawlIsKafka, tamper: options.tamper},
		trace:   options.Trace,
		groups:  options.Groups,
		txns:    options.Transactions,
		covered: map[outcome]bool{},
		report:  Report{Allowed: map[string]int{}},
	}
	defer r.kafka.hangUp()
	defer r.pawl.hangUp()
	if err := r.prepare(); err != nil {
		return r.report, err
	}
	for i := range uint64(options.Episodes) {
		if err := newEpisode(r, options.FirstSeed+i).play(); err != nil {
			return r.report, fmt.Errorf("seed %d: %w", options.FirstSeed+i, err)
		}
	}
	r.report.Uncovered = r.uncovered()
	return r.report, nil
}

func (r *run) prepare() (err error) {
	for _, p := range []*peer{r.kafka, r.pawl} {
		if err := p.claim(r.groups || r.txns); err != nil {
			return err
		}
	}
	r.versions, err = sharedVersions(r.kafka, r.pawl)
	return err
}

func (r *Report) add(d Difference) {
	i := slices.IndexFunc(r.Differences, func(known Difference) bool { return known.sort == d.sort })
	if i < 0 {
		i = len(r.Differences)
		r.Differences = append(r.Differences, d)
	}
	r.Differences[i].Count++
}
