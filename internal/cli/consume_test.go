package cli

import (
	"fmt"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/twmb/franz-go/pkg/kadm"
	"github.com/twmb/franz-go/pkg/kgo"
)

// fill writes records a to e, the last of which is half an hour old and each an
// hour after the one before.
func (b testBroker) fill(topic string) (times []time.Time) {
	client := b.client(kgo.AllowAutoTopicCreation())
	for i, value := range "abcde" {
		times = append(times, time.Now().Add(time.Duration(i-4)*time.Hour-30*time.Minute))
		must(b.t, client.ProduceSync(b.ctx, &kgo.Record{Topic: topic, Value: []byte{byte(value)}, Timestamp: times[i]}).FirstErr())
	}
	return times
}

func TestConsumeBeginsAndEndsWhereItIsTold(t *testing.T) {
	t.Parallel()
	b := startBroker(t)
	times := b.fill("t")
	for flags, want := range map[string]string{
		"--exit": "abcde", "-n 2": "ab", "-e -n 9": "abcde", "-e --from end": "", "-e --from 3": "de", "-e --from 5": "",
		"-e --from -2": "de", "-e --from -9": "abcde", "-e --from 2h": "de", "-e --from 1m": "", "-e -p 0": "abcde",
		"-e --from " + times[2].Format(time.RFC3339): "cde",
	} {
		b.prints(want, append([]string{"consume", "t", "--format", "%v"}, strings.Fields(flags)...)...)
	}
	b.fails(exitFailed, "offset 6 is past the end", "consume", "t", "--from", "6")
	b.fails(exitFailed, "has no partition 1", "consume", "t", "-p", "1")
	b.fails(exitFailed, `there is no topic "none"`, "consume", "t", "none")

	_, err := kadm.NewClient(b.client()).DeleteRecords(t.Context(), kadmOffsets(map[partitionID]int64{{"t", 0}: 4}))
	must(t, err)
	b.prints("e", "consume", "t", "--exit", "--from", "1")
}

func TestASmallCountPrintsRecordsThatAreLargerThanItsFetches(t *testing.T) {
	t.Parallel()
	b := startBroker(t, "num.partitions=3")
	line := strings.Repeat("x", 2*fewRecordsFetchBytes) + "\n"
	for partition := range 3 {
		b.given(line).ok("produce", "t", "--partition", fmt.Sprint(partition))
	}
	if got := b.ok("consume", "t", "--count", "3"); got != strings.Repeat(line, 3) {
		t.Errorf("it printed %d bytes; want %d", len(got), 3*len(line))
	}
}

func TestJSONSpellsOutEachCharacterThatIsUnsafeToShow(t *testing.T) {
	for r := range rune(0x2100) {
		if line := string(jsonLine(string(r))); strings.ContainsFunc(strings.TrimSuffix(line, "\n"), unsafeToShow) {
			t.Errorf("%U is printed as %q", r, line)
		}
	}
}

func TestConsumeFollowsUntilItIsInterrupted(t *testing.T) {
	t.Parallel()
	b := startBroker(t)
	b.given("old").ok("produce", "t")
	out, interrupt := b.start("consume", "t")
	counting, interruptCounting := b.start("consume", "t", "--count", "9")
	b.awaitOutput(out, "old\n")
	b.awaitOutput(counting, "old\n")
	if code := interruptCounting(); code != exitInterrupted {
		t.Errorf("an unfinished count exits with %d", code)
	}
	b.ok("topic", "alter", "t", "-p", "2")
	b.given("new").ok("produce", "t", "-p", "1")
	b.awaitOutput(out, "old\nnew\n")
	if interrupt() != exitOK {
		t.Error("the only way to end is a failure")
	}
}

func TestConsumeFindsTheEndBehindTransactions(t *testing.T) {
	t.Parallel()
	b := startBroker(t)
	b.ok("topic", "create", "t")
	begin := func(value string) *kgo.Client {
		client := b.client(kgo.TransactionalID(value), kgo.TransactionTimeout(10*time.Minute))
		must(t, client.BeginTransaction())
		must(t, client.ProduceSync(t.Context(), &kgo.Record{Topic: "t", Value: []byte(value)}).FirstErr())
		return client
	}
	awaitEnd := func(end int64) {
		b.cluster.Await("a marker", func() bool {
			return decode[[]topicDescription](b.shell, "topic", "describe", "t")[0].Partitions[0].EndOffset == end
		})
	}
	must(t, begin("committed").EndTransaction(t.Context(), kgo.TryCommit))
	awaitEnd(2)
	b.prints("committed", "consume", "t", "--exit")

	// The last stable offset now follows a record that no reader is given.
	aborted := begin("aborted")
	begin("open")
	must(t, aborted.EndTransaction(t.Context(), kgo.TryAbort))
	awaitEnd(5)
	b.prints("committed", "consume", "t", "--exit")
	b.prints("committed", "consume", "t", "--exit", "--group", "g")
	b.prints("committed\naborted\nopen", "consume", "t", "--exit", "--uncommitted")
}

func TestAGroupGoesOnAfterWhatWasPrinted(t *testing.T) {
	t.Parallel()
	b := startBroker(t)
	b.fill("t")
	consume := b.with("--group", "g", "--format", "%v")
	consume.prints("bc", "consume", "t", "--from", "1", "-n", "2")

	reader, closed, err := os.Pipe()
	must(t, err)
	must(t, reader.Close())
	defer func() { _ = closed.Close() }()
	intoHead := consume
	intoHead.stdout = closed
	if code, _, stderr := intoHead.run("consume", "t"); code != exitOK || stderr != "" {
		t.Errorf("a closed pipe gives exit code %d and %q", code, stderr)
	}

	consume.prints("de", "consume", "t", "--exit")
	consume.prints("", "consume", "t", "--exit")

	b.prints("", "consume", "t", "--group", "late", "--from", "end", "--exit")
	b.given("f").ok("produce", "t")
	b.prints("f", "consume", "t", "--group", "late", "--from", "end", "--exit")
}

func TestAGroupWhoseOffsetIsPastTheEndBeginsAgain(t *testing.T) {
	t.Parallel()
	b := startBroker(t)
	b.fill("t")
	must(t, kadm.NewClient(b.client()).CommitAllOffsets(t.Context(), "g", kadmOffsets(map[partitionID]int64{{"t", 0}: 99})))
	b.prints("a\nb", "consume", "t", "--group", "g", "--exit", "-n", "2")
	b.prints("c\nd\ne", "consume", "t", "--group", "g", "--exit")
}

func TestAGroupIsDescribedResetAndDeleted(t *testing.T) {
	t.Parallel()
	b := startBroker(t)
	b.fill("t")
	b.ok("consume", "t", "--group", "g", "-n", "2")
	b.prints("GROUP STATE COORDINATOR\ng Empty 1", "group", "list")
	b.prints("Group: g\nState: Empty\nCoordinator: 1\nLag: 3\nTOPIC PARTITION COMMITTED END LAG MEMBER\nt 0 2 5 3 -",
		"group", "describe", "g")

	reset := func(from, to int, flags ...string) {
		t.Helper()
		b.with(flags...).prints(fmt.Sprintf("TOPIC PARTITION FROM TO\nt 0 %d %d", from, to), "group", "reset", "g")
	}
	reset(2, 5, "--to", "end", "--dry-run")
	reset(2, 0, "--to", "start")
	reset(0, 3, "--to", "2h", "--topic", "t", "-p", "0")

	out, interrupt := b.start("consume", "t", "--group", "g")
	b.awaitOutput(out, "d\ne\n")
	if d := decode[[]groupDescription](b.shell, "group", "describe", "g")[0]; len(d.Members) != 1 ||
		d.Partitions[0].Member != d.Members[0].ID {
		t.Errorf("the running group is %+v", d)
	}
	b.fails(exitFailed, "stop its consumers first", "group", "reset", "g", "--to", "start")
	b.fails(exitFailed, "stop its consumers first", "group", "delete", "g")
	interrupt()
	reset(5, 4, "--to", "-1")

	b.prints("g: deleted", "group", "delete", "g")
	for _, command := range []string{"describe", "delete", "reset --to end"} {
		b.fails(exitFailed, `there is no group "g"`, strings.Fields("group "+command+" g")...)
	}
}
