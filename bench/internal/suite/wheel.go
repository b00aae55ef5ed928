package suite

import "slices"

var (
	pawl          = Contender{"pawl", "Pawl", Pawl, false}
	pawlSlack     = Contender{"pawl-slack", "Pawl, Slack(10ms)", Pawl, false}
	pawlAfterFunc = Contender{"pawl-afterfunc", "Pawl, AfterFunc", Pawl, false}
	std           = Contender{"std", "Standard library", Standard, false}
	stdReused     = Contender{"std-reused", "Reused time.Timer", Standard, false}
	goZero        = Contender{"go-zero", "go-zero", Peer, false}
	pawlMap       = Contender{"pawl-map", "Pawl, Map", Pawl, false}
	otter         = Contender{"otter", "otter", Peer, false}
	ttlCache      = Contender{"ttlcache", "ttlcache", Peer, false}
	netty         = Contender{"netty", "Netty", Peer, true}
	kafka         = Contender{"kafka", "Kafka", Peer, true}
	goFloor       = Contender{"go-floor", "Go, no timers", Control, false}
	javaFloor     = Contender{"java-floor", "Java, no timers", Control, true}

	otherWheels = []Contender{goZero, netty, kafka}
)

const million = 1_000_000

var sizes = []struct {
	suffix           string
	pending, repeats int
}{{"10k", 10_000, 3}, {"1M", million, 3}, {"10M", 10 * million, 1}}

var threadings = []struct{ label, metric string }{{"one goroutine", "one_ns"}, {"one per core", "all_ns"}}

// costWorkloads are run at every size, and measured in CPU time.
var costWorkloads = []struct {
	name, title string
	contenders  []Contender
}{
	{"start-stop", "Start a timer and stop it", []Contender{pawl, pawlSlack, pawlAfterFunc, std, stdReused, goZero, netty, kafka}},
	{"oldest", "Stop the oldest, start a new 30 s one", []Contender{pawl, std, stdReused, goZero, netty, kafka}},
	{"reset", "Reset a random timer to later", []Contender{pawl, pawlSlack, std, goZero, netty, kafka}},
	{"expire", "Half a million expire within a second", []Contender{pawl, std, stdReused, goZero, netty, kafka}},
	{"context", "WithTimeout and cancel", []Contender{pawl, std}},
}

func wheel() Section {
	s := Section{Name: "wheel"}
	for _, w := range costWorkloads {
		s.addCosts(w.name, w.title, w.contenders)
	}
	s.Targets = []Target{
		timesLessCPU("Start a timer and stop it", "start-stop", pawl, 5),
		timesLessCPU("The same with `Slack(10ms)`", "start-stop", pawlSlack, 10),
		timesLessCPU("The same through `AfterFunc`", "start-stop", pawlAfterFunc, 2),
		timesLessCPU("Stop the oldest, start a new 30 s one", "oldest", pawl, 6),
		timesLessCPU("Reset a random timer to later", "reset", pawl, 1.5),
		timesLessCPU("The same, the aim", "reset", pawl, 3),
		timesLessCPU("Half a million expire within a second", "expire", pawl, 3),
		timesLessCPU("`WithTimeout` and cancel", "context", pawl, 2),
	}
	s.Targets = append(s.Targets, timesLessCPUThan(
		"Stop the oldest with 10 million pending: times less CPU than a reused `time.Timer`", "oldest/10M", pawl, stdReused, 1.5))
	s.addCachedResets()
	s.addChildContexts()
	s.addMaps()
	for _, peer := range otherWheels {
		s.Targets = append(s.Targets, aheadOf(peer))
	}
	s.addGrowth()
	s.addLateness()
	s.addStalls()
	s.addIdle()
	return s
}

func (s *Section) addCosts(workload, title string, contenders []Contender) {
	t := Table{
		Title: title + ": CPU ns", Columns: contenders,
		Plot: workload, PlotTitle: title + ": CPU ns, one goroutine (less is better)",
	}
	for _, size := range sizes {
		row := newRow(workload, size.suffix, size.pending, size.repeats, contenders...)
		if size.pending != million {
			row.Once = otherWheels
		}
		s.Rows = append(s.Rows, row)
		for i, th := range threadings {
			line := Line{Label: size.suffix + ", " + th.label, Row: row, Metric: th.metric}
			if i == 0 {
				line.Plotted = size.suffix + " pending"
			}
			t.Lines = append(t.Lines, line)
		}
	}
	s.Tables = append(s.Tables, t)
}

// addCost adds a workload that is run only with a million pending, and returns
// the name of its row.
func (s *Section) addCost(workload, title string, contenders ...Contender) string {
	row := newRow(workload, "1M", million, 3, contenders...)
	t := Table{Title: title + ": CPU ns", Columns: contenders}
	for _, th := range threadings {
		t.Lines = append(t.Lines, Line{Label: "1M, " + th.label, Row: row, Metric: th.metric})
	}
	s.Rows, s.Tables = append(s.Rows, row), append(s.Tables, t)
	return row.Name
}

func (s *Section) addCachedResets() {
	row := s.addCost("reset-cached", "Reset 500 timers to later, in turn", pawl, pawlSlack, std)
	s.Targets = append(s.Targets, timesLessCPUThan(
		"Reset a cached timer to later with `Slack(10ms)`: times less CPU than `time.Timer`", row, pawlSlack, std, 4))
}

func (s *Section) addChildContexts() {
	s.addCost("child-context", "WithTimeout and cancel, under a parent that can be canceled", pawl, std)
	row := s.addCost("waited-context", "WithTimeout, Done and cancel, under a parent that can be canceled", pawl, std)
	s.Targets = append(s.Targets, timesLessCPUThan(
		"`WithTimeout` under a parent that can end, with `Done` called: times less CPU than `context`", row, pawl, std, 1))
}

func (s *Section) addMaps() {
	peers := []Contender{goZero, otter, ttlCache}
	for _, w := range []struct{ name, title string }{
		{"map-set", "Set a random key of a map"},
		{"map-expire", "Half a million keys are set, and expire within a second"},
	} {
		row := s.addCost(w.name, w.title, append([]Contender{pawlMap}, peers...)...)
		t := Target{Name: w.title + ": times less CPU than the best peer", Bound: 2, Unit: "×", Digits: 2}
		for _, peer := range peers {
			for _, th := range threadings {
				t.Checks = append(t.Checks, ratio(peer.Label+", "+th.label, Figure{row, peer, th.metric}, Figure{row, pawlMap, th.metric}))
			}
		}
		s.Targets = append(s.Targets, t)
	}
}

func timesLessCPU(name, workload string, ours Contender, times float64) Target {
	return timesLessCPUThan(name+": times less CPU than the standard library", workload+"/1M", ours, std, times)
}

func timesLessCPUThan(name, row string, ours, theirs Contender, times float64) Target {
	t := Target{Name: name, Bound: times, Unit: "×", Digits: 2}
	for _, th := range threadings {
		t.Checks = append(t.Checks, ratio(th.label, Figure{row, theirs, th.metric}, Figure{row, ours, th.metric}))
	}
	return t
}

func aheadOf(peer Contender) Target {
	t := Target{Name: "Times less CPU than " + peer.Label + ", on every row", Bound: 1, Unit: "×", Digits: 2}
	for _, w := range costWorkloads {
		if !slices.Contains(w.contenders, peer) {
			continue
		}
		for _, size := range sizes {
			row := w.name + "/" + size.suffix
			for _, th := range threadings {
				t.Checks = append(t.Checks, ratio(row+", "+th.label, Figure{row, peer, th.metric}, Figure{row, pawl, th.metric}))
			}
		}
	}
	return t
}

// addGrowth reads its figures off the start-stop rows.
func (s *Section) addGrowth() {
	row := s.Rows[slices.IndexFunc(s.Rows, func(r Row) bool { return r.Name == "start-stop/1M" })]
	s.Tables = append(s.Tables, Table{
		Title:   "Memory: bytes a timer",
		Columns: append([]Contender{pawl, pawlAfterFunc, std}, otherWheels...),
		Lines:   []Line{{Label: "1M", Row: row, Metric: "timer_bytes"}},
	})
	growth := Target{Name: "Start and stop: cost at 10M over cost at 10k", Bound: 1.5, AtMost: true, Unit: "×", Digits: 2}
	for _, th := range threadings {
		growth.Checks = append(growth.Checks,
			ratio(th.label, Figure{"start-stop/10M", pawl, th.metric}, Figure{"start-stop/10k", pawl, th.metric}))
	}
	s.Targets = append(s.Targets, Target{
		Name: "Memory for a timer, to the nearest byte", Bound: 48, AtMost: true, Unit: " B",
		Checks: []Check{{Of: Figure{row.Name, pawl, "timer_bytes"}}},
	}, growth)
}

func (s *Section) addLateness() {
	row := newRow("lateness", "1M", million, 3, pawl, std, goZero, netty, kafka)
	row.Once = otherWheels
	t := Table{Title: "Lateness: ms", Columns: row.Contenders}
	target := Target{Name: "p99 lateness over the standard library's", Bound: 1, AtMost: true, Unit: "×", Digits: 2}
	for _, load := range []struct{ label, name string }{{"10k a second", "light"}, {"500k a second", "heavy"}} {
		p99 := load.name + "_p99_ms"
		t.Lines = append(t.Lines,
			Line{Label: load.label + ", median", Row: row, Metric: load.name + "_p50_ms"},
			Line{Label: load.label + ", p99", Row: row, Metric: p99})
		target.Checks = append(target.Checks, ratio(load.label, Figure{row.Name, pawl, p99}, Figure{row.Name, std, p99}))
	}
	s.Rows, s.Tables, s.Targets = append(s.Rows, row), append(s.Tables, t), append(s.Targets, target)
}

func (s *Section) addStalls() {
	t := Table{
		Title: "Worst stall: ms", Columns: []Contender{pawl, std, goZero, netty, kafka, goFloor},
		Plot: "stalls", PlotTitle: "Worst stall with a million timers: ms (less is better)",
	}
	target := Target{Name: "Worst stall", Bound: 5, AtMost: true, Unit: " ms", Digits: 1}
	for _, w := range []struct {
		name, label string
		contenders  []Contender
	}{
		{"stall-resets", "a million resets", t.Columns},
		{"stall-slot", "a big slot moving down", []Contender{pawl, std, kafka, goFloor}}, // the other wheels have one level
	} {
		row := newRow(w.name, "1M", million, 3, w.contenders...)
		row.Once = otherWheels
		s.Rows = append(s.Rows, row)
		t.Lines = append(t.Lines, Line{w.label, row, "stall_ms", w.label, false})
		target.Checks = append(target.Checks, Check{Label: w.label, Of: Figure{row.Name, pawl, "stall_ms"}})
	}
	s.Tables, s.Targets = append(s.Tables, t), append(s.Targets, target)
}

func (s *Section) addIdle() {
	row := newRow("idle", "", 2, 1, pawl, pawlSlack, std, goZero, netty, kafka, goFloor, javaFloor)
	s.Rows = append(s.Rows, row)
	s.Tables = append(s.Tables, Table{
		Title: "Idle: wake-ups a second", Columns: row.Contenders,
		Lines: []Line{{Label: "a 12 h and a 24 h timer", Row: row, Metric: "wakeups_per_second"}},
	})
	s.Targets = append(s.Targets, Target{
		Name: "Wake-ups a second when idle", AtMost: true,
		Checks: []Check{
			{Label: "default", Of: Figure{row.Name, pawl, "wakeups_per_second"}},
			{Label: "with slack", Of: Figure{row.Name, pawlSlack, "wakeups_per_second"}},
		},
	})
}
