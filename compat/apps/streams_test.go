package apps

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"regexp"
	"strconv"
	"strings"
	"testing"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/pawlmq/pawl/compat/internal/pawl"
)

const (
	streamsPartitions = 2
	maxBacklogWords   = 1000
)

var (
	restoringLine = regexp.MustCompile(`(?m)^restoring \d+ from (\d+)\n`)
	restoredLine  = regexp.MustCompile(`(?m)^restored \d+ (\d+)\n`)
)

// A wordCount feeds pawlcompat.WordCount, and keeps the true counts.
type wordCount struct {
	t                 *testing.T
	broker            *pawl.Node
	app               *app
	stateDir          string
	counts, changelog topic
	feeder            *kgo.Client
	random            *rand.Rand
	want              map[string]int
	words             int // the sum of want
}

func TestStreamsCountsExactlyThroughKills(t *testing.T) {
	t.Parallel()
	broker := pawl.Start(t, pawl.Options{Settings: []string{"log.cleaner.backoff.ms=200"}})
	w := &wordCount{
		t: t, broker: broker, stateDir: t.TempDir(), random: rand.New(rand.NewPCG(1, 2)), want: map[string]int{},
		counts:    createTopic(t, broker.Addr, "counts", streamsPartitions),
		changelog: topic{t, broker.Addr, "wordcount-totals-changelog", streamsPartitions},
		feeder:    createTopic(t, broker.Addr, "lines", streamsPartitions).producer(),
	}
	w.startApp()
	for round := range 3 {
		w.awaitMidTransaction()
		broker.Kill()
		broker.Restart()

		w.awaitMidTransaction()
		if round == 1 {
			w.restartWithoutState()
		} else {
			w.app.kill()
			w.startApp()
		}
	}
	w.awaitMidTransaction()
	w.wantExactCounts()
}

func (w *wordCount) startApp() {
	w.app = java.with("pawlcompat.WordCount", w.broker.Addr, w.stateDir).start(w.t, nil)
}

// feed writes more words, unless the app is too far behind. It returns the committed counts.
func (w *wordCount) feed() []record {
	w.app.mustLive()
	counted := w.counts.read(committed)
	if w.words-len(counted) > maxBacklogWords {
		return counted
	}
	var lines []string
	for range 4 {
		words := make([]string, 5)
		for i := range words {
			words[i] = fmt.Sprint("word", w.random.IntN(100))
			w.want[words[i]]++
			w.words++
		}
		lines = append(lines, fmt.Sprint(w.words, " ", strings.Join(words, " ")))
	}
	write(w.t, w.feeder, lines)
	return counted
}

// awaitMidTransaction waits until each of the app's tasks has committed new
// counts, which shows that it has recovered, and a transaction is open.
func (w *wordCount) awaitMidTransaction() {
	w.t.Helper()
	written := ends(w.counts.read(uncommitted))
	await(w.t, func() error {
		for partition, end := range ends(w.feed()) {
			if end <= written[partition] {
				return fmt.Errorf("the app commits no new counts to partition %d", partition)
			}
		}
		if w.counts.noneOpen() == nil {
			return errors.New("the app is never seen in a transaction")
		}
		return nil
	})
}

func ends(records []record) (offsets [streamsPartitions]int64) {
	for _, r := range records {
		offsets[r.partition] = r.offset + 1
	}
	return offsets
}

// restartWithoutState expects the app to rebuild its store from a changelog
// that compaction has thinned.
func (w *wordCount) restartWithoutState() {
	w.t.Helper()
	await(w.t, func() error {
		// Each count is written to both topics in one transaction.
		if all, kept := len(w.feed()), len(w.changelog.read(committed)); kept > all/2 {
			return fmt.Errorf("compaction has left %d of %d changelog records", kept, all)
		}
		return nil
	})
	w.app.kill()
	if err := os.RemoveAll(w.stateDir); err != nil {
		w.t.Fatal(err)
	}
	w.startApp()
	await(w.t, func() error {
		if done := len(w.app.printed(restoredLine)); done < streamsPartitions {
			return fmt.Errorf("the app has restored %d partitions", done)
		}
		return nil
	})
	starts, totals := w.app.printed(restoringLine), w.app.printed(restoredLine)
	for i := range streamsPartitions {
		if starts[i][1] != "0" || totals[i][1] == "0" {
			w.t.Fatalf("the app printed %q and %q, want records restored from offset 0", starts[i][0], totals[i][0])
		}
	}
}

// wantExactCounts expects each word's counts to be 1, 2, 3 and so on up to its
// true count, with none missing and none repeated.
func (w *wordCount) wantExactCounts() {
	w.t.Helper()
	var records []record
	await(w.t, func() error {
		w.app.mustLive()
		if records = w.counts.read(committed); len(records) < w.words {
			return fmt.Errorf("%d of %d words have been counted", len(records), w.words)
		}
		return w.counts.noneOpen()
	})
	got := map[string]int{}
	for _, r := range records {
		got[r.key]++
		if r.value != strconv.Itoa(got[r.key]) {
			w.t.Fatalf("count %d of %s is %s, at offset %d of partition %d", got[r.key], r.key, r.value, r.offset, r.partition)
		}
	}
	for word, want := range w.want {
		if got[word] != want {
			w.t.Errorf("%s was counted %d times, want %d", word, got[word], want)
		}
	}
	w.t.Logf("%d words counted; %d more counts were written and aborted", w.words, len(w.counts.read(uncommitted))-len(records))
}
