package main

import (
	"bufio"
	"bytes"
	"context"
	"io"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	"github.com/pawlmq/pawl/internal/cli"
)

func runPawl(ctx context.Context, stdin string, stdout io.Writer, args ...string) (code int, stderr string) {
	var complaints bytes.Buffer
	root := rootCommand()
	root.SetArgs(args)
	root.SetIn(strings.NewReader(stdin))
	root.SetOut(stdout)
	root.SetErr(&complaints)
	return cli.Run(ctx, root), complaints.String()
}

// startServe returns the banner's lines by their labels. stop returns the log.
func startServe(t *testing.T, args ...string) (banner map[string]string, stop func() string) {
	t.Helper()
	ctx, interrupt := context.WithCancel(t.Context())
	printed, out := io.Pipe()
	ended := make(chan string)
	go func() {
		code, log := runPawl(ctx, "", out, append([]string{"serve"}, args...)...)
		_ = out.Close()
		if code != 0 {
			t.Errorf("serve's exit code is %d: %s", code, log)
		}
		ended <- log
	}()
	stop = sync.OnceValue(func() string { interrupt(); return <-ended })
	t.Cleanup(func() { stop() })
	banner = map[string]string{}
	for lines := bufio.NewScanner(printed); banner["Try"] == ""; {
		if !lines.Scan() {
			t.FailNow()
		}
		label, text, _ := strings.Cut(lines.Text(), ": ")
		banner[label] = text
	}
	return banner, stop
}

func writeProperties(t *testing.T, dir, name string, lines ...string) string {
	path := filepath.Join(dir, name)
	if err := os.WriteFile(path, []byte(strings.Join(lines, "\r\n")), 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

func TestServePrintsItsAddressesAndACommandThatWorks(t *testing.T) {
	banner, _ := startServe(t, "--data", t.TempDir(), "--listen", "127.0.0.1:0", "--http", "127.0.0.1:0")
	var out bytes.Buffer
	for command := range strings.SplitSeq(strings.TrimPrefix(banner["Try"], "echo hello | "), " && ") {
		out.Reset()
		if code, stderr := runPawl(t.Context(), "hello\n", &out, strings.Fields(strings.TrimPrefix(command, ownName()))...); code != 0 {
			t.Fatalf("%s: %s", command, stderr)
		}
	}
	if out.String() != "hello\n" || !strings.Contains(banner["Try"], banner["Kafka"]) {
		t.Errorf("%s printed %q", banner["Try"], &out)
	}
}

func TestProfilesAreServedOnlyWithTheirFlag(t *testing.T) {
	for flag, want := range map[string]int{"--pprof=false": http.StatusNotFound, "--pprof": http.StatusOK} {
		banner, _ := startServe(t, "--data", t.TempDir(), "--listen", "127.0.0.1:0", "--http", "127.0.0.1:0", flag)
		resp, err := http.Get(banner["HTTP"] + "/debug/pprof/")
		if err != nil {
			t.Fatal(err)
		}
		_ = resp.Body.Close()
		if resp.StatusCode != want {
			t.Errorf("with %s: %s", flag, resp.Status)
		}
	}
}

func TestServeTakesItsPlacesFromTheFileThenVariablesThenFlags(t *testing.T) {
	dir := t.TempDir()
	t.Setenv("PAWL_HTTP", "off")
	t.Setenv("PAWL_BROKERS", "for the client commands")
	t.Setenv("PAWL_CONFIG", writeProperties(t, dir, "server.properties",
		"\ufeffprocess.roles=broker,controller", "broker.id: 0", "controller.quorum.voters=0@a:9093,1@b:9093",
		"listeners=CONTROLLER://127.0.0.1:0,\\", "  OUT://127.0.0.1:0,IN://127.0.0.1:0", "controller.listener.names=CONTROLLER",
		"listener.security.protocol.map=OUT:PLAINTEXT,IN:PLAINTEXT,CONTROLLER:PLAINTEXT",
		"advertised.listeners=OUT://file.example:1,IN://in.example:2", "log.dirs="+filepath.ToSlash(filepath.Join(dir, "file"))))
	check := func(place, id string, args ...string) string {
		t.Helper()
		banner, stop := startServe(t, args...)
		format, _ := os.ReadFile(filepath.Join(dir, place, "pawl.format"))
		if banner["Kafka"] != place+".example:1" || banner["Listener IN"] != "PLAINTEXT://in.example:2" || banner["HTTP"] != "" ||
			!strings.HasSuffix(string(format), "node "+id+"\n") {
			t.Errorf("from the %s: %v and %q", place, banner, format)
		}
		return stop()
	}
	if log := check("file", "0"); strings.Count(log, "process.roles") != 1 || !strings.Contains(log, "runs alone") ||
		strings.Contains(log, "PAWL_") {
		t.Errorf("the log is\n%s", log)
	}
	t.Setenv("PAWL_DATA", filepath.Join(dir, "variable"))
	t.Setenv("PAWL_ADVERTISE", "variable.example:1")
	t.Setenv("PAWL_NODE_ID", "5")
	check("variable", "5")
	check("flag", "6", "--data", filepath.Join(dir, "flag"), "--advertise", "flag.example:1", "--node-id", "6")
	check("set", "7", "--set", "log.dir="+filepath.Join(dir, "set"), "--set", "broker.id=7",
		"--set", "advertised.listeners=OUT://set.example:1,IN://in.example:2")
}

func TestKafkasOwnDataIsRefusedUntouched(t *testing.T) {
	dir := t.TempDir()
	writeProperties(t, dir, "meta.properties", "version=1")
	file := writeProperties(t, t.TempDir(), "server.properties", "log.dirs="+filepath.ToSlash(dir), "listeners=PLAINTEXT://127.0.0.1:0")
	code, stderr := runPawl(t.Context(), "", io.Discard, "serve", "--config", file, "--http", "off")
	if entries, _ := os.ReadDir(dir); code != 1 || !strings.Contains(stderr, "Apache Kafka's data") || len(entries) != 1 {
		t.Errorf("exit code %d, %q, and the directory has %v", code, stderr, entries)
	}
}

func TestServeRefusesBadFlagsByName(t *testing.T) {
	taken, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	defer func() { _ = taken.Close() }()
	for flag, cause := range map[string]string{
		"--set=ssl.key.password hunter2":  "key=value",
		"--set=num.partition=2":           "did you mean num.partitions?",
		"--node-id=one":                   `--node-id: node.id cannot be "one"`,
		"--config=absent.properties":      "absent.properties",
		"--data=":                         "--data is empty",
		"--port=1":                        "pawl serve --help",
		"--http=" + taken.Addr().String(): "cannot serve HTTP",
	} {
		code, stderr := runPawl(t.Context(), "", io.Discard, "serve", "--data", t.TempDir(), "--listen", "127.0.0.1:0", "--http=", flag)
		if code == 0 || !strings.Contains(stderr, cause) || strings.Count(stderr, "\n") != 1 || strings.Contains(stderr, "hunter2") {
			t.Errorf("%s: want one line with %q, got exit code %d and %q", flag, cause, code, stderr)
		}
	}
}

func TestAComposeFileForSASLGivesABrokerThatAsksForALogin(t *testing.T) {
	t.Setenv("KAFKA_ADVERTISED_LISTENERS", "CLIENT://127.0.0.1:0")
	t.Setenv("KAFKA_LISTENER_SECURITY_PROTOCOL_MAP", "CLIENT:SASL_PLAINTEXT")
	t.Setenv("KAFKA_SASL_ENABLED_MECHANISMS", "PLAIN")
	t.Setenv("KAFKA_LISTENER_NAME_CLIENT_PLAIN_SASL_JAAS_CONFIG",
		`org.apache.kafka.common.security.plain.PlainLoginModule required user_alice="secret";`)
	banner, _ := startServe(t, "--data", t.TempDir(), "--listen", "127.0.0.1:0", "--http", "off")
	list := []string{"topic", "list", "--brokers", banner["Kafka"]}
	if code, _ := runPawl(t.Context(), "", io.Discard, list...); code == 0 {
		t.Error("a client with no login was served")
	}
	t.Setenv("PAWL_PASSWORD", "secret")
	if code, stderr := runPawl(t.Context(), "", io.Discard, append(list, "--user", "alice", "--mechanism", "PLAIN")...); code != 0 {
		t.Errorf("alice got %s", stderr)
	}
}

func TestKafkasVariableNeverAbandonsADataDirectory(t *testing.T) {
	t.Chdir(t.TempDir())
	t.Setenv("PAWL_HTTP", "off")
	t.Setenv("PAWL_LISTEN", "127.0.0.1:0")
	serve := func(args ...string) string {
		_, stop := startServe(t, args...)
		return stop()
	}
	t.Setenv("KAFKA_LOG_DIRS", "first")
	serve()
	if !holdsData("first") || holdsData(defaultData) {
		t.Fatal("the data is not where KAFKA_LOG_DIRS says")
	}
	if log := serve("--data", defaultData); !strings.Contains(log, "KAFKA_LOG_DIRS is overruled") {
		t.Errorf("the log is\n%s", log)
	}

	t.Setenv("KAFKA_LOG_DIRS", "second")
	for former, args := range map[string][]string{
		defaultData: nil, "first": {"--config", writeProperties(t, ".", "server.properties", "log.dir=first")},
	} {
		code, stderr := runPawl(t.Context(), "", io.Discard, append([]string{"serve"}, args...)...)
		if code != 1 || !strings.Contains(stderr, "KAFKA_LOG_DIRS names second, which would abandon the data in "+former) ||
			holdsData("second") {
			t.Errorf("exit code %d and %q", code, stderr)
		}
	}
	t.Setenv("KAFKA_LOG_DIRS", "first/../pawl-data")
	serve()
}

func TestTheDefaultAddressYieldsToListeners(t *testing.T) {
	t.Setenv("KAFKA_LISTENERS", "PLAINTEXT://127.0.0.1:0")
	startServe(t, "--data", t.TempDir(), "--http", "off", "--default-listen", "no address")
	t.Setenv("KAFKA_LISTENERS", "")
	if _, stderr := runPawl(t.Context(), "", io.Discard, "serve", "--data", t.TempDir(), "--http", "off",
		"--default-listen", "no address"); !strings.Contains(stderr, `"no address" is not host:port`) {
		t.Errorf("got %q", stderr)
	}
}
