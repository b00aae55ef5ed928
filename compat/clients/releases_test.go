package clients

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/IBM/sarama"

	"github.com/pawlmq/pawl/compat/internal/pawl"
)

// A release is a client that is configured for an old release of Kafka. The key of each record that it writes
// or reads is the record's offset.
type release struct {
	name   string
	codecs []string
	write  func(t *testing.T, node *pawl.Node, topic, codec string, start int, lines []string)
	read   func(t *testing.T, node *pawl.Node, topic string, start, count int) []string
}

// librdkafka sends ApiVersions to every broker from 0.10 on, whatever its settings, so magic 1 needs another
// client.
var releases = []release{
	kcatRelease("0.8.2", codecs[:3], "ProduceRequest (v0,", "FetchRequest (v0,"), // magic 0
	kcatRelease("0.9.0", codecs[:4], "ProduceRequest (v1,", "FetchRequest (v1,"), // magic 0
	saramaRelease(sarama.V0_10_0_0),                                              // magic 1
	saramaRelease(sarama.V0_10_2_0),                                              // magic 1
	saramaRelease(sarama.V1_0_0_0),                                               // batches, but no zstd
	kcatRelease("2.1.0", codecs, "ApiVersionRequest", "ApiVersionRequest"),
}

// kcatRelease checks in kcat's log that kcat sent the intended versions of the requests.
func kcatRelease(version string, codecs []string, toWrite, toRead string) release {
	run := func(t *testing.T, node *pawl.Node, input []string, request string, args ...string) []string {
		t.Helper()
		args = append(args, "-d", "protocol", "-X", "api.version.request=false", "-X", "broker.version.fallback="+version)
		output, log := kcat(t, node, input, args...)
		if !strings.Contains(log, "Sent "+request) {
			t.Fatalf("kcat for %s did not send %q:\n%.4000s", version, request, log)
		}
		return output
	}
	write := func(t *testing.T, node *pawl.Node, topic, codec string, start int, lines []string) {
		keyed := make([]string, len(lines))
		for i, line := range lines {
			keyed[i] = fmt.Sprintf("%d|%s", start+i, line)
		}
		run(t, node, keyed, toWrite, "-t", topic, "-P", "-K", "|", "-X", "compression.codec="+codec)
	}
	read := func(t *testing.T, node *pawl.Node, topic string, start, _ int) []string {
		lines := run(t, node, nil, toRead, "-t", topic, "-C", "-e", "-o", fmt.Sprint(start), "-f", `%o %k %s\n`,
			"-X", "check.crcs=true", "-X", "fetch.wait.max.ms=10")
		for i, line := range lines {
			var ok bool
			if lines[i], ok = strings.CutPrefix(line, fmt.Sprintf("%d %[1]d ", start+i)); !ok {
				t.Fatalf("record %d has the wrong offset or key: %q", start+i, line)
			}
		}
		return lines
	}
	return release{"kcat-" + version, codecs, write, read}
}

func saramaRelease(version sarama.KafkaVersion) release {
	write := func(t *testing.T, node *pawl.Node, topic, codec string, start int, lines []string) {
		saramaProduce(t, node, saramaConfig(version, codec), topic, start, lines)
	}
	read := func(t *testing.T, node *pawl.Node, topic string, start, count int) []string {
		return saramaConsume(t, node, saramaConfig(version, "none"), topic, start, count)
	}
	return release{"sarama-" + version.String(), codecs[:4], write, read}
}

func TestAClientOfAnyReleaseReadsWhatAnyOtherWrote(t *testing.T) {
	const linesEach = 300
	node := pawl.Start(t, pawl.Options{})
	var want []string
	for _, writer := range releases {
		for _, codec := range writer.codecs {
			own, lines := writer.name+"-"+codec, prose(linesEach)
			writer.write(t, node, own, codec, 0, lines)
			wantStoredWith(t, node, own, codec)
			writer.write(t, node, "all", codec, len(want), lines)
			want = slices.Concat(want, lines)
		}
	}
	for _, reader := range releases {
		// From the beginning, from inside a gzip batch, and from inside a zstd one.
		for _, start := range []int{0, linesEach * 3 / 2, len(want) - linesEach/2} {
			t.Run(fmt.Sprint(reader.name, " from ", start), func(t *testing.T) {
				wantLines(t, reader.read(t, node, "all", start, len(want)-start), want[start:])
			})
		}
	}
}
