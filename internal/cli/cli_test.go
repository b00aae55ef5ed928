package cli

import (
	"encoding/json"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"runtime"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/spf13/cobra"
	"github.com/twmb/franz-go/pkg/kgo"
)

// deadAddress returns a port that refuses connections. It is the client's end of
// one, so nobody else can listen there meanwhile.
func deadAddress(t *testing.T) string {
	l, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	t.Cleanup(func() { _ = l.Close() })
	conn, err := (&net.Dialer{LocalAddr: &net.TCPAddr{IP: net.IPv4(127, 0, 0, 1)}}).Dial("tcp", l.Addr().String())
	must(t, err)
	t.Cleanup(func() { _ = conn.Close() })
	return conn.LocalAddr().String()
}

func TestAWrongCommandLineExitsWith2BeforeItConnects(t *testing.T) {
	s := newShell(t, "--brokers", deadAddress(t))
	for line, cause := range map[string]string{
		"topic lst":                                "did you mean list?",
		"topic create":                             "TOPIC is missing",
		"topic list orders":                        `"orders" is one argument too many`,
		"topic create t --partitions 0":            "--partitions must be at least 1",
		"topic create t --replicas=-2":             "--replicas must be at least 1",
		"topic create t --set retention.ms":        "key=value",
		"topic alter t":                            "at least one of the flags",
		"topic reassign --to 1":                    "need a TOPIC",
		"topic reassign --nodes 1 --retire 2":      "none of the others",
		"topic elect --unclean":                    "need a TOPIC",
		"produce t --header trace":                 "name=value",
		"produce t --compression brotli":           "--compression must be",
		"produce t --key-separator=":               "is empty",
		"consume t --from yesterday":               "it must be start, end",
		"consume t --from 2026-01-31T09:00:00":     "it must be start, end",
		"consume t --count 0":                      "at least 1",
		"consume t --format %Q":                    "--format",
		"consume t --group=":                       "--group is empty",
		"consume t --group g --partition 0":        "none of the others",
		"group reset g":                            `"to" not set`,
		"node remove two":                          "not a node's id",
		"user set u --iterations 1":                "4096 to 16384",
		"topic list --timeout 0s":                  "at least 1s",
		"topic list --user u":                      "needs a password",
		"topic list --user u --mechanism GSSAPI":   "--mechanism must be",
		"topic list --mechanism PLAIN":             "need --user",
		"topic list --tls-key k":                   "needs --tls-cert",
		"topic list --brokers PLAINTEXT://host:92": "such as host:92",
		"topic list --password secret":             "unknown flag",
	} {
		s.fails(exitUsage, cause, strings.Fields(line)...)
	}
	newShell(t).fails(exitUsage, "did you mean topic?", "topci")
}

func TestEveryCommandHasAnExampleWhoseFlagsExist(t *testing.T) {
	var visit func(cmd *cobra.Command)
	visit = func(cmd *cobra.Command) {
		if cmd.Short == "" || cmd.Runnable() && !strings.Contains(cmd.Example, cmd.CommandPath()) {
			t.Errorf("%s lacks a summary or an example", cmd.CommandPath())
		}
		for line := range strings.Lines(cmd.Example) {
			_, call, _ := strings.Cut(line, "pawl ")
			if meant, args, err := Root(&cobra.Command{Use: "serve"}).Find(strings.Fields(call)); err != nil ||
				meant.ParseFlags(args) != nil {
				t.Errorf("this example is refused: %s", line)
			}
		}
		for _, child := range cmd.Commands() {
			visit(child)
		}
	}
	visit(Root())
}

func TestACommandSaysWhyNoBrokerAnswers(t *testing.T) {
	t.Parallel()
	dead := deadAddress(t)
	newShell(t, "--timeout", "1h").fails(exitFailed, "no broker answers at "+dead, "topic", "list", "--brokers", dead)

	silent, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	defer func() { _ = silent.Close() }()
	newShell(t, "--timeout", "1s").fails(exitFailed, "no broker answer", "consume", "t", "--brokers", silent.Addr().String())

	web := httptest.NewServer(http.NotFoundHandler())
	defer web.Close()
	newShell(t, "--timeout", "1s").fails(exitFailed, web.Listener.Addr().String(),
		"group", "list", "--brokers", web.Listener.Addr().String())
}

func TestAFlagBeatsItsVariable(t *testing.T) {
	b := startBroker(t)
	t.Setenv("PAWL_BROKERS", deadAddress(t)+", "+b.cluster.Addrs()[0])
	newShell(t).ok("topic", "list")
	t.Setenv("PAWL_BROKERS", deadAddress(t))
	b.ok("topic", "list")
	t.Setenv("PAWL_TLS", "perhaps")
	b.fails(exitUsage, "PAWL_TLS", "topic", "list")
}

func TestVersionNamesThePlatform(t *testing.T) {
	if b := decode[build](newShell(t), "version"); b.Version == "" || b.Platform != runtime.GOOS+"/"+runtime.GOARCH {
		t.Errorf("got %+v", b)
	}
}

func TestCompletionOffersTopicsAndGroups(t *testing.T) {
	b := startBroker(t)
	b.ok("topic", "create", "orders", "offers", "prices")
	for _, group := range []string{"billing", "b$(id)", "b\nc"} {
		b.ok("group", "reset", group, "--topic", "orders", "--to", "start")
	}
	for line, want := range map[string]string{
		"consume ":                "offers orders prices",
		"topic delete offers o":   "orders",
		"topic describe __":       "__consumer_offsets",
		"group describe b":        "billing",
		"consume t --group ":      "billing",
		"group reset g --topic p": "prices",
	} {
		args := append([]string{"__complete", "--brokers=" + b.cluster.Addrs()[0]}, strings.Split(line, " ")...)
		b.cluster.Await("the completion of "+line, func() bool { // a busy machine may outlast its limit
			return strings.Join(strings.Fields(newShell(t).ok(args...)), " ") == want+" :4"
		})
	}
	newShell(t).prints(":4", "__complete", "consume", "--brokers", deadAddress(t), "")
	for _, name := range []string{"bash", "zsh", "fish", "powershell"} {
		if !strings.Contains(newShell(t).ok("completion", name), "__complete") {
			t.Errorf("there is no script for %s", name)
		}
	}
}

func TestUsersTextCannotDriveATerminal(t *testing.T) {
	const text, shown = "é\x1b[2J\u009b\u202e\t\r\n\x7f", `é\x1b[2J\u009b\u202e\t\r\n\x7f`
	b := startBroker(t)
	must(t, b.client(kgo.AllowAutoTopicCreation()).ProduceSync(t.Context(), &kgo.Record{
		Topic: "t", Key: []byte(text), Value: []byte(text + "\xff"), Headers: []kgo.RecordHeader{{Key: text, Value: []byte(text)}},
	}).FirstErr())

	terminal := b.shell
	terminal.stdout = &screen{terminal: true}
	terminal.ok("consume", "t", "--exit", "--group", text, "--format", `%k %h{%k %v} %v\n`)
	if got, want := terminal.stdout.(*screen).String(), strings.Repeat(shown+" ", 3)+shown+`\xff`+"\n"; got != want {
		t.Errorf("a terminal got %q, want %q", got, want)
	}
	if got := b.ok("consume", "t", "--exit"); got != text+"\xff\n" {
		t.Errorf("a pipe got %q", got)
	}
	b.prints("GROUP STATE COORDINATOR\n"+shown+" Empty 1", "group", "list")

	line := b.ok("consume", "t", "--exit", "--json")
	var r jsonRecord
	must(t, json.Unmarshal([]byte(line), &r))
	if *r.Key != text || strings.ContainsFunc(line[:len(line)-1], unsafeToShow) {
		t.Errorf("the JSON is %q", line)
	}
}

func TestProgressShowsOnlyOnATerminalAndOnlyForLongWork(t *testing.T) {
	for _, c := range []struct {
		terminal bool
		takes    time.Duration
		want     string
	}{
		{true, progressInterval / 2, ""},
		{true, 5 * progressInterval / 2, strings.Repeat(clearLine+"half", 2) + clearLine},
		{false, time.Minute, ""},
	} {
		synctest.Test(t, func(t *testing.T) {
			stderr := &screen{terminal: c.terminal}
			stop := startProgress(stderr, func() string { return "half" })
			time.Sleep(c.takes)
			stop()
			if stderr.String() != c.want {
				t.Errorf("%+v: got %q", c, stderr)
			}
		})
	}
}

type failingWriter struct{}

func (failingWriter) Write([]byte) (int, error) { return 0, io.ErrShortWrite }

func TestOutputThatCannotBeWrittenIsAFailure(t *testing.T) {
	s := newShell(t)
	s.stdout = failingWriter{}
	s.fails(exitFailed, "writing the output", "version")
}
