package cli

import (
	"context"
	"encoding/json"
	"io"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/pawlmq/pawl/internal/testkit/nodetest"
	"github.com/pawlmq/pawl/internal/testkit/testbed"
)

func TestMain(m *testing.M) {
	for _, pair := range os.Environ() {
		if name, _, _ := strings.Cut(pair, "="); IsClientVariable(name) {
			_ = os.Unsetenv(name) // the name is valid
		}
	}
	m.Run()
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func writeFile(t *testing.T, content string) string {
	path := filepath.Join(t.TempDir(), "file")
	must(t, os.WriteFile(path, []byte(content), 0o600))
	return path
}

// A screen is an output that a test may read while it is written.
type screen struct {
	nodetest.Buffer
	terminal bool
}

func (s *screen) IsTerminal() bool { return s.terminal }

// A shell runs pawl's commands in this process.
type shell struct {
	t      *testing.T
	ctx    context.Context
	flags  []string // added to every command
	stdin  io.Reader
	stdout io.Writer // nil to have it returned
}

func newShell(t *testing.T, flags ...string) shell {
	return shell{t: t, ctx: t.Context(), flags: flags, stdin: strings.NewReader("")}
}

func (s shell) given(input string) shell {
	s.stdin = strings.NewReader(input)
	return s
}

func (s shell) with(flags ...string) shell {
	s.flags = append(flags, s.flags...)
	return s
}

func (s shell) run(args ...string) (code int, stdout, stderr string) {
	var out, errOut screen
	root := Root()
	root.SetArgs(append(args, s.flags...))
	root.SetIn(s.stdin)
	root.SetOut(&out)
	root.SetErr(&errOut)
	if s.stdout != nil {
		root.SetOut(s.stdout)
	}
	return Run(s.ctx, root), out.String(), errOut.String()
}

// ok returns what a command prints, which must succeed.
func (s shell) ok(args ...string) string {
	s.t.Helper()
	code, stdout, stderr := s.run(args...)
	if code != exitOK {
		s.t.Fatalf("%q: exit code %d: %s", args, code, stderr)
	}
	return stdout
}

// prints compares line by line, whatever the width of a table's columns.
func (s shell) prints(want string, args ...string) {
	s.t.Helper()
	got := s.ok(args...)
	var lines []string
	for line := range strings.Lines(got) {
		lines = append(lines, strings.Join(strings.Fields(line), " "))
	}
	if strings.Join(lines, "\n") != want {
		s.t.Errorf("%q printed\n%s\nwant\n%s", args, got, want)
	}
}

// fails returns what a command prints, which must end with this code and cause.
func (s shell) fails(wantCode int, cause string, args ...string) string {
	s.t.Helper()
	code, stdout, stderr := s.run(args...)
	if code != wantCode || !strings.Contains(stderr, cause) {
		s.t.Errorf("%q: exit code %d and %q, want %d and %q", args, code, stderr, wantCode, cause)
	}
	return stdout
}

// start runs a command until stop interrupts it, and returns its exit code.
func (s shell) start(args ...string) (out *screen, stop func() int) {
	var interrupt func()
	s.ctx, interrupt = context.WithCancel(s.ctx)
	out = new(screen)
	s.stdout = out
	ended := make(chan int)
	go func() {
		code, _, _ := s.run(args...)
		ended <- code
	}()
	stop = sync.OnceValue(func() int { interrupt(); return <-ended })
	s.t.Cleanup(func() { stop() })
	return out, stop
}

func decode[T any](s shell, args ...string) (value T) {
	s.t.Helper()
	must(s.t, json.Unmarshal([]byte(s.with("--json").ok(args...)), &value))
	return value
}

// A testBroker is a real cluster on loopback, and a shell that points at it.
type testBroker struct {
	shell
	cluster *nodetest.Cluster
}

func startBroker(t *testing.T, settings ...string) testBroker {
	return startCluster(t, testbed.Config{Nodes: 1}, settings...)
}

func startCluster(t *testing.T, cfg testbed.Config, settings ...string) testBroker {
	cfg.Sockets, cfg.Settings = true, map[string]string{"offsets.topic.num.partitions": "1", "transaction.state.log.num.partitions": "1"}
	for _, setting := range settings {
		key, value, _ := strings.Cut(setting, "=")
		cfg.Settings[key] = value
	}
	c := nodetest.StartBed(t, cfg)
	return testBroker{newShell(t, "--brokers", c.Addrs()[0], "--timeout", "2m"), c}
}

func (b testBroker) client(options ...kgo.Opt) *kgo.Client {
	client, err := kgo.NewClient(append(options, kgo.SeedBrokers(b.cluster.Addrs()...))...)
	must(b.t, err)
	b.t.Cleanup(client.Close)
	return client
}

func (b testBroker) awaitOutput(out *screen, want string) {
	b.t.Helper()
	b.cluster.Await("the output "+want, func() bool { return strings.Contains(out.String(), want) })
}
