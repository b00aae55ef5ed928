package cluster

import (
	"cmp"
	"context"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/pawlmq/pawl/compat/internal/pawl"
	"github.com/pawlmq/pawl/compat/internal/process"
)

const timeout = 2 * time.Minute

// binaryVariable hands the binary to a test that runs again in a namespace.
const binaryVariable = "CLUSTER_TEST_BINARY"

var binary = os.Getenv(binaryVariable)

func TestMain(m *testing.M) {
	if binary != "" {
		m.Run()
		return
	}
	dir, err := os.MkdirTemp("", "pawl-binary-")
	if err == nil {
		defer os.RemoveAll(dir) //nolint:errcheck // it is temporary
		binary, err = pawl.Build(dir)
	}
	if err != nil {
		panic(err)
	}
	m.Run()
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// A node is a `pawl serve` that keeps its directory and addresses across restarts.
type node struct {
	t          *testing.T
	id         int
	data, log  string
	addr, peer string
	flags      []string // the flags that describe its cluster
	program    string   // "" for today's binary
	process    *process.Process
}

func newNode(t *testing.T, id int, flags ...string) *node {
	n := &node{t: t, id: id, data: filepath.Join(t.TempDir(), "data"), addr: pawl.FreeAddr(t), peer: pawl.FreeAddr(t), flags: flags}
	n.log = n.data + ".log"
	t.Cleanup(func() {
		if n.process != nil {
			n.process.Kill()
			if t.Failed() {
				t.Logf("the log of node %d at %s ends:\n%s", id, n.addr, n.process.Tail())
			}
		}
	})
	return n
}

// A cluster holds nodes 1, 2 and so on.
type cluster []*node

func newCluster(t *testing.T) cluster {
	c := cluster{newNode(t, 1), newNode(t, 2), newNode(t, 3)}
	c.introduce(c...)
	return c
}

// introduce sets the --peers of the given nodes to the cluster's addresses.
func (c cluster) introduce(to ...*node) {
	var peers []string
	for _, n := range c {
		peers = append(peers, fmt.Sprintf("%d=%s", n.id, n.peer))
	}
	for _, n := range to {
		n.flags = []string{"--peers", strings.Join(peers, ",")}
	}
}

func (c cluster) start() cluster {
	c[0].t.Helper()
	for _, n := range c {
		n.launch()
	}
	c.awaitReady()
	return c
}

func (c cluster) awaitReady() {
	c[0].t.Helper()
	for _, n := range c {
		n.await("\nKafka: ")
	}
}

func (c cluster) stop() {
	c[0].t.Helper()
	for _, n := range c {
		n.stop()
	}
}

// kill kills all the nodes, and fails the test if any had already exited.
func (c cluster) kill() {
	c[0].t.Helper()
	for _, n := range c {
		if !n.process.Kill() {
			n.t.Fatalf("node %d had ended by itself", n.id)
		}
	}
}

func (n *node) launch() *node {
	n.t.Helper()
	args := []string{"serve", "--node-id", fmt.Sprint(n.id), "--data", n.data, "--listen", n.addr, "--http", "127.0.0.1:0",
		"--set", "offsets.topic.num.partitions=3"}
	var err error
	n.process, err = process.Start(exec.Command(cmp.Or(n.program, binary), slices.Concat(args, n.flags)...), n.log)
	must(n.t, err)
	return n
}

func (n *node) start() { cluster{n}.start() }

// await returns once the current process has printed the text. A leading line break matches the start of a
// line.
func (n *node) await(text string) {
	n.t.Helper()
	if _, err := n.process.AwaitOutput(regexp.MustCompile("(?m)"+strings.Replace(regexp.QuoteMeta(text), "\n", "^", 1)),
		timeout); err != nil {
		n.t.Fatalf("node %d: %v", n.id, err)
	}
}

func (n *node) stop() {
	n.t.Helper()
	must(n.t, n.process.Stop(syscall.SIGTERM, timeout))
}

func (n *node) wipe() {
	n.t.Helper()
	n.process.Kill()
	must(n.t, os.RemoveAll(n.data))
}

// wantExit checks that the node exits, and that its last line names the cause.
func (n *node) wantExit(cause string) {
	n.t.Helper()
	ended := n.process.EndsWithin(timeout)
	lines := strings.Split(strings.TrimSpace(n.process.Tail()), "\n")
	if last := lines[len(lines)-1]; !ended || !strings.HasPrefix(last, "pawl: ") || !strings.Contains(last, cause) {
		n.t.Fatalf("node %d: want it to end with %q, got %q", n.id, cause, last)
	}
}

// run returns what a command prints, and its exit code.
func run(t *testing.T, args ...string) (string, int) {
	ctx, cancel := context.WithTimeout(t.Context(), timeout)
	defer cancel()
	cmd := exec.CommandContext(ctx, binary, args...)
	out, _ := cmd.CombinedOutput() // the exit code shows any failure
	return string(out), cmd.ProcessState.ExitCode()
}

func eventually(t *testing.T, what string, check func() error) {
	t.Helper()
	for deadline := time.Now().Add(timeout); ; time.Sleep(50 * time.Millisecond) {
		err := check()
		if err == nil {
			return
		}
		if time.Now().After(deadline) {
			t.Fatalf("waited in vain for %s: %v", what, err)
		}
	}
}
