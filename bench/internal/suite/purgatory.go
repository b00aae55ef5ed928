package suite

var (
	pawlRoomy      = Contender{"pawl-roomy", "Pawl, 2 GiB heap", Pawl, false}
	kafkaPurgatory = Contender{"kafka-purgatory", "Kafka, tuned", Peer, true}
	kafkaDefault   = Contender{"kafka-purgatory-default", "Kafka, defaults", Peer, true}
	goGenerator    = Contender{"go-generator", "Go generator alone", Control, false}
	javaGenerator  = Contender{"java-generator", "Java generator alone", Control, true}
	goroutines     = Contender{"goroutines", "Goroutine, channel, timer", Standard, false}
	quietKeys      = Contender{"pawl-quiet-keys", "10 watchers", Pawl, false}
	crowdedKeys    = Contender{"pawl-crowded-keys", "1M watchers", Pawl, false}
)

// trafficCases are the two cases of Kafka's experiment.
var trafficCases = []struct{ suffix, label string }{{"-20ms", "median 20 ms"}, {"-200ms", "median 200 ms"}}

func purgatory() Section {
	s := Section{Name: "purgatory"}
	s.addRates()
	s.addFixedRate("rate-force", "Kafka's experiment at 250,000 a second", 2.5, goGenerator, javaGenerator)
	s.addFixedRate("rate-notify", "250,000 a second over 10,000 keys, completed by `Notify`", 2)
	s.addWaiting()
	s.addCalls()
	return s
}

func (s *Section) addRates() {
	t := Table{
		Title:   "Kafka's experiment: requests a second, sustained",
		Columns: []Contender{pawl, pawlRoomy, kafkaPurgatory, kafkaDefault, goGenerator, javaGenerator},
		Plot:    "purgatory-rate", PlotTitle: "Kafka's experiment: requests a second, sustained (more is better)",
	}
	for _, c := range trafficCases {
		row := newRow("rate"+c.suffix, "", million, 3, t.Columns...)
		s.Rows = append(s.Rows, row)
		t.Lines = append(t.Lines, Line{c.label, row, "per_second", c.label, true})
		target := Target{Name: "Sustained rate over Kafka's, " + c.label, Bound: 2, Unit: "×", Digits: 2}
		for _, peer := range []Contender{kafkaPurgatory, kafkaDefault} {
			target.Checks = append(target.Checks,
				ratio(peer.Label, Figure{row.Name, pawl, "per_second"}, Figure{row.Name, peer, "per_second"}))
		}
		s.Targets = append(s.Targets, target)
	}
	s.Tables = append(s.Tables, t)
}

// addFixedRate checks the target against both of Kafka's settings, so the better one decides.
func (s *Section) addFixedRate(workload, title string, timesLess float64, controls ...Contender) {
	t := Table{
		Title:   title + ": CPU ns a request",
		Columns: append([]Contender{pawl, kafkaPurgatory, kafkaDefault}, controls...),
	}
	for _, c := range trafficCases {
		row := newRow(workload+c.suffix, "", million, 3, t.Columns...)
		s.Rows = append(s.Rows, row)
		t.Lines = append(t.Lines, Line{Label: c.label, Row: row, Metric: "request_ns"})
		target := Target{Name: title + ", " + c.label + ": times less CPU than Kafka", Bound: timesLess, Unit: "×", Digits: 2}
		for _, peer := range []Contender{kafkaPurgatory, kafkaDefault} {
			target.Checks = append(target.Checks,
				ratio(peer.Label, Figure{row.Name, peer, "request_ns"}, Figure{row.Name, pawl, "request_ns"}))
		}
		s.Targets = append(s.Targets, target)
	}
	s.Tables = append(s.Tables, t)
}

func (s *Section) addWaiting() {
	row := newRow("waiting", "1M", million, 3, pawl, goroutines)
	s.Rows = append(s.Rows, row)
	s.Tables = append(s.Tables, Table{
		Title: "A million waiting: for each request", Columns: row.Contenders,
		Lines: []Line{{"CPU ns", row, "request_ns", "CPU ns", false}, {"bytes", row, "request_bytes", "bytes", false}},
		Plot:  "purgatory-waiting", PlotTitle: "A million waiting: for each request (less is better)",
	})
	timesLess := func(what, metric string, times float64) Target {
		return Target{
			Name: "A million waiting: times less " + what + " than the usual Go way", Bound: times, Unit: "×", Digits: 2,
			Checks: []Check{ratio("", Figure{row.Name, goroutines, metric}, Figure{row.Name, pawl, metric})},
		}
	}
	s.Targets = append(s.Targets, timesLess("CPU", "request_ns", 3), timesLess("memory", "request_bytes", 10))
}

func (s *Section) addCalls() {
	calls := newRow("calls", "10k", 10_000, 3, pawl)
	complete := newRow("complete", "1M", million, 3, quietKeys, crowdedKeys)
	s.Rows = append(s.Rows, calls, complete)
	s.Tables = append(s.Tables, Table{
		Title: "Single calls", Columns: calls.Contenders,
		Lines: []Line{
			{Label: "`Watch` of three keys, CPU ns", Row: calls, Metric: "watch_ns"},
			{Label: "`Watch` of three keys, allocations", Row: calls, Metric: "watch_allocs"},
			{Label: "`Notify` of an unwatched key, CPU ns", Row: calls, Metric: "notify_ns"},
			{Label: "`Notify` of an unwatched key, allocations", Row: calls, Metric: "notify_allocs"},
		},
	}, Table{
		Title: "Watch and complete, by the watchers on the other keys: CPU ns", Columns: complete.Contenders,
		Lines: []Line{{Label: "1M waiting", Row: complete, Metric: "one_ns"}},
	})
	call := func(metric string) Figure { return Figure{calls.Name, pawl, metric} }
	s.Targets = append(s.Targets,
		Target{
			Name: "Allocations in a `Watch` of three keys", Bound: 1, AtMost: true, Digits: 2,
			Checks: []Check{{Of: call("watch_allocs")}},
		},
		Target{
			Name: "Allocations in a `Notify` of an unwatched key", AtMost: true, Digits: 2,
			Checks: []Check{{Of: call("notify_allocs")}},
		},
		Target{
			Name: "Cost of that `Notify` over the cost of a `Watch`", Bound: 0.1, AtMost: true, Unit: "×", Digits: 3,
			Checks: []Check{ratio("", call("notify_ns"), call("watch_ns"))},
		},
		Target{
			Name: "Cost of completing with 1M watchers on the other keys over that with 10", Bound: 1.1, AtMost: true, Unit: "×", Digits: 2,
			Checks: []Check{ratio("", Figure{complete.Name, crowdedKeys, "one_ns"}, Figure{complete.Name, quietKeys, "one_ns"})},
		})
}
