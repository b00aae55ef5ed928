package suite

import "slices"

// A pairing is the two contenders that a ratio compares.
type pairing []Contender

// over returns a check for each row: the first contender's figure divided by the second's.
func (p pairing) over(m measure, of ...Row) (checks []Check) {
	for _, row := range of {
		label := rowLabels[row.Name]
		if len(of) == 1 {
			label = ""
		}
		checks = append(checks, ratio(label, Figure{row.Name, p[0], m.metric}, Figure{row.Name, p[1], m.metric}))
	}
	return checks
}

// inBothModes compares like with like, without fsync and with it.
func inBothModes(m measure, without, with Row) []Check {
	checks := slices.Concat(pairing(unsynced).over(m, without), pairing(synced).over(m, with))
	checks[0].Label, checks[1].Label = "neither fsyncs", "both fsync"
	return checks
}

// growth returns a check for each measure: Pawl's figure in the large row divided by that in the small row.
func growth(small, large Row, measures ...measure) (checks []Check) {
	for _, m := range measures {
		checks = append(checks, ratio(m.label, Figure{large.Name, pawlSynced, m.metric}, Figure{small.Name, pawlSynced, m.metric}))
	}
	return checks
}

func atLeast(times float64, name string, checks []Check) Target {
	return Target{Name: name, Checks: checks, Bound: times, Unit: "×", Digits: 2}
}

func atMost(times float64, name string, checks []Check) Target {
	return Target{Name: name, Checks: checks, Bound: times, AtMost: true, Unit: "×", Digits: 2}
}

func under(bound float64, unit, name string, checks ...Check) Target {
	return Target{Name: name, Checks: checks, Bound: bound, AtMost: true, Unit: " " + unit, Digits: 1}
}

func testStartUnder(ms float64, name string, row Row) Target {
	return under(ms, "ms", name,
		Check{Label: "first test", Of: Figure{row.Name, brokertest, firstStart.metric}},
		Check{Label: "later tests", Of: Figure{row.Name, brokertest, laterStart.metric}})
}

func brokerTargets() []Target {
	neither, both, asShipped := pairing(unsynced), pairing(synced), pairing(defaults)
	batches := rows(small1, small100, large1, large100)
	return []Target{
		atLeast(1.2, "Everyday work, default against default: rate over Kafka's", asShipped.over(recordRate, everyday...)),
		atMost(1, "The same: CPU over Kafka's", asShipped.over(recordCPU, everyday...)),
		atLeast(1.2, "The same for 30 s: rate", asShipped.over(recordRate, sustained...)),
		atMost(1, "The same for 30 s: CPU", asShipped.over(recordCPU, sustained...)),
		atLeast(1.2, "The same on three nodes: rate", asShipped.over(recordRate, everydayOnThree...)),
		atMost(1, "The same on three nodes: CPU", asShipped.over(recordCPU, everydayOnThree...)),
		atLeast(2, "Everyday work, both with fsync: rate over Kafka's", both.over(recordRate, everyday...)),
		atLeast(2, "The same on three nodes", both.over(recordRate, everydayOnThree...)),
		atMost(1, "To a parked consumer, default against default: median over Kafka's", asShipped.over(p50, latency, clusterLatency)),
		atMost(0.5, "Batched produce: CPU over Kafka's", neither.over(recordCPU, batches...)),
		atLeast(1, "Batched produce: throughput over Kafka's", neither.over(recordRate, batches...)),
		atMost(2, "Batched produce of 1 KB: CPU over the bare loop's", pairing{pawlUnsynced, bareLoop}.over(recordCPU, large1, large100)),
		atLeast(2, "One record a request, 100 connections: requests a second over Kafka's", neither.over(recordRate, single1, single100)),
		atLeast(3, "The same, both with fsync", both.over(recordRate, single1, single100)),
		atMost(1, "Consume: CPU a byte over Kafka's", neither.over(byteCPU, consume1, consume100)),
		atMost(0.5, "To a parked consumer, at half of Kafka's top rate: p99 over Kafka's", inBothModes(p99, latency, latencySynced)),
		atLeast(1.5, "Three nodes, `acks=all`: throughput over Kafka's", inBothModes(recordRate, cluster, cluster)),
		atMost(0.5, "Three nodes, `acks=all`: p99 over Kafka's", inBothModes(p99, clusterLatency, clusterLatencySynced)),
		atMost(0.2, "10,000 parked fetches: memory over Kafka's", asShipped.over(resident, parked10k)),
		atMost(0.5, "10,000 parked fetches: CPU a fetch over Kafka's", asShipped.over(fetchCPU, parked10k)),
		atLeast(20, "Launch to the first record consumed: times sooner than Kafka",
			pairing{kafkaUnsynced, pawlSynced}.over(firstRecord, launch)),
		atMost(0.1, "Memory when idle, over Kafka's", asShipped.over(resident, launch)),
		under(40, "MB", "Memory when idle", Check{Of: Figure{launch.Name, pawlSynced, resident.metric}}),
		atMost(0.1, "Memory under load, over Kafka's",
			neither.over(resident, slices.Concat(batches, rows(single1, single100, consume1, consume100, cluster))...)),
		atMost(10, "Cost of ten times the partitions", growth(partitions1k, partitions10k, creating, restarting, resident)),
		atMost(10, "Cost of ten times the connections", growth(parked1k, parked10k, steadyCPU, waking, resident)),
		atMost(10, "Cost of ten times the log", growth(shortLog, longLog, restarting, recovering, resident)),
		under(1, "ms", "CPU a second with 10,000 idle partitions", Check{Of: Figure{partitions10k.Name, pawlSynced, steadyCPU.metric}}),
		testStartUnder(10, "`brokertest` starts a node with a topic", testStart1),
		testStartUnder(50, "`brokertest` starts three", testStart3),
	}
}
