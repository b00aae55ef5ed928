package clients

import (
	"bytes"
	"os/exec"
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
	cmd := exec.CommandContext(pawl.Bounded(t), program, append([]string{"-b", node.Addr}, args...)...)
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
	for _, codec := range codecs {
		t.Run(codec, func(t *testing.T) {
			kcat(t, node, lines, "-t", codec, "-P", "-X", "compression.codec="+codec)
			wantStoredWith(t, node, codec, codec)
			got, _ := kcat(t, node, nil, "-t", codec, "-C", "-e", "-X", "check.crcs=true", "-X", "fetch.wait.max.ms=10")
			wantLines(t, got, lines)
		})
	}
}
