// Package suite describes the benchmark as data: who runs what, and which
// tables, plots and targets are made of the figures. It runs nothing, and
// imports no other package of the benchmark.
//
// A new subject is a file with a function that returns a Section, a line in
// Sections, and a pair of markers in the page.
package suite

import "slices"

// Sections are the whole benchmark.
func Sections() []Section { return []Section{wheel(), purgatory(), broker(), scheduling()} }

// A Section is the part of the benchmark about one subject.
type Section struct {
	Name    string
	Rows    []Row
	Targets []Target
	Tables  []Table
}

// A Row is the unit that is run and recorded: its contenders take turns at one
// workload.
type Row struct {
	Name       string
	Workload   string
	Size       int
	Repeats    int
	Contenders []Contender
	Once       []Contender // those that get one turn, whatever Repeats is
	Load       Load        // if the contenders are servers
}

// HasServers is false if each turn is one process, which measures itself.
func (r Row) HasServers() bool { return r.Load.Nodes > 0 }

// Turns is the order in which the contenders run. Each round starts with the
// next of them, so that a change in the machine's speed falls on all alike.
func (r Row) Turns() []Contender {
	var turns []Contender
	for round := range r.Repeats {
		for i := range r.Contenders {
			c := r.Contenders[(round+i)%len(r.Contenders)]
			if round == r.Repeats/2 || !slices.Contains(r.Once, c) {
				turns = append(turns, c)
			}
		}
	}
	return turns
}

// A Contender is one implementation at one choice of settings.
type Contender struct {
	ID    string
	Label string
	Side  Side
	Java  bool
}

// A Side says whose a contender is.
type Side int

// A Control is no contender: it shows what the harness or the machine adds.
const (
	Pawl Side = iota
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

// once are the contenders that take long and decide no close verdict.
var once = []Contender{goZero, pawlRoomy, kafkaDefault, goGenerator, javaGenerator}

func newRow(workload, suffix string, size, repeats int, contenders ...Contender) Row {
	name := workload
	if suffix != "" {
		name += "/" + suffix
	}
	return Row{name, workload, size, repeats, contenders, once, Load{}}
}
