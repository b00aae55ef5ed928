package load

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"os"
	"os/exec"
	"slices"
	"time"
)

// A Tool is a command-line client, which writes EventLines to a topic and prints them again.
type Tool struct {
	// CPU is the user and system time that the tool's processes have taken.
	CPU time.Duration

	// The commands lack their last argument, which is the codec or the number of records.
	produce, consume []string
}

const toolHeader = "trace=5f0c9a1e7b3d2c48"

// Kcat is the command-line client of librdkafka.
func Kcat(t *Topic) *Tool {
	common := append([]string{"kcat", "-q", "-t", t.Name}, t.route.kcatFlags()...)
	return &Tool{
		produce: slices.Concat(common, []string{"-P", "-K", `\t`, "-H", toolHeader, "-z"}),
		consume: slices.Concat(common, []string{"-C", "-o", "beginning", "-f", `%k\t%s\n`, "-c"}),
	}
}

// PawlTool is `pawl produce` and `pawl consume`, without TLS.
func PawlTool(t *Topic, binary string) *Tool {
	return &Tool{
		produce: []string{binary, "produce", t.Name, "-b", t.seed, "-K", `\t`, "-H", toolHeader, "-z"},
		consume: []string{binary, "consume", t.Name, "-b", t.seed, "-f", `%k\t%v\n`, "-n"},
	}
}

// Produce sends the lines of a file. The caller credits the topic, with CreditAnywhere.
func (t *Tool) Produce(ctx context.Context, file, codec string) error {
	input, err := os.Open(file)
	if err != nil {
		return err
	}
	defer input.Close() //nolint:errcheck // it is only read
	return t.run(ctx, append(t.produce, codec), input, nil)
}

// Consume prints that many records into a pipe, and fails unless they take that many bytes.
func (t *Tool) Consume(ctx context.Context, want Tally) error {
	var printed byteCounter
	if err := t.run(ctx, append(t.consume, fmt.Sprint(want.Records)), nil, &printed); err != nil {
		return err
	}
	if int64(printed) != want.Bytes {
		return fmt.Errorf("%s printed %d bytes of the %d that were produced", t.consume[0], printed, want.Bytes)
	}
	return nil
}

func (t *Tool) run(ctx context.Context, command []string, stdin io.Reader, stdout io.Writer) error {
	var stderr bytes.Buffer
	cmd := exec.CommandContext(ctx, command[0], command[1:]...)
	cmd.Stdin, cmd.Stdout, cmd.Stderr = stdin, stdout, &stderr
	if err := cmd.Run(); err != nil {
		return fmt.Errorf("running %s: %w\n%s", command[0], err, &stderr)
	}
	t.CPU += cmd.ProcessState.UserTime() + cmd.ProcessState.SystemTime()
	return nil
}

type byteCounter int64

func (c *byteCounter) Write(data []byte) (int, error) {
	*c += byteCounter(len(data))
	return len(data), nil
}

// CreditAnywhere counts records whose partitions the client did not report. It fails unless the topic has grown by
// exactly that many.
func (t *Topic) CreditAnywhere(ctx context.Context, records int64) error {
	ends, err := t.ends(ctx)
	if err != nil {
		return err
	}
	var grown int64
	for p, end := range ends {
		grown += end - t.acked[p]
	}
	if grown != records {
		return fmt.Errorf("%d records were produced, and the topic grew by %d", records, grown)
	}
	t.acked = ends
	return nil
}
