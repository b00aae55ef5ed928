// Package compare sends Apache Kafka and Pawl the same seeded requests, valid and invalid, and compares the
// decoded responses. It may import rawconn, but nothing of Pawl itself, so that it shares no mistake with the
// broker.
//
// A run is a series of episodes. An episode is a sequence of requests that starts from empty brokers and
// depends only on its seed. To cover another request, add a file like metadata.go and a line to the table in
// kinds.go.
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
	Groups              bool   // run episodes of groups; plain episodes cannot follow them on the same brokers
	Transactions        bool   // run episodes of transactions; plain episodes cannot follow these either
	FirstSeed           uint64 // each further episode takes the next seed
	Episodes            int
	Trace               func(line string) // if set, is given every step's request and answers

	tamper func(kmsg.Response) // changes Pawl's answers, to show that a run can fail
}

// A Report is what a run found.
type Report struct {
	Requests    int            // how many pairs of answers were compared
	Differences []Difference   // the first example of each kind of difference
	Allowed     map[string]int // how often each allowance was needed
	Uncovered   []string       // the outcomes of each version that were never compared
}

// A Difference is a request that the brokers answered differently.
type Difference struct {
	Seed    uint64
	Step    int
	Request string
	Fields  []string // one line for each field that differs
	Count   int      // how many differences of this kind the run found

	category string
}

func (d Difference) String() string {
	const maxFields = 8
	text := fmt.Sprintf("seed %d, step %d (%d like it): %s", d.Seed, d.Step, d.Count, d.Request)
	for _, field := range d.Fields[:min(len(d.Fields), maxFields)] {
		text += "\n  " + field
	}
	return text
}

// A run holds the state that is shared by all episodes.
type run struct {
	kafka, pawl *peer
	versions    map[kmsg.Key]versionRange // the versions that both brokers support
	groups      bool
	txns        bool
	covered     map[outcome]bool
	report      Report
	trace       func(line string)
}

// Run runs the episodes. An error means that it could not continue. Differences are in the report.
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
	i := slices.IndexFunc(r.Differences, func(known Difference) bool { return known.category == d.category })
	if i < 0 {
		i = len(r.Differences)
		r.Differences = append(r.Differences, d)
	}
	r.Differences[i].Count++
}
