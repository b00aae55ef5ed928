package schedule

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/pawlmq/pawl/compat/internal/install"
	"github.com/pawlmq/pawl/compat/internal/pawl"
	"github.com/pawlmq/pawl/compat/internal/process"
)

const (
	pagePath   = "../../docs/guides/scheduling.md"
	pythonPath = "../apps/python"
	patience   = 3 * time.Minute
)

func TestMain(m *testing.M) { pawl.Main(m) }

func must[T any](value T, err error) func(*testing.T) T {
	return func(t *testing.T) T {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
		return value
	}
}

// block returns the page's first code block in a language that holds some text.
func block(t *testing.T, language, holding string) string {
	page := must(os.ReadFile(pagePath))(t)
	for _, match := range regexp.MustCompile("(?s)```"+language+"\n(.*?)```").FindAllStringSubmatch(string(page), -1) {
		if strings.Contains(match[1], holding) {
			return match[1]
		}
	}
	t.Fatalf("the page has no %s with %q", language, holding)
	return ""
}

func bounded(t *testing.T) context.Context {
	ctx, cancel := context.WithTimeout(t.Context(), patience)
	t.Cleanup(cancel)
	return ctx
}

func connect(t *testing.T, node *pawl.Node, topics ...string) *kgo.Client {
	client := must(kgo.NewClient(kgo.SeedBrokers(node.Addr), kgo.AllowAutoTopicCreation(), kgo.ConsumeTopics(topics...),
		kgo.FetchIsolationLevel(kgo.ReadCommitted()), kgo.MetadataMinAge(100*time.Millisecond)))(t)
	t.Cleanup(client.Close)
	return client
}

func take(t *testing.T, client *kgo.Client, count int) (records []*kgo.Record) {
	for ctx := bounded(t); len(records) < count; {
		fetches := client.PollFetches(ctx)
		records = append(records, must(fetches.Records(), fetches.Err())(t)...)
	}
	return records
}

func header(r *kgo.Record, name string) (values []string) {
	for _, h := range r.Headers {
		if h.Key == name {
			values = append(values, string(h.Value))
		}
	}
	return values
}

func TestThePageShowsTheRecipesThatAreRun(t *testing.T) {
	for language, path := range map[string]string{"go": "retry.go", "python": pythonPath + "/reminder.py"} {
		source := string(must(os.ReadFile(path))(t))
		if _, afterImports, ok := strings.Cut(source, "\n)\n\n"); ok && language == "go" {
			source = afterImports
		}
		if block(t, language, "") != source {
			t.Errorf("the page's %s is not that of %s", language, path)
		}
	}
}

func TestKcatsRecordArrivesLaterDespiteKill9(t *testing.T) {
	t.Parallel()
	must(process.Find("kcat", "kcat"))(t)
	const delay = 2 * time.Second
	node := pawl.Start(t, pawl.Options{})
	commands := strings.Split(strings.NewReplacer("localhost:9092", node.Addr, "90s", delay.String()).Replace(block(t, "sh", "kcat")), "\n")
	run := func(command string) string {
		cmd := exec.CommandContext(bounded(t), "sh", "-c", command)
		cmd.Env = []string{"PATH=" + os.Getenv("PATH")} // with no HOME, it finds no kcat.conf
		return string(must(cmd.Output())(t))
	}
	start := time.Now().Truncate(time.Millisecond)
	run(commands[0])
	node.Kill()
	node.Restart()
	consume, _, _ := strings.Cut(commands[1], "#")
	if got := run("exec " + consume + "-c 1"); got != "remind me\n" || time.Since(start) < delay {
		t.Errorf("got %q after %v", got, time.Since(start))
	}
	node.Kill()
	node.Restart()
	run(strings.Replace(commands[0], "remind me", "last", 1))
	if got := run("exec " + consume + "-c 2"); got != "remind me\nlast\n" {
		t.Errorf("got %q", got)
	}
}

func TestRetriesBackOffAndEndInTheDeadLetters(t *testing.T) {
	t.Parallel()
	node := pawl.Start(t, pawl.Options{Settings: []string{"offsets.topic.num.partitions=1", "transaction.state.log.num.partitions=1"}})
	client := connect(t, node, "invoices", deadLetters)
	failures := map[string]int{"good": 0, "flaky": 2, "bad": 99}
	for order := range failures {
		record := &kgo.Record{Topic: "orders", Value: []byte(order), Headers: []kgo.RecordHeader{{Key: "trace", Value: []byte("7")}}}
		must(client.ProduceSync(bounded(t), record).First())(t)
	}
	ctx, stop := context.WithCancel(bounded(t))
	var running sync.WaitGroup
	defer running.Wait()
	defer stop()
	attempts := map[string][]time.Time{}
	running.Go(func() {
		err := Bill(ctx, node.Addr, "billing-1", func(order []byte) ([]byte, error) {
			if attempts[string(order)] = append(attempts[string(order)],
				time.Now()); len(attempts[string(order)]) <= failures[string(order)] {
				return nil, errors.New("declined")
			}
			return order, nil
		})
		if ctx.Err() == nil {
			t.Errorf("the recipe ended: %v", err)
		}
	})
	var got []string
	for _, r := range take(t, client, 3) {
		got = append(got, fmt.Sprint(r.Topic, " ", string(r.Value), header(r, "attempt"), header(r, "error"), header(r, "trace")))
	}
	stop()
	running.Wait()
	want := []string{"invoices flaky[] [] []", "invoices good[] [] []", deadLetters + " bad[4] [declined] [7]"}
	slices.Sort(got)
	if !slices.Equal(got, want) {
		t.Errorf("got %q", got)
	}
	for order, times := range attempts {
		if len(times) != min(failures[order]+1, maxAttempts) {
			t.Errorf("%s had %d attempts", order, len(times))
		}
		for i := 1; i < len(times); i++ {
			if waited := times[i].Sub(times[i-1]); waited < firstDelay<<(i-1)-time.Millisecond {
				t.Errorf("attempt %d of %s came after %v", i+1, order, waited)
			}
		}
	}
}

func TestAReminderIsMovedAndThenCancelled(t *testing.T) {
	t.Parallel()
	python := must(install.Python(os.DirFS(pythonPath)))(t)
	node := pawl.Start(t, pawl.Options{Settings: []string{"num.partitions=3"}})
	words := strings.NewReplacer("python3", python+" -B", "localhost:9092", node.Addr)
	run := func(command string) {
		cmd := exec.CommandContext(bounded(t), "sh", "-c", words.Replace(command))
		cmd.Dir = pythonPath
		if out, err := cmd.CombinedOutput(); err != nil {
			t.Fatalf("%s: %v\n%s", command, err, out)
		}
	}
	want := []*regexp.Regexp{
		regexp.MustCompile(`^DUE.*\n\S+T08:00:00.000Z +\d+[dh]\S+ .* dentist .*\n$`),
		regexp.MustCompile(`^DUE.*\n\S+T13:00:00.000Z .* dentist .*\n$`),
		regexp.MustCompile(`^DUE.*\n$`),
	}
	lines := strings.Split(strings.TrimSpace(block(t, "sh", "reminder.py")), "\n")
	for i, command := range lines[1:] {
		run(lines[0] + "\n" + command)
		if got := must(pawl.Command("schedule", "list", "reminders", "--brokers", node.Addr).Output())(t); !want[i].Match(got) {
			t.Errorf("after %s, these are pending:\n%s", command, got)
		}
	}

	due := time.Now().Truncate(time.Second)
	run("python3 reminder.py localhost:9092 dentist " + due.Format("2006-01-02T15:04:05-07:00") + " now")
	r := take(t, connect(t, node, "reminders"), 1)[0]
	if string(r.Value) != "now" || r.Offset != 0 ||
		!slices.Equal(header(r, "pawl-due-at"), []string{strconv.FormatInt(due.UnixMilli(), 10)}) {
		t.Errorf("got %+v", r)
	}
}
