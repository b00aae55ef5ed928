// Package pawl builds the pawl binary and runs it for a test. It may import
// process.
package pawl

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/pawlmq/pawl/compat/internal/process"
)

const timeout = 2 * time.Minute

var readyLine = regexp.MustCompile(`(?m)^Kafka: \S+\n`)

// binary is set by Build.
var binary string

// Main is the TestMain of a package that calls Start: it builds the binary
// from this checkout, and runs the tests.
func Main(m *testing.M) {
	dir, err := os.MkdirTemp("", "pawl-binary-")
	if err == nil {
		if _, err = Build(dir); err == nil {
			m.Run()
		}
		err = errors.Join(err, os.RemoveAll(dir))
	}
	if err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
}

// Build builds the binary from this checkout into dir, and returns its path.
func Build(dir string) (string, error) {
	module, err := exec.Command("go", "env", "GOMOD").Output()
	if err != nil {
		return "", fmt.Errorf("looking for the checkout: %w", err)
	}
	binary = filepath.Join(dir, "pawl")
	cmd := exec.Command("go", "build", "-o", binary, "./cmd/pawl")
	cmd.Dir = filepath.Dir(filepath.Dir(string(module)))
	if out, err := cmd.CombinedOutput(); err != nil {
		return "", fmt.Errorf("building pawl: %w\n%s", err, out)
	}
	return binary, nil
}

// Command returns a run of the binary that Main built.
func Command(args ...string) *exec.Cmd { return exec.Command(binary, args...) }

// Bounded returns the test's context, with a limit that only a hang reaches.
func Bounded(t testing.TB) context.Context {
	ctx, cancel := context.WithTimeout(t.Context(), 3*time.Minute)
	t.Cleanup(cancel)
	return ctx
}

// taken holds the addresses that FreeAddr has returned.
var taken sync.Map

// FreeAddr returns an unused loopback address, and never the same one twice.
func FreeAddr(t testing.TB) string {
	t.Helper()
	for {
		addr, err := process.FreeAddr()
		if err != nil {
			t.Fatal(err)
		}
		if _, again := taken.LoadOrStore(addr, true); !again {
			return addr
		}
	}
}

// Options say how to run a node.
type Options struct {
	Settings  []string // each is key=value
	OpenFiles int      // the soft and hard limit; 0 inherits the test's
}

// A Node is a `pawl serve` that keeps its address and data across restarts.
// Its methods fail the test rather than return errors.
type Node struct {
	Addr string // where clients connect

	t       testing.TB
	options Options
	dir     string
	process *process.Process
	running bool
}

// Start runs a node on an empty directory until the test ends. If the test
// fails, the end of the node's log is shown.
func Start(t testing.TB, options Options) *Node {
	t.Helper()
	n := &Node{Addr: FreeAddr(t), t: t, options: options, dir: t.TempDir()}
	t.Cleanup(func() {
		if n.running {
			n.Stop(syscall.SIGTERM)
		}
		if t.Failed() && n.process != nil {
			t.Logf("pawl's log ends:\n%s", n.process.Tail())
		}
	})
	n.Restart()
	return n
}

// Restart runs a killed or stopped node again, and returns when it is ready.
func (n *Node) Restart() {
	n.t.Helper()
	args := []string{binary, "serve", "--data", filepath.Join(n.dir, "data"), "--listen", n.Addr, "--http", "127.0.0.1:0"}
	for _, setting := range n.options.Settings {
		args = append(args, "--set", setting)
	}
	if limit := n.options.OpenFiles; limit > 0 {
		// Without -S or -H, ulimit sets both, so Go cannot raise the limit again.
		args = append([]string{"sh", "-c", fmt.Sprintf(`ulimit -n %d && exec "$@"`, limit), "sh"}, args...)
	}
	p, err := process.Start(exec.Command(args[0], args[1:]...), filepath.Join(n.dir, "pawl.log"))
	if err != nil {
		n.t.Fatal(err)
	}
	n.process, n.running = p, true
	if _, err := p.AwaitOutput(readyLine, timeout); err != nil {
		n.t.Fatalf("starting pawl: %v", err)
	}
}

// Kill is kill -9.
func (n *Node) Kill() {
	n.t.Helper()
	n.running = false
	if !n.process.Kill() {
		n.t.Error("pawl had ended before it was killed")
	}
}

// Stop sends the signal, and expects the node to exit with status 0.
func (n *Node) Stop(signal os.Signal) {
	n.t.Helper()
	n.running = false
	if err := n.process.Stop(signal, timeout); err != nil {
		n.t.Errorf("stopping pawl: %v", err)
	}
}
