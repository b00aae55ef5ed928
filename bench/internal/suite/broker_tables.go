package suite

import "slices"

// A measure is a metric and its label in a table.
type measure struct {
	metric, label string
	moreIsBetter  bool
}

var (
	recordRate = measure{"records_per_second", "records a second", true}
	byteRate   = measure{"mb_per_second", "MB a second", true}
	recordCPU  = measure{"record_cpu_ns", "CPU ns a record", false}
	byteCPU    = measure{"kb_cpu_ns", "CPU ns a KB", false}
	fetchCPU   = measure{"request_cpu_us", "CPU µs a fetch", false}
	steadyCPU  = measure{"cpu_ms_per_second", "CPU ms a second", false}
	resident   = measure{"resident_mb", "resident MB", false}
	compiling  = measure{"compiler_percent", "% of CPU in JVM compilers", false}
	offered    = measure{"offered_per_second", "records offered a second", true}
	p50        = measure{PercentileMetric(50), "median ms", false}
	p99        = measure{PercentileMetric(99), "p99 ms", false}
	p999       = measure{PercentileMetric(99.9), "p99.9 ms", false}

	waking      = measure{"wake_ms", "ms to wake them all", false}
	firstRecord = measure{"first_record_ms", "ms to the first record", false}
	creating    = measure{"create_ms", "ms to create and write to them", false}
	restarting  = measure{"restart_ms", "ms to stop and start", false}
	recovering  = measure{"recover_ms", "ms to start after `kill -9`", false}

	firstStart = measure{"first_start_ms", "ms to start, first test", false}
	laterStart = measure{"start_ms", "ms to start, later tests", false}
	wholeTest  = measure{"test_ms", "ms for a whole test", false}
)

var rowLabels = map[string]string{
	small1.Name: "100 B, 1 partition", small100.Name: "100 B, 100 partitions",
	large1.Name: "1 KB, 1 partition", large100.Name: "1 KB, 100 partitions",
	single1.Name: "Singles, 1 partition", single100.Name: "Singles, 100 partitions",
	consume1.Name: "Consume, 1 partition", consume100.Name: "Consume, 100 partitions",
	latency.Name: "One node", latencySynced.Name: "One node",
	clusterLatency.Name: "Three nodes", clusterLatencySynced.Name: "Three nodes", cluster.Name: "1 KB, three nodes",
	clusterSingles.Name: "Singles, three nodes", cluster100.Name: "1 KB, 100 partitions, three nodes",
	lz4Events.Name: "JSON with lz4", zstdEvents.Name: "JSON with zstd", committing.Name: "Offset commits",
	clusterLZ4.Name: "JSON with lz4, three nodes", clusterZstd.Name: "JSON with zstd, three nodes",
	clusterCommitting.Name: "Offset commits, three nodes", sustainedEvents.Name: "JSON with lz4, for 30 s",
	sustained1.Name: "1 KB, 1 partition, for 30 s", sustained100.Name: "1 KB, 100 partitions, for 30 s",
	parked1k.Name: "1,000 connections", parked10k.Name: "10,000 connections",
	partitions1k.Name: "1,000 idle partitions", partitions10k.Name: "10,000 idle partitions",
	shortLog.Name: "A log of 200 MB", longLog.Name: "A log of 2 GB",
	deliveryLateness.Name: "10,000 deliveries a second", plainRate.Name: "Plain produce", schedulingRate.Name: "Scheduling",
	schedulingByID.Name: "Scheduling, each with an id", deliveryBurst.Name: "A million due in one millisecond",
	pending1M.Name: "1 million pending", pending10M.Name: "10 million pending",
	tools.Name: "1 KB", launch.Name: "A new node",
	testStart1.Name: "One node", testStart3.Name: "Three nodes",
}

// lines gives each of the rows a line for each measure.
func lines(rows []Row, measures ...measure) (all []Line) {
	for _, row := range rows {
		for _, m := range measures {
			all = append(all, Line{Label: rowLabels[row.Name] + ": " + m.label, Row: row, Metric: m.metric, MoreIsBetter: m.moreIsBetter})
		}
	}
	return all
}

func rows(of ...Row) []Row { return of }

// plotted gives a panel to each line of one measure.
func plotted(all []Line, m measure) []Line {
	for i, l := range all {
		if l.Metric == m.metric {
			all[i].Plotted = rowLabels[l.Row.Name]
		}
	}
	return all
}

func brokerTables() []Table {
	batches := []measure{recordRate, recordCPU, byteCPU, resident}
	durable := func(of ...Row) []Line {
		all := lines(of, recordRate, recordCPU)
		for i, l := range all {
			if l.Metric == recordRate.metric && slices.ContainsFunc(everyday, func(r Row) bool { return r.Name == l.Row.Name }) {
				all[i].Plotted = rowLabels[l.Row.Name]
			}
		}
		return slices.Concat(all, lines(rows(large1, large100, cluster), resident), lines(rows(cluster, clusterLZ4), compiling))
	}
	return []Table{
		{
			Title: "Neither fsyncs: produce", Columns: withBare,
			Plot: "broker-produce", PlotTitle: "Batched produce, neither fsyncs: the broker's CPU ns a record (less is better)",
			Lines: slices.Concat(
				plotted(lines(rows(small1, small100, large1, large100), batches...), recordCPU),
				lines(rows(cluster), batches...), lines(rows(cluster), compiling),
				lines(rows(single1, single100, clusterSingles), recordRate, recordCPU, resident),
				lines(rows(lz4Events, zstdEvents, committing), recordRate, recordCPU),
				lines(rows(cluster100, clusterLZ4, clusterZstd, clusterCommitting), recordRate, recordCPU)),
		},
		latencyTable("Neither fsyncs", "broker-latency-nosync", unsynced, latency, clusterLatency),
		{
			Title: "Both fsync: produce", Columns: synced, Lines: durable(slices.Concat(everyday, everydayOnThree)...),
			Plot: "broker-fsync", PlotTitle: "Everyday work, both fsync: records a second (more is better)",
		},
		latencyTable("Both fsync", "broker-latency-fsync", synced, latencySynced, clusterLatencySynced),
		{
			Title: "Default against default: produce", Columns: defaults,
			Lines:     durable(slices.Concat(everyday, sustained, everydayOnThree)...),
			Plot:      "broker-defaults",
			PlotTitle: "Everyday work, Pawl with fsync and Kafka without: records a second (more is better)",
		},
		latencyTable("Default against default", "broker-latency-defaults", defaults, latency, clusterLatency),
		{Title: "Consume from the page cache", Columns: unsynced, Lines: lines(rows(consume1, consume100), byteRate, byteCPU, resident)},
		{Title: "Kafka's own tools as the client", Columns: unsynced, Lines: lines(rows(tools),
			measure{"produce_per_second", "records produced a second", true}, measure{"produce_cpu_ns", "CPU ns a record produced", false},
			measure{
				"consume_per_second", "records consumed a second", true,
			}, measure{"consume_cpu_ns", "CPU ns a record consumed", false})},
		{Title: "Parked fetches", Columns: defaults, Lines: lines(rows(parked1k, parked10k), resident, fetchCPU, steadyCPU, waking)},
		{Title: "Launch, then idle", Columns: defaults, Lines: lines(rows(launch), firstRecord, resident)},
		{Title: "Ten times the partitions, and the log", Columns: []Contender{pawlSynced}, Lines: slices.Concat(
			lines(rows(partitions1k, partitions10k), creating, restarting, resident, steadyCPU),
			lines(rows(shortLog, longLog), byteRate, byteCPU, resident, restarting, recovering))},
		{
			Title: "Start-up in a test", Columns: testStart1.Contenders,
			Lines: lines(rows(testStart1, testStart3), firstStart, laterStart, wholeTest),
		},
	}
}

func latencyTable(mode, plot string, columns []Contender, of ...Row) Table {
	return Table{
		Title: mode + ": to a parked consumer", Columns: columns,
		Lines: plotted(lines(of, offered, p50, p99, p999, recordCPU, compiling), p99),
		Plot:  plot, PlotTitle: mode + ": ms to a parked consumer, by percentile (less is better)", Curves: true,
	}
}
