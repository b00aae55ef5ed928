package suite

func compaction() jobGroup {
	keys := func(label, workload, suffix string, count, repeats int) job {
		j := newJob(label, "records", workload, suffix, Load{Nodes: 1, Partitions: 1, RecordBytes: 130}).withFsyncs()
		j.Size, j.Repeats = count, repeats
		return j
	}
	return jobGroup{"Compaction", []job{
		keys("1 million keys", "compact", "1M", 1_000_000, 3),
		keys("10 million keys", "compact-large", "10M", 10_000_000, 1),
	}}
}

// addCompactionWrites adds what the rows of compaction measure besides their rate and CPU.
func addCompactionWrites(s *Section) {
	const metric = "written_over_log"
	table := Table{Title: "Compaction: bytes written over the log's size", Columns: defaults}
	var checks []Check
	for _, j := range compaction().jobs {
		table.Lines = append(table.Lines, Line{Label: j.label, Row: j.Row, Metric: metric})
		checks = append(checks, Check{Label: j.label, Of: Figure{j.Name, pawlSynced, metric}})
	}
	s.Tables, s.Targets = append(s.Tables, table), append(s.Targets, atMost(2, table.Title, checks))
}
