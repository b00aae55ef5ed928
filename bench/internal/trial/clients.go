package trial

import (
	"context"
	"errors"
	"os"
	"path/filepath"
	"time"

	"github.com/pawlmq/pawl/bench/internal/load"
	"github.com/pawlmq/pawl/bench/internal/suite"
)

// send produces events through the row's client.
func (t *trial) send(ctx context.Context) error {
	if err := t.useTLS(); err != nil {
		return err
	}
	switch t.Client {
	case suite.Java:
		file, _, err := t.writeEvents(load.DistinctEvents)
		if err != nil {
			return err
		}
		return t.repeatJavaJob(ctx, "produce", "events="+file, "compression.type="+t.Codec)
	case suite.Librdkafka:
		return t.sendWithTool(ctx)
	}
	return t.events(ctx)
}

// receive consumes events through the row's client.
func (t *trial) receive(ctx context.Context) error {
	count := t.eventCount()
	history, err := load.WriteHistory(ctx, t.topic, load.Shape{InFlight: load.DistinctEvents, RecordBytes: t.RecordBytes}, "none", count)
	if err := errors.Join(err, t.useTLS()); err != nil {
		return err
	}
	switch t.Client {
	case suite.Java:
		return t.repeatJavaJob(ctx, "consume")
	case suite.Librdkafka:
		tool, lines := t.tool(), load.Tally{Records: int64(count), Bytes: int64(count * len(load.EventLines(1, t.RecordBytes)))}
		return t.measureTool(ctx, tool, lines, func() error { return tool.Consume(ctx, lines) })
	}
	return t.repeat(ctx, []load.Step{func() (load.Tally, error) { return history.Read(ctx) }})
}

func (t *trial) useTLS() error {
	if !t.TLS {
		return nil
	}
	return t.topic.UseTLS(t.server.TLSAddr, t.server.Certificate)
}

func (t *trial) tool() *load.Tool {
	if t.contender == suite.PawlTool {
		return load.PawlTool(t.topic, t.harness.Pawl)
	}
	return load.Kcat(t.topic)
}

// eventCount is how many events a tool sends, or a consumer reads: the row's bytes, or else one event.
func (t *trial) eventCount() int { return max(int(t.maxBytes())/t.RecordBytes, 1) }

// writeEvents returns a file of load.EventLines, which lasts until the next call, and its numbers of lines and bytes.
func (t *trial) writeEvents(count int) (file string, lines load.Tally, err error) {
	file, text := filepath.Join(t.harness.scratch, "events"), load.EventLines(count, t.RecordBytes)
	return file, load.Tally{Records: int64(count), Bytes: int64(len(text))}, os.WriteFile(file, text, 0o600)
}

func (t *trial) sendWithTool(ctx context.Context) error {
	file, lines, err := t.writeEvents(t.eventCount())
	if err != nil {
		return err
	}
	tool := t.tool()
	if err := t.measureTool(ctx, tool, lines, func() error { return tool.Produce(ctx, file, t.Codec) }); err != nil {
		return err
	}
	return t.topic.CreditAnywhere(ctx, lines.Records)
}

// measureTool measures one run of a tool, from the start of its process to its end.
func (t *trial) measureTool(ctx context.Context, tool *load.Tool, lines load.Tally, run func() error) error {
	err := t.measure(ctx, flatOutWindow, func(time.Duration) (load.Tally, error) { return lines, run() })
	t.figures["tool_cpu_ms"] = milliseconds(tool.CPU)
	t.figures["tool_ms"] = 1e3 * float64(lines.Records) / t.figures["records_per_second"]
	return err
}
