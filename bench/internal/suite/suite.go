// Package suite describes the benchmark as data: who runs what, and which
// tables, plots and targets are made of the figures. It runs nothing, and
// imports no other package of the benchmark.
//
// A new subject is a file with a function that returns a Section, a line in
// Sections, and a pair of markers in the page.
package suite

import "slices"

// Sections are the whole benchmark.
func Sections() []Section {
	return []Section{wheel(), purgatory(), broker(), wholeClients(), scheduling()}
}

// A Section is the part of the benchmark about one subject.
type Section struct {
	Name    string
	Rows    []Row
	Targets []Target
	Tables  []Table
}

// A Row is the unit that is run and recorded: one workload, at which each contender is run several times.
type Row struct {
	Name       string
	Workload   string
	Size       int
	Repeats    int
	Contenders []Contender
	Once       []Contender // the contenders that run only once, whatever Repeats is
	Load       Load        // if the contenders are servers
}

// HasServers reports whether the contenders are servers. Otherwise each run is one process, which measures
// itself.
func (r Row) HasServers() bool { return r.Load.Nodes > 0 }

// RunOrder lists the contender of each run. Each round starts with the next contender, so that a change in
// the machine's speed affects all alike.
func (r Row) RunOrder() []Contender {
	var order []Contender
	for round := range r.Repeats {
		for i := range r.Contenders {
			c := r.Contenders[(round+i)%len(r.Contenders)]
			if round == r.Repeats/2 || !slices.Contains(r.Once, c) {
				order = append(order, c)
			}
		}
	}
	return order
}

// A Contender is one implementation at one choice of settings.
type Contender struct {
	ID     string
	Label  string
	Origin Origin
	Java   bool
}

// An Origin says whose implementation a contender is.
type Origin int

// These are the origins. A Control does not compete: it shows what the harness or the machine adds.
const (
	Pawl Origin = iota
	Standard
	Peer
	Control
)

// A Figure names one measurement.
type Figure struct {
	Row       string
	Contender Contender
	Metric    string
}

// A Target is met when all of its checks are within the bound.
type Target struct {
	Name   string
	Checks []Check
	Bound  float64
	AtMost bool   // otherwise at least
	Unit   string // of a check's value: "×" for a ratio
	Digits int    // decimal places of a check's value
}

// A Check is the median of a figure, or the ratio of two medians.
type Check struct {
	Label string
	Of    Figure
	Over  *Figure
}

// A Table has a line for each measurement and a column for each contender.
type Table struct {
	Title     string
	Columns   []Contender
	Lines     []Line
	Plot      string // the name of the file that plots its Plotted lines, if any
	PlotTitle string
	Curves    bool // the plot shows the Percentiles of those lines' rows, not bars
}

// A Line is one metric of one row.
type Line struct {
	Label        string
	Row          Row
	Metric       string
	Plotted      string // the title of its panel in the table's plot, if it has one
	MoreIsBetter bool
}

func ratio(label string, of, over Figure) Check { return Check{label, of, &over} }

// once lists the contenders that run only once, because they are slow and decide no close verdict.
var once = []Contender{goZero, pawlRoomy, kafkaDefault, goGenerator, javaGenerator}

func newRow(workload, suffix string, size, repeats int, contenders ...Contender) Row {
	name := workload
	if suffix != "" {
		name += "/" + suffix
	}
	return Row{name, workload, size, repeats, contenders, once, Load{}}
}
