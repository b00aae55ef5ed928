package suite

import "slices"

func scheduleRow(workload, suffix string, records, repeats int, contenders ...Contender) Row {
	row := brokerRow("schedule-"+workload, suffix, Load{Nodes: 1, Partitions: 1}, contenders...).repeated(repeats)
	row.Size = records
	return row
}

var (
	deliveryLateness = scheduleRow("lateness", "", 150_000, 1, pawlSynced, pawlUnsynced)
	plainRate        = scheduleRow("plain", "", 2_000_000, 3, pawlSynced)
	schedulingRate   = scheduleRow("rate", "", 2_000_000, 3, pawlSynced)
	schedulingByID   = scheduleRow("rate-with-ids", "", 2_000_000, 3, pawlSynced)
	deliveryBurst    = scheduleRow("burst", "", 1_000_000, 1, pawlSynced)
	pending1M        = scheduleRow("pending", "1M", 1_000_000, 1, pawlSynced)
	pending10M       = scheduleRow("pending", "10M", 10_000_000, 1, pawlSynced)

	acknowledgedRate = measure{"acknowledged_per_second", "acknowledged a second", true}
	indexedRate      = measure{"records_per_second", "a second, counted until all are indexed", true}
	lastDelivery     = measure{"last_delivery_ms", "ms until all are received", false}
	otherProduce     = measure{"other_produce_ms", "worst ms for a produce to another topic meanwhile", false}
	filling          = measure{"filling_mb", "most resident MB while they are scheduled", false}
	cleanStart       = measure{"start_ms", "ms from a start to a new record's delivery", false}
	reindexing       = measure{"reindex_ms", "the same without the index", false}
)

// scheduling has no peer, since Kafka cannot schedule a record.
func scheduling() Section {
	pawl := func(row Row, m measure) Figure { return Figure{row.Name, pawlSynced, m.metric} }
	overPlain := func(label string, row Row) Check {
		return ratio(label, pawl(row, acknowledgedRate), pawl(plainRate, acknowledgedRate))
	}
	return Section{
		Name: "schedule",
		Rows: []Row{deliveryLateness, plainRate, schedulingRate, schedulingByID, deliveryBurst, pending1M, pending10M},
		Tables: []Table{
			{Title: "Lateness", Columns: []Contender{pawlSynced, pawlUnsynced}, Lines: lines(rows(deliveryLateness), p50, p99, steadyCPU)},
			{Title: "Scheduling and delivering", Columns: []Contender{pawlSynced}, Lines: slices.Concat(
				lines(rows(plainRate), acknowledgedRate, recordCPU),
				lines(rows(schedulingRate, schedulingByID), acknowledgedRate, indexedRate, recordCPU),
				lines(rows(deliveryBurst), lastDelivery, otherProduce),
				lines(rows(pending1M, pending10M), resident, filling, steadyCPU, cleanStart, reindexing),
			)},
		},
		Targets: []Target{
			under(10, "ms", "p99 lateness, fsync off", Check{Of: Figure{deliveryLateness.Name, pawlUnsynced, p99.metric}}),
			atLeast(0.5, "Scheduling's rate over a plain produce's",
				[]Check{overPlain("no ids", schedulingRate), overPlain("with ids", schedulingByID)}),
			under(10_000, "ms", "A million that are due at once are all received", Check{Of: pawl(deliveryBurst, lastDelivery)}),
			under(256, "MB", "Memory with 10 million pending", Check{Of: pawl(pending10M, resident)}),
			atMost(1.5, "The same, over that with 1 million", growth(pending1M, pending10M, resident)),
			under(1, "ms", "CPU in a second, while nothing is due", Check{Of: pawl(pending10M, steadyCPU)}),
			under(2000, "ms", "From a start to a new record's delivery", Check{Of: pawl(pending10M, cleanStart)}),
		},
	}
}
