package apps

import (
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"
)

// The classes that Kafka's shell scripts start.
const (
	topicsTool       = "TopicCommand"
	configsTool      = "ConfigCommand"
	producerTool     = "ConsoleProducer"
	consumerTool     = "consumer.ConsoleConsumer"
	groupsTool       = "consumer.group.ConsumerGroupCommand"
	offsetsTool      = "GetOffsetShell"
	deleteTool       = "DeleteRecordsCommand"
	transactionsTool = "TransactionsCommand"
)

// A shell runs Kafka's tools against one broker, each in a JVM of its own.
type shell struct {
	t    *testing.T
	addr string
}

func newShell(t *testing.T) shell {
	t.Parallel()
	return shell{t, startBroker(t)}
}

func (s shell) tool(class, args string) program {
	return java.with("org.apache.kafka.tools."+class, "--bootstrap-server", s.addr).with(strings.Fields(args)...)
}

// want expects the tool to succeed and print exactly these lines. In them, *
// stands for any one word, and a space for any run of blanks.
func (s shell) want(class, args string, lines ...string) {
	s.t.Helper()
	if err := s.check(class, args, lines...); err != nil {
		s.t.Fatal(err)
	}
}

// eventually is want for a change that Kafka, unlike Pawl, applies after it has answered.
func (s shell) eventually(class, args string, lines ...string) {
	s.t.Helper()
	if *onKafka {
		await(s.t, func() error { return s.check(class, args, lines...) })
	} else {
		s.want(class, args, lines...)
	}
}

func (s shell) check(class, args string, lines ...string) error {
	s.t.Helper()
	output, log, err := s.tool(class, args).try(s.t, "")
	if err != nil {
		return fmt.Errorf("%w\n%s\n%.5000s", err, output, log)
	}
	var got []string
	for line := range strings.Lines(output) {
		if words := strings.Fields(line); len(words) > 0 {
			got = append(got, strings.Join(words, " "))
		}
	}
	want := strings.Join(lines, "\n")
	pattern := regexp.MustCompile("^" + strings.ReplaceAll(regexp.QuoteMeta(want), `\*`, `\S+`) + "$")
	if !pattern.MatchString(strings.Join(got, "\n")) {
		return fmt.Errorf("%s %s printed:\n%s\nwant:\n%s\nits log:\n%.5000s", class, args, strings.Join(got, "\n"), want, log)
	}
	return nil
}

// wantRefusal expects the tool to fail, and to name the cause.
func (s shell) wantRefusal(class, args, cause string) {
	s.t.Helper()
	if output, log, err := s.tool(class, args).try(s.t, ""); err == nil || !strings.Contains(output+log, cause) {
		s.t.Fatalf("%s %s ended with %v, want a failure that names %s:\n%s\n%.5000s", class, args, err, cause, output, log)
	}
}

func TestKafkasToolsManageTopicsAndSettings(t *testing.T) {
	s := newShell(t)
	s.want(topicsTool, "--create --topic gears --partitions 1 --config retention.ms=86400000", "Created topic gears.")
	s.wantRefusal(topicsTool, "--create --topic gears", "already exists")
	s.want(topicsTool, "--alter --topic gears --partitions 2")

	s.want(configsTool, "--alter --topic gears --add-config cleanup.policy=compact --delete-config retention.ms",
		"Completed updating config for topic gears.")
	s.wantRefusal(configsTool, "--alter --topic gears --add-config retention.ms=soon", "InvalidConfigurationException")
	s.eventually(configsTool, "--describe --topic gears",
		"Dynamic configs for topic gears are:",
		"cleanup.policy=compact sensitive=false synonyms={DYNAMIC_TOPIC_CONFIG:cleanup.policy=compact, "+
			"DEFAULT_CONFIG:log.cleanup.policy=delete}")
	s.eventually(topicsTool, "--describe --topic gears",
		"Topic: gears TopicId: * PartitionCount: 2 ReplicationFactor: 1 Configs: cleanup.policy=compact",
		"Topic: gears Partition: 0 Leader: 1 Replicas: 1 Isr: 1 Elr: LastKnownElr:",
		"Topic: gears Partition: 1 Leader: 1 Replicas: 1 Isr: 1 Elr: LastKnownElr:")

	s.want(configsTool, "--alter --broker-defaults --add-config message.max.bytes=2000000",
		"Completed updating default config for brokers in the cluster.")
	s.eventually(configsTool, "--describe --broker-defaults",
		"Default configs for brokers in the cluster are:",
		"message.max.bytes=2000000 sensitive=false synonyms={DYNAMIC_DEFAULT_BROKER_CONFIG:message.max.bytes=2000000}")

	createTopic(t, s.addr, "springs", 1)
	s.want(topicsTool, "--delete --topic gears")
	s.eventually(topicsTool, "--list", "springs")
}

func TestKafkasToolsWriteReadRewindAndTrim(t *testing.T) {
	s := newShell(t)
	s.tool(producerTool, "--topic teeth").run(t, "zero\none\ntwo 歯車\nthree\nfour\n")
	s.want(consumerTool, "--topic teeth --group teeth --from-beginning --max-messages 3", "zero", "one", "two 歯車")

	const lagHeader = "GROUP TOPIC PARTITION CURRENT-OFFSET LOG-END-OFFSET LAG CONSUMER-ID HOST CLIENT-ID"
	s.want(groupsTool, "--list", "teeth")
	s.want(groupsTool, "--describe --group teeth", lagHeader, "teeth teeth 0 3 5 2 - - -")
	s.want(groupsTool, "--reset-offsets --group teeth --topic teeth --shift-by -2 --execute",
		"GROUP TOPIC PARTITION NEW-OFFSET", "teeth teeth 0 1")

	p := topic{t, s.addr, "teeth", 1}
	live := s.tool(consumerTool, "--topic teeth --group teeth").start(t, nil)
	p.awaitCommitted(p.read(uncommitted))
	if words := live.printed(regexp.MustCompile(`(?m)^(?:zero|one|two|three|four)\b`)); fmt.Sprint(words) !=
		"[[one] [two] [three] [four]]" {
		t.Fatalf("after the reset, the consumer read %v", words)
	}
	s.want(groupsTool, "--describe --group teeth", lagHeader, "teeth teeth 0 5 5 0 * /127.0.0.1 console-consumer")

	plan := filepath.Join(t.TempDir(), "plan.json")
	if err := os.WriteFile(plan,
		[]byte(`{"version": 1, "partitions": [{"topic": "teeth", "partition": 0, "offset": 4}]}`), 0o600); err != nil {
		t.Fatal(err)
	}
	s.want(deleteTool, "--offset-json-file "+plan,
		"Executing records delete operation", "Records delete operation completed:", "partition: teeth-0 low_watermark: 4")
	s.want(offsetsTool, "--topic teeth --time earliest", "teeth:0:4")
	s.want(offsetsTool, "--topic teeth --time latest", "teeth:0:5")
	s.want(consumerTool, "--topic teeth --partition 0 --offset earliest --max-messages 1", "four")
}

func TestKafkasToolsShowAndEndATransaction(t *testing.T) {
	s := newShell(t)
	p := createTopic(t, s.addr, "orders", 1)
	producer := p.producer(kgo.TransactionalID("till"), kgo.TransactionTimeout(10*time.Minute))
	if err := producer.BeginTransaction(); err != nil {
		t.Fatal(err)
	}
	write(t, producer, numbered(0, 3))
	id, epoch, err := producer.ProducerID(t.Context())
	if err != nil {
		t.Fatal(err)
	}

	const listHeader = "TransactionalId Coordinator ProducerId TransactionState"
	s.want(transactionsTool, "list", listHeader, fmt.Sprintf("till 1 %d Ongoing", id))
	s.want(transactionsTool, "describe --transactional-id till",
		"CoordinatorId TransactionalId ProducerId ProducerEpoch TransactionState TransactionTimeoutMs "+
			"CurrentTransactionStartTimeMs TransactionDurationMs TopicPartitions",
		fmt.Sprintf("1 till %d %d Ongoing 600000 * * orders-0", id, epoch))
	s.want(transactionsTool, "describe-producers --topic orders --partition 0",
		"ProducerId ProducerEpoch LatestCoordinatorEpoch LastSequence LastTimestamp CurrentTransactionStartOffset",
		fmt.Sprintf("%d %d -1 2 * 0", id, epoch))
	// The transaction is open, but its coordinator knows of it, so it is not hanging.
	s.want(transactionsTool, "find-hanging --broker-id 1 --max-transaction-timeout 0",
		"Topic Partition ProducerId ProducerEpoch CoordinatorEpoch StartOffset LastTimestamp Duration(min)")

	s.want(transactionsTool, "forceTerminateTransaction --transactionalId till")
	await(t, p.noneOpen)
	if records := p.read(committed); len(records) > 0 {
		t.Errorf("a terminated transaction left %v", records)
	}
	if err := producer.EndTransaction(t.Context(), kgo.TryCommit); err == nil {
		t.Error("the producer committed a terminated transaction")
	}
}
