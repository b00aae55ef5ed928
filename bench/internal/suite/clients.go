package suite

// A job is work that whole clients do, on which the brokers are compared as they are shipped.
type job struct {
	Row
	label string
	unit  string // what the workload counts as a record, in the plural
	// fsyncs says that the work waits for Pawl's fsyncs. Other work is to take half of Kafka's CPU.
	fsyncs bool
}

// newJob makes a row that runs three times for each broker.
func newJob(label, unit, workload, suffix string, l Load) job {
	return job{Row: brokerRow(workload, suffix, l, defaults...).repeated(3), label: label, unit: unit}
}

func (j job) withFsyncs() job {
	j.fsyncs = true
	return j
}

// A jobGroup is the jobs of one table.
type jobGroup struct {
	title string
	jobs  []job
}

func wholeClients() Section {
	s := Section{Name: "clients"}
	for _, group := range []jobGroup{
		// Groups that share a Kafka cluster are adjacent.
		reading(),
		codecJobs(), tlsJobs(),
		compaction(),
		transactions(),
		largeClusters(),
		catchingUp(),
	} {
		group.addTo(&s)
	}
	addCompactionWrites(&s)
	addCommandLine(&s)
	return s
}

func (g jobGroup) addTo(s *Section) {
	table := Table{Title: g.title, Columns: defaults}
	rate := atLeast(1, g.title+": rate over Kafka's", nil)
	cpu := map[bool]*Target{
		true:  new(atMost(1, g.title+": CPU over Kafka's", nil)),
		false: new(atMost(0.5, g.title+": CPU over Kafka's, where nothing is fsynced", nil)),
	}
	for _, j := range g.jobs {
		s.Rows = append(s.Rows, j.Row)
		table.Lines = append(table.Lines,
			Line{Label: j.label + ": " + j.unit + " a second", Row: j.Row, Metric: recordRate.metric, MoreIsBetter: true},
			Line{Label: j.label + ": CPU ns for each", Row: j.Row, Metric: recordCPU.metric})
		rate.Checks = append(rate.Checks, j.overKafka(recordRate))
		cpu[j.fsyncs].Checks = append(cpu[j.fsyncs].Checks, j.overKafka(recordCPU))
	}
	s.Tables = append(s.Tables, table)
	for _, target := range []*Target{&rate, cpu[true], cpu[false]} {
		if len(target.Checks) > 0 {
			s.Targets = append(s.Targets, *target)
		}
	}
}

func (j job) overKafka(m measure) Check {
	return ratio(j.label, Figure{j.Name, pawlSynced, m.metric}, Figure{j.Name, kafkaUnsynced, m.metric})
}
