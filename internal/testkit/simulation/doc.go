// Package simulation has only tests. It runs whole clusters in a synctest bubble, under the load of package
// workload and a seeded schedule of faults. Package history checks the outcome.
//
//	go test ./internal/testkit/simulation -schedules 1000
//	go test ./internal/testkit/simulation -seed 17 -schedules 1 -count 20
//	go test ./internal/testkit/simulation -v -seed 0    # fresh seeds, which it prints
//
// A seed fixes the cluster's shape and the faults, but not the order in which Go runs
// goroutines, so a failure may take several runs of its seed to come back.
package simulation
