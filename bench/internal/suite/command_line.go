package suite

// These contenders are command-line clients. The broker of both is Pawl, without fsync.
var (
	PawlTool = Contender{"pawl-tool", "pawl", Pawl, false}
	kcat     = Contender{"kcat", "kcat", Peer, false}
)

// addCommandLine compares `pawl produce` and `pawl consume` with kcat.
func addCommandLine(s *Section) {
	const title = "The command line"
	table := Table{Title: title, Columns: []Contender{PawlTool, kcat}}
	rate, cpu := atLeast(1, title+": rate over kcat's", nil), atMost(1, title+": CPU over kcat's", nil)
	for _, command := range []struct{ label, workload string }{{"Produce", "send"}, {"Consume", "receive"}} {
		for _, input := range []struct {
			label, suffix   string
			recordBytes, mb int
		}{
			{"one record", "tool-one", usualBytes, 0},
			{"60 MB of 130 B", "tool-130B", usualBytes, 60},
			{"200 MB of 1300 B", "tool-1300B", tenfoldBytes, 200},
		} {
			label := command.label + ", " + input.label
			l := clientEvents(Librdkafka, "none", input.recordBytes, input.mb)
			row := brokerRow(command.workload, input.suffix, l, table.Columns...).repeated(3)
			s.Rows = append(s.Rows, row)
			table.Lines = append(table.Lines,
				Line{Label: label + ": ms", Row: row, Metric: "tool_ms"},
				Line{Label: label + ": the tool's CPU ms", Row: row, Metric: "tool_cpu_ms"})
			rate.Checks = append(rate.Checks, ratio(label, Figure{row.Name, kcat, "tool_ms"}, Figure{row.Name, PawlTool, "tool_ms"}))
			cpu.Checks = append(cpu.Checks, ratio(label, Figure{row.Name, PawlTool, "tool_cpu_ms"}, Figure{row.Name, kcat, "tool_cpu_ms"}))
		}
	}
	s.Tables, s.Targets = append(s.Tables, table), append(s.Targets, rate, cpu)
}
