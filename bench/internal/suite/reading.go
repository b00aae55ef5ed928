package suite

// reading is the work of consumers.
func reading() jobGroup {
	// The records of these three are not compressed, as with the Java client, so that the client is less of a bottleneck.
	stored := Load{Nodes: 1, Partitions: 12, InFlight: 1000, RecordBytes: 1000, Codec: "none"}
	wide := Load{Nodes: 1, Partitions: 100, InFlight: 2000, RecordBytes: 1000, Codec: "none", Client: Java}
	shared := Load{Nodes: 1, Partitions: 1, Connections: 100, InFlight: 100, RecordBytes: 1000, Codec: "none"}
	aborted := Load{Nodes: 1, Partitions: 12, Connections: 40, InFlight: 2, RecordBytes: 130}
	tailed := func(consumers int) Load {
		return Load{Nodes: 1, Partitions: 1, Connections: consumers, InFlight: 10, RecordBytes: 130}
	}
	busy := func(partitions int) Load {
		return Load{Nodes: 1, Partitions: partitions, Connections: 4, InFlight: 10, RecordBytes: 130}
	}
	return jobGroup{"Reading", []job{
		newJob("From the disk, 40 MB", "records", "cold", "40MB", stored).over(40_000),
		newJob("From the disk, 400 MB", "records", "cold", "400MB", stored).over(400_000),
		newJob("From the disk after Pawl's restart, 400 MB", "records", "cold-restarted", "400MB", stored).over(400_000),
		newJob("The Java consumer, 100 partitions", "records", "java-read", "100p", wide).over(100_000),
		newJob("100 consumers catch up on 2 MB", "records", "fan-out", "2MB", shared).over(2000),
		newJob("100 consumers catch up on 20 MB", "records", "fan-out", "20MB", shared).over(20_000),
		newJob("100 consumers tail a partition", "records", "tail", "100", tailed(100)).withFsyncs(),
		newJob("1,000 consumers tail a partition", "records", "tail", "1k", tailed(1000)).withFsyncs(),
		newJob("`read_committed` over 1,200 aborts", "records", "aborts", "1200", aborted).over(200),
		newJob("`read_committed` over 12,000 aborts", "records", "aborts", "12k", aborted).over(2000),
		newJob("Time lookups in 100,000 records", "lookups", "times", "100k", events("snappy")).over(100_000),
		newJob("Time lookups in a million records", "lookups", "times", "1M", events("snappy")).over(1_000_000),
		newJob("A large `min_bytes`, 100 partitions", "records", "min-bytes", "100p", busy(100)).withFsyncs(),
		newJob("A large `min_bytes`, 1,000 partitions", "records", "min-bytes", "1000p", busy(1000)).withFsyncs(),
		newJob("A large `min_bytes`, 1,000 partitions, no session", "records", "min-bytes-sessionless", "1000p", busy(1000)).withFsyncs(),
	}}
}

// over sets how many records or transactions the topic is filled with.
func (j job) over(size int) job {
	j.Size = size
	return j
}
