package suite

import "fmt"

func transactions() jobGroup {
	committing := func(producers int) Load {
		return Load{Nodes: 1, Partitions: 12, Connections: producers, InFlight: 100, RecordBytes: 130}
	}
	counting := func(partitions int) Load {
		return Load{Nodes: 1, Partitions: partitions, RecordBytes: 130}.through(Java)
	}
	return jobGroup{"Transactions", []job{
		newJob("4 franz-go producers", "transactions", "transactions", "4", committing(4)).withFsyncs(),
		newJob("40 franz-go producers", "transactions", "transactions", "40", committing(40)).withFsyncs(),
		newJob("4 Java producers", "transactions", "java-transactions", "4", committing(4).through(Java)).withFsyncs(),
		newJob("40 Java producers", "transactions", "java-transactions", "40", committing(40).through(Java)).withFsyncs(),
		newJob("Streams over 4 partitions", "events", "streams", "4p", counting(4)).withFsyncs(),
		newJob("Streams over 40 partitions", "events", "streams", "40p", counting(40)).withFsyncs(),
	}}
}

func largeClusters() jobGroup {
	rebalance := func(label, suffix string, members int) job {
		return newJob(label, "rebalances", "rebalance", suffix, Load{Nodes: 1, Partitions: 100, Connections: members}).withFsyncs()
	}
	metadata := func(label, suffix string, partitions int) job {
		j := newJob(label, "requests", "metadata", suffix, Load{Nodes: 1, Partitions: 1})
		j.Size = partitions
		return j
	}
	return jobGroup{"Large groups and many partitions", []job{
		rebalance("A group of 100", "100", 100),
		rebalance("A group of 1,000", "1k", 1000),
		metadata("Metadata of 5,000 partitions", "5k", 5000),
		metadata("Metadata of 50,000 partitions", "50k", 50_000),
	}}
}

func catchingUp() jobGroup {
	g := jobGroup{title: "A new replica catches up"}
	for _, mb := range []int{50, 500} {
		l := Load{Nodes: 3, Partitions: 12, Connections: 2, InFlight: 5000, RecordBytes: 1000, MB: mb}
		g.jobs = append(g.jobs, newJob(fmt.Sprint(mb, " MB of events"), "records", "new-replica", fmt.Sprint(mb, "MB"), l).withFsyncs())
	}
	return g
}
