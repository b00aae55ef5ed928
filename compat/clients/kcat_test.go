package clients

import (
	"bytes"
	"fmt"
	"os/exec"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/pawlmq/pawl/compat/internal/pawl"
	"github.com/pawlmq/pawl/compat/internal/process"
)

// kcat runs kcat, and returns the lines of its output and its log.
func kcat(t *testing.T, node *pawl.Node, input []string, args ...string) (output []string, log string) {
	t.Helper()
	program, err := process.Find("kcat", "kcat")
	if err != nil {
		t.Fatal(err)
	}
	var stdout, stderr bytes.Buffer
	cmd := exec.CommandContext(bounded(t), program, append([]string{"-b", node.Addr}, args...)...)
	cmd.Env = []string{} // with no HOME, it finds no kcat.conf
	cmd.Stdin, cmd.Stdout, cmd.Stderr = strings.NewReader(strings.Join(input, "\n")+"\n"), &stdout, &stderr
	if err := cmd.Run(); err != nil {
		t.Fatalf("kcat %s: %v\n%.4000s", strings.Join(args, " "), err, &stderr)
	}
	return strings.FieldsFunc(stdout.String(), func(r rune) bool { return r == '\n' }), stderr.String()
}

func TestKcatReadsBackALargeFileAfterKill9(t *testing.T) {
	node := pawl.Start(t, pawl.Options{})
	file := prose(500_000) // about 45 MB
	for i := 0; i < len(file); i += 1000 {
		file[i] = ""
	}
	file[1] = strings.Repeat("long ", 180_000)
	kcat(t, node, file, "-t", "lines", "-P")

	want := slices.DeleteFunc(file, func(line string) bool { return line == "" })
	got, _ := kcat(t, node, nil, "-t", "lines", "-C", "-e")
	wantLines(t, got, want)

	node.Kill()
	node.Restart()
	got, _ = kcat(t, node, nil, "-t", "lines", "-C", "-e")
	wantLines(t, got, want)
}

// librdkafka silently sends plain batches to a broker whose advertised versions
// it takes to predate the codec. For lz4 that means a broker without FindCoordinator.
func TestKcatReallyCompresses(t *testing.T) {
	node := pawl.Start(t, pawl.Options{})
	lines := prose(5000)
	for _, codec := range []string{"none", "gzip", "snappy", "zstd"} {
		t.Run(codec, func(t *testing.T) {
			kcat(t, node, lines, "-t", codec, "-P", "-X", "compression.codec="+codec)
			wantStoredWith(t, node, codec, codec)
			got, _ := kcat(t, node, nil, "-t", codec, "-C", "-e", "-X", "check.crcs=true", "-X", "fetch.wait.max.ms=10")
			wantLines(t, got, lines)
		})
	}
}

// An age is a release of Kafka for which librdkafka can be made to take the broker.
type age struct {
	release        string // empty: it asks the broker
	codecs         []string
	produce, fetch string // the versions that it then sends, as patterns
}

var ages = []age{
	{"0.8.2", codecs[:3], "0", "0"},
	{"0.9.0", codecs[:4], "1", "1"},
	{"0.10.0", codecs[:4], "2", "2"},
	{"", codecs[:3], `([7-9]|1\d)`, `1\d`},
}

func (a age) run(t *testing.T, node *pawl.Node, input []string, request, version string, args ...string) []string {
	t.Helper()
	args = append(args, "-d", "protocol")
	if a.release != "" {
		args = append(args, "-X", "api.version.request=false", "-X", "broker.version.fallback="+a.release)
	}
	output, log := kcat(t, node, input, args...)
	if sent := regexp.MustCompile(fmt.Sprintf(`Sent %sRequest \(v%s,`, request, version)); !sent.MatchString(log) {
		t.Fatalf("kcat as of %q did not send %s v%s:\n%.4000s", a.release, request, version, log)
	}
	return output
}

func TestKcatOfAnyAgeReadsWhatAnyAgeWrote(t *testing.T) {
	node := pawl.Start(t, pawl.Options{})
	var want []string
	for _, writer := range ages {
		for _, codec := range writer.codecs {
			lines := prose(300)
			for i := range lines {
				lines[i] = fmt.Sprintf("%s %s %d|%s", writer.release, codec, i, lines[i])
			}
			topic := "by-" + writer.release + "-" + codec
			for _, topic := range []string{topic, "all"} {
				writer.run(t, node, lines, "Produce", writer.produce, "-t", topic, "-P", "-K", "|", "-X", "compression.codec="+codec)
			}
			wantStoredWith(t, node, topic, codec)
			for _, line := range lines {
				want = append(want, fmt.Sprintf("%d %s", len(want), line))
			}
		}
	}
	for _, reader := range ages {
		// The second start is inside a compressed batch.
		for _, start := range []int{0, 450} {
			t.Run(fmt.Sprintf("as of %q from %d", reader.release, start), func(t *testing.T) {
				got := reader.run(t, node, nil, "Fetch", reader.fetch, "-t", "all", "-C", "-e", "-o", fmt.Sprint(start),
					"-f", `%o %k|%s\n`, "-X", "check.crcs=true", "-X", "fetch.wait.max.ms=10")
				wantLines(t, got, want[start:])
			})
		}
	}
}
