package apps

import (
	"errors"
	"fmt"
	"os"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"
)

func TestTransactionsCommitAndAbort(t *testing.T) {
	forEachClient(t, transactions, func(t *testing.T, c client, addr string) {
		to := createTopic(t, addr, c.name+"-to", 4)
		var want []string
		if c.name == "kcat" {
			want = kcatAbortsThenCommits(c, to)
		} else {
			want = copyWithAnAbort(c, createTopic(t, addr, c.name+"-from", 1), to)
		}
		awaitRead(t, to.awaitContents(committed, want), c.consume(to, "read-committed"))
	})
}

// copyWithAnAbort returns the lines that were committed.
func copyWithAnAbort(c client, from, to topic) []string {
	const size = 20
	lines := numbered(0, 3*size)
	write(from.t, from.producer(), lines)
	records := from.read(uncommitted)
	run := c.command("copy", from.addr, from.name, to.name, strconv.Itoa(size))

	run.with("commit", "commit", "abort").run(from.t, "")
	to.awaitContents(uncommitted, lines)
	to.awaitContents(committed, lines[:2*size])
	from.awaitCommitted(records[:2*size])

	// The aborted offsets were not kept, so a new run takes those records again.
	run.with("commit").run(from.t, "")
	to.awaitContents(uncommitted, slices.Sorted(slices.Values(slices.Concat(lines, lines[2*size:]))))
	from.awaitCommitted(records)
	return lines
}

var kcatAborting = regexp.MustCompile(`Aborting transaction`)

// kcatAbortsThenCommits returns the lines that were committed. kcat sends its
// whole input in one transaction, which a signal aborts.
func kcatAbortsThenCommits(c client, to topic) []string {
	t := to.t
	producer := c.command("produce", to.addr, to.name, "default").with("-X",
		"transactional.id="+to.name, "-m", fmt.Sprint(patience.Seconds()))
	input, feed, err := os.Pipe()
	if err != nil {
		t.Fatal(err)
	}
	aborted := producer.start(t, input)
	// kcat reads whole kibibytes, and dies without aborting if the signal finds it with more to send.
	const count = 8
	if _, err := feed.WriteString(strings.Repeat(fmt.Sprintf("%-1023s\n", "key aborted"), count)); err != nil {
		t.Fatal(err)
	}
	await(t, func() error {
		aborted.mustLive()
		if len(to.read(uncommitted)) < count {
			return errors.New("kcat has not written its input")
		}
		return nil
	})
	// kcat notices the signal only when its read returns.
	if err := errors.Join(aborted.cmd.Process.Signal(syscall.SIGTERM), feed.Close(), input.Close()); err != nil {
		t.Fatal(err)
	}
	if _, err := aborted.process.AwaitOutput(kcatAborting, *patience); err != nil {
		t.Fatal(err)
	}
	await(t, to.noneOpen)

	lines := numbered(0, 100)
	producer.run(t, strings.Join(lines, ""))
	return lines
}
