package trial

import (
	"context"
	"fmt"
	"os/exec"
	"regexp"
	"strconv"
	"time"

	"github.com/pawlmq/pawl/bench/internal/load"
)

// Each matches the count of records and their rate, in a tool's last report.
var (
	producerReport = regexp.MustCompile(`(?m)^(\d+) records sent, ([\d.]+) records/sec.* 99th`)
	// The last column leaves out the time taken to join the group.
	consumerReport = regexp.MustCompile(`(?m)^\d{4}-(?:[^,]+, ){4}(\d+), .*, ([\d.]+)$`)
)

// tools has Kafka's ProducerPerformance fill the topic, and ConsumerPerformance read it.
func (t *trial) tools(ctx context.Context) error {
	records := t.maxBytes() / int64(t.RecordBytes)
	common := []string{"--bootstrap-server", t.server.Addrs[0], "--topic", t.topic.Name, "--num-records", fmt.Sprint(records)}
	err := t.runTool(ctx, "produce_", producerReport, records, "ProducerPerformance", append(common,
		"--record-size", fmt.Sprint(t.RecordBytes), "--throughput", "-1",
		"--command-property", "acks=all", fmt.Sprint("batch.size=", t.RequestBytes)))
	if err != nil {
		return err
	}
	t.topic.Credit(0, records, records*int64(t.RecordBytes))
	return t.runTool(ctx, "consume_", consumerReport, records, "ConsumerPerformance", append(common, "--timeout", "60000"))
}

func (t *trial) runTool(ctx context.Context, prefix string, report *regexp.Regexp, records int64, class string, args []string) error {
	java, err := t.harness.Java(ctx)
	if err != nil {
		return err
	}
	command := java.Command([]string{"-Xmx512M", "-Duser.language=en"}, "org.apache.kafka.tools."+class, args...)
	err = t.measure(ctx, flatOutWindow, func(time.Duration) (load.Tally, error) {
		out, err := exec.CommandContext(ctx, command[0], command[1:]...).CombinedOutput()
		if err == nil {
			t.figures[prefix+"per_second"], err = reportedRate(report, out, records)
		}
		if err != nil {
			return load.Tally{}, fmt.Errorf("running %s: %w\n%s", class, err, out)
		}
		return load.Tally{Records: records, Bytes: records * int64(t.RecordBytes)}, nil
	})
	t.figures[prefix+"cpu_ns"] = t.figures["record_cpu_ns"]
	return err
}

func reportedRate(report *regexp.Regexp, output []byte, records int64) (float64, error) {
	m := report.FindSubmatch(output)
	if m == nil || string(m[1]) != fmt.Sprint(records) {
		return 0, fmt.Errorf("it did not report %d records", records)
	}
	return strconv.ParseFloat(string(m[2]), 64)
}
