package compare

import (
	"flag"
	"testing"

	"github.com/pawlmq/pawl/compat/internal/kafka"
	"github.com/pawlmq/pawl/compat/internal/pawl"
)

const defaultEpisodes = 24

var (
	seed      = flag.Uint64("seed", 1, "the first episode's seed")
	episodes  = flag.Int("episodes", defaultEpisodes, "how many episodes to play; with fewer than the default, coverage is not checked")
	kafkaAddr = flag.String("kafka", "", "the address of a running `go run ./cmd/kafka`, instead of starting one")
	twinAddr  = flag.String("twin", "", "the address of a second one, to compare Kafka with itself")
)

// noUpkeep keeps retention and compaction, which run when they please, out of the comparison.
var noUpkeep = []string{"log.retention.check.interval.ms=86400000", "log.cleaner.backoff.ms=86400000"}

// kafkaNoUpkeep also puts off Kafka's first round of upkeep, and its expiry of producers.
var kafkaNoUpkeep = append([]string{"log.initial.task.delay.ms=86400000", "producer.id.expiration.check.interval.ms=86400000"}, noUpkeep...)

func brokers(t *testing.T) Options {
	t.Helper()
	options := Options{KafkaAddr: *kafkaAddr, PawlAddr: *twinAddr, PawlIsKafka: *twinAddr != ""}
	if options.KafkaAddr == "" {
		node, err := kafka.Start(t.TempDir(), kafkaNoUpkeep...)
		if err != nil {
			t.Fatal(err)
		}
		t.Cleanup(node.Kill)
		options.KafkaAddr = node.Addr
	}
	if options.PawlAddr == "" {
		options.PawlAddr = pawl.Start(t, pawl.Options{Settings: noUpkeep}).Addr
	}
	return options
}

func TestPawlAnswersAsKafkaDoes(t *testing.T) {
	options := brokers(t)
	options.FirstSeed, options.Episodes = *seed, *episodes
	report, err := Run(options)
	if err != nil {
		t.Error(err)
	}
	t.Logf("compared %d requests, seeds %d to %d; allowances used: %v", report.Requests, *seed, *seed+uint64(*episodes)-1, report.Allowed)
	for _, difference := range report.Differences {
		t.Error(difference)
	}
	if *episodes >= defaultEpisodes && len(report.Uncovered) > 0 {
		t.Errorf("never compared: %q", report.Uncovered)
	}
}
