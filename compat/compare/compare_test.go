package compare

import (
	"flag"
	"slices"
	"strings"
	"testing"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/pawlmq/pawl/compat/internal/kafka"
	"github.com/pawlmq/pawl/compat/internal/pawl"
)

const defaultEpisodes = 24

var (
	seed      = flag.Uint64("seed", 1, "the first episode's seed")
	episodes  = flag.Int("episodes", defaultEpisodes, "how many episodes to play; with fewer than the default, coverage is not checked")
	trace     = flag.Bool("trace", false, "log every step's request and answers")
	kafkaAddr = flag.String("kafka", "", "the address of a Kafka from ../cmd/kafka, instead of starting one")
	twinAddr  = flag.String("twin", "", "the address of a second one, to compare Kafka with itself")
)

func TestMain(m *testing.M) { pawl.Main(m) }

// noUpkeep postpones retention and compaction, which would run at different times on the two brokers.
var noUpkeep = []string{
	"log.retention.check.interval.ms=86400000", "log.cleaner.backoff.ms=86400000", "offsets.retention.check.interval.ms=86400000",
}

// kafkaNoUpkeep also puts off Kafka's first round of upkeep, and its expiry of producers.
var kafkaNoUpkeep = append([]string{"log.initial.task.delay.ms=86400000", "producer.id.expiration.check.interval.ms=86400000"}, noUpkeep...)

// TestAgainstKafka holds every test that needs Kafka, so that it starts once.
func TestAgainstKafka(t *testing.T) {
	options := Options{KafkaAddr: *kafkaAddr, PawlAddr: *twinAddr, PawlIsKafka: *twinAddr != "", FirstSeed: 1, Episodes: 1}
	if options.KafkaAddr == "" {
		node, err := kafka.Start(t.TempDir(), append(kafkaNoUpkeep, "group.initial.rebalance.delay.ms=0")...)
		if err != nil {
			t.Fatal(err)
		}
		t.Cleanup(node.Kill)
		options.KafkaAddr = node.Addr
	}
	if options.PawlAddr == "" {
		options.PawlAddr = pawl.Start(t, pawl.Options{Settings: noUpkeep}).Addr
	}
	t.Run("answers agree", func(t *testing.T) { testAnswersAgree(t, options) })
	t.Run("planted faults are found", func(t *testing.T) { testPlantedFaultsAreFound(t, options) })
	t.Run("the page lists the versions", func(t *testing.T) { testPageListsVersions(t, options) })
	options.Groups = true
	t.Run("groups agree", func(t *testing.T) { testAnswersAgree(t, options) })
	t.Run("faults planted in groups are found", func(t *testing.T) { testPlantedGroupFaultsAreFound(t, options) })
	options.Groups, options.Transactions = false, true
	t.Run("transactions agree", func(t *testing.T) { testAnswersAgree(t, options) })
	t.Run("faults planted in transactions are found", func(t *testing.T) { testPlantedTxnFaultsAreFound(t, options) })
}

func testAnswersAgree(t *testing.T, options Options) {
	options.FirstSeed, options.Episodes = *seed, *episodes
	if options.Groups {
		options.Episodes = max(1, *episodes/3) // they are slower, and have fewer requests to cover
	}
	if options.Transactions {
		options.Episodes = max(1, *episodes/2)
	}
	if *trace {
		options.Trace = func(line string) { t.Log(line) }
	}
	report, err := Run(options)
	if err != nil {
		t.Error(err)
	}
	t.Logf("compared %d requests from seeds %d to %d; allowances used: %v",
		report.Requests, *seed, *seed+uint64(options.Episodes)-1, report.Allowed)
	for _, difference := range report.Differences {
		t.Error(difference)
	}
	if *episodes >= defaultEpisodes && len(report.Uncovered) > 0 {
		t.Errorf("never compared: %q", report.Uncovered)
	}
}

// planted has bugs like those of other brokers. Each key is the text that the report must then contain.
var planted = map[string]func(kmsg.Response){
	".BaseOffset: Kafka -1, Pawl 0": plant(func(r *kmsg.ProduceResponse) {
		for _, topic := range r.Topics {
			for i, p := range topic.Partitions {
				topic.Partitions[i].BaseOffset = max(p.BaseOffset, 0)
			}
		}
	}),
	`.RecordBatches: Kafka "", Pawl null`: plantInFetch(4, 9, func(p *kmsg.FetchResponseTopicPartition) {
		if len(p.RecordBatches) == 0 {
			p.RecordBatches = nil
		}
	}),
	"wrong checksum": plantInFetch(10, 13, func(p *kmsg.FetchResponseTopicPartition) {
		if len(p.RecordBatches) > 0 {
			p.RecordBatches[checksumAt] ^= 1
		}
	}),
	"Kafka 3 UNKNOWN_TOPIC_OR_PARTITION, Pawl 5": plant(func(r *kmsg.ListOffsetsResponse) {
		for _, topic := range r.Topics {
			for i, p := range topic.Partitions {
				if p.ErrorCode == kerr.UnknownTopicOrPartition.Code {
					topic.Partitions[i].ErrorCode = kerr.LeaderNotAvailable.Code
				}
			}
		}
	}),
	`.ErrorMessage: Kafka no text, Pawl text "fine"`: plant(func(r *kmsg.DescribeConfigsResponse) {
		for i := range r.Resources {
			r.Resources[i].ErrorMessage = new("fine")
		}
	}),
	".ProducerID: Kafka": plant(func(r *kmsg.InitProducerIDResponse) { r.ProducerID = min(r.ProducerID, 0) }),
	".MaxVersion: Kafka": plant(func(r *kmsg.ApiVersionsResponse) {
		for i := range r.ApiKeys {
			r.ApiKeys[i].MaxVersion++
		}
	}),
}

func plant[R kmsg.Response](fault func(R)) func(kmsg.Response) {
	return func(answer kmsg.Response) {
		if typed, ok := answer.(R); ok {
			fault(typed)
		}
	}
}

func plantInFetch(firstVersion, lastVersion int16, fault func(*kmsg.FetchResponseTopicPartition)) func(kmsg.Response) {
	return plant(func(r *kmsg.FetchResponse) {
		for _, topic := range r.Topics {
			for i := range topic.Partitions {
				if firstVersion <= r.Version && r.Version <= lastVersion {
					fault(&topic.Partitions[i])
				}
			}
		}
	})
}

// runWithFaults plants bugs in Pawl's responses. For each bug, the report must contain its key.
func runWithFaults(t *testing.T, options Options, faults map[string]func(kmsg.Response)) Report {
	t.Helper()
	options.Episodes = 2
	options.tamper = func(answer kmsg.Response) {
		for _, fault := range faults {
			fault(answer)
		}
	}
	report, err := Run(options)
	if err != nil {
		t.Fatal(err)
	}
	var found strings.Builder
	for _, difference := range report.Differences {
		found.WriteString(strings.Join(difference.Fields, "\n") + "\n")
	}
	for want := range faults {
		if !strings.Contains(found.String(), want) {
			t.Errorf("no difference says %q:\n%s", want, &found)
		}
	}
	return report
}

func testPlantedFaultsAreFound(t *testing.T, options Options) {
	report := runWithFaults(t, options, planted)
	if want := "DescribeConfigs v4: no success"; !slices.Contains(report.Uncovered, want) {
		t.Errorf("answers that differed counted as covered: %q lacks %q", report.Uncovered, want)
	}
}
