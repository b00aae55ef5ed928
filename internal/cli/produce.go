package cli

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/spf13/cobra"
	"github.com/twmb/franz-go/pkg/kadm"
	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kgo"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/pawlmq/pawl/internal/cluster/meta"
)

// Limits on a batch, whatever its topic allows: the client's minimum, and what fits in a request under the
// default socket.request.max.bytes.
const (
	minBatchBytes = 512
	maxBatchBytes = 99 << 20
	// bufferBytes of records may wait for the broker, or one batch if that is more.
	bufferBytes = 32 << 20
	// A request has up to requestBytes, or one batch and its framing if that is more. Larger requests are
	// no faster, and take more of the broker's memory.
	requestBytes, framingBytes = 2 << 20, 64 << 10
)

var codecs = map[string]kgo.CompressionCodec{
	"none": kgo.NoCompression(), "gzip": kgo.GzipCompression(), "snappy": kgo.SnappyCompression(),
	"lz4": kgo.Lz4Compression(), "zstd": kgo.ZstdCompression(),
}

// A producer is one run of `pawl produce`.
type producer struct {
	input
	partition   int32
	compression string

	stdin      io.Reader
	topic      string
	batchBytes int

	sent, written, writtenBytes atomic.Int64
	reasons                     sync.Map // the broker's error message for each *kerr.Error
}

func produceCommand() *cobra.Command {
	p := new(producer)
	cmd := &cobra.Command{
		Use:   "produce TOPIC",
		Short: "Write records from standard input",
		Long: `Write each line of standard input to a topic as a record. It succeeds only when
all in-sync replicas have every record. The topic is created if the broker allows.`,
		Example: `  echo hello | pawl produce greetings
  pawl produce prices --key-separator , < prices.csv
  pawl produce images --whole --key logo < logo.png
  echo 'call back' | pawl produce __scheduled.reminders --header deliver-after=10s`,
		Args: arguments("TOPIC"),
		PreRunE: func(cmd *cobra.Command, args []string) error {
			p.stdin, p.topic = cmd.InOrStdin(), args[0]
			if _, ok := codecs[p.compression]; !ok {
				return Usagef("--compression must be none, gzip, snappy, lz4 or zstd, not %q", p.compression)
			}
			return p.check(cmd)
		},
	}
	f := addClientFlags(cmd)
	cmd.RunE, cmd.ValidArgsFunction = f.withSession(p.run), f.completeTopics
	p.register(cmd)
	cmd.Flags().Int32VarP(&p.partition, "partition", "p", -1,
		"the `number` of the partition; -1 chooses by key, as Kafka's Java client does")
	cmd.Flags().StringVarP(&p.compression, "compression", "z", "none", "`codec`: none, gzip, snappy, lz4 or zstd")
	completeWith(cmd, "compression", "none", "gzip", "snappy", "lz4", "zstd")
	return cmd
}

func (p *producer) run(s *session, _ []string) error {
	if err := p.findTopic(s); err != nil {
		return err
	}
	options := []kgo.Opt{
		kgo.DefaultProduceTopic(p.topic), kgo.ProducerBatchCompression(codecs[p.compression]),
		kgo.ProducerBatchMaxBytes(int32(p.batchBytes)), kgo.MaxBufferedBytes(max(p.batchBytes, bufferBytes)),
		kgo.BrokerMaxWriteBytes(int32(max(p.batchBytes+framingBytes, requestBytes))),
		kgo.ProduceRequestTimeout(min(s.timeout, time.Hour)), kgo.StopProducerOnDataLossDetected(),
		kgo.Dialer(func(ctx context.Context, network, address string) (net.Conn, error) {
			conn, err := s.dial(ctx, network, address)
			if err != nil {
				return nil, err
			}
			return &reasonTap{Conn: conn, reasons: &p.reasons}, nil
		}),
	}
	if p.partition != -1 {
		options = append(options, kgo.RecordPartitioner(kgo.ManualPartitioner()))
	}
	client, err := s.newClient(options...)
	if err != nil {
		return err
	}
	p.printHints(s.stderr)
	err = p.send(s, client)
	client.Close()
	if err != nil {
		return fmt.Errorf("%w; %s acknowledged", err, counted(p.written.Load(), "record"))
	}
	summary := map[string]any{"topic": p.topic, "records": p.written.Load(), "bytes": p.writtenBytes.Load()}
	return s.result(summary, func(page *page) { page.line("%s: %s written", p.topic, counted(p.written.Load(), "record")) })
}

// findTopic auto-creates the topic if need be, and reads its max.message.bytes. It runs first, so that a wrong
// name is refused before any input is read.
func (p *producer) findTopic(s *session) error {
	req := kmsg.NewPtrMetadataRequest()
	req.Topics, req.AllowAutoTopicCreation = []kmsg.MetadataRequestTopic{{Topic: &p.topic}}, true
	resp, err := req.RequestWith(s.bounded(), s.kafka)
	if err != nil {
		return topicError(p.topic, err, "")
	}
	for _, t := range resp.Topics {
		if err := kerr.ErrorForCode(t.ErrorCode); err != nil {
			return topicError(p.topic, err, "")
		}
		if p.partition < -1 || int(p.partition) >= len(t.Partitions) {
			return noPartition(p.topic, p.partition, len(t.Partitions))
		}
	}
	settings, err := s.settingsOf(strings.TrimPrefix(p.topic, meta.ScheduleTopicPrefix))
	if i := slices.IndexFunc(settings, func(c kadm.Config) bool { return c.Key == "max.message.bytes" }); i >= 0 {
		p.batchBytes, err = strconv.Atoi(settings[i].MaybeValue())
	}
	p.batchBytes = min(max(p.batchBytes, minBatchBytes), maxBatchBytes)
	return err
}

func (p *producer) printHints(stderr io.Writer) {
	scheduling := func(h kgo.RecordHeader) bool {
		return strings.EqualFold(h.Key, "deliver-at") || strings.EqualFold(h.Key, "deliver-after")
	}
	if slices.ContainsFunc(p.headers, scheduling) && !strings.HasPrefix(p.topic, meta.ScheduleTopicPrefix) {
		fmt.Fprintf(stderr, "pawl: these records are not delayed: for that, produce to %s%s\n", meta.ScheduleTopicPrefix, p.topic)
	}
	if isTerminal(p.stdin) {
		fmt.Fprintln(stderr, "Type a record on each line. Ctrl-D ends (on Windows: Ctrl-Z, Enter).")
	}
}

// send returns when all that was read is acknowledged, or at the broker's first
// refusal. Neither bad input nor an interrupt drops the records before it.
func (p *producer) send(s *session, client *kgo.Client) error {
	sending, fail := context.WithCancelCause(context.WithoutCancel(s.ctx))
	defer fail(nil)
	reading, stopReading := context.WithCancel(s.ctx)
	defer stopReading()
	context.AfterFunc(sending, stopReading)
	defer p.watchForStall(s.timeout, fail)()
	if !isTerminal(p.stdin) {
		defer startProgress(s.stderr, func() string {
			return fmt.Sprintf("%s written, %s", counted(p.written.Load(), "record"), sized(p.writtenBytes.Load()))
		})()
	}

	_, readErr := interruptibly(reading, func() (any, error) {
		last, err := p.each(p.stdin, p.batchBytes, func(number int64, r *kgo.Record) bool {
			if reading.Err() != nil {
				return false
			}
			p.sent.Add(1)
			r.Partition = p.partition
			client.Produce(sending, r, func(r *kgo.Record, err error) {
				if err != nil {
					fail(p.explain(number, err))
					return
				}
				p.writtenBytes.Add(int64(len(r.Key) + len(r.Value)))
				p.written.Add(1)
			})
			return true
		})
		if err != nil {
			return nil, p.explain(last, err)
		}
		return nil, reading.Err()
	})
	_ = client.Flush(sending) // its only error is that sending has ended
	if err := context.Cause(sending); err != nil {
		return err
	}
	return readErr
}

func (p *producer) explain(number int64, err error) error {
	if errors.Is(err, errTooLong) || errors.Is(err, kerr.MessageTooLarge) {
		return fmt.Errorf("%s is too large: with its framing it must fit in the topic's max.message.bytes, and in %d bytes",
			p.name(number), p.batchBytes)
	}
	if code, ok := errors.AsType[*kerr.Error](err); ok {
		stored, _ := p.reasons.Load(code)
		reason, _ := stored.(string)
		return brokerError("the batch that begins with "+p.name(number), err, reason)
	}
	return fmt.Errorf("%s: %w", p.name(number), err)
}

// watchForStall calls fail if records are pending and none is acknowledged for the whole timeout. An idempotent
// producer would otherwise retry for ever.
func (p *producer) watchForStall(timeout time.Duration, fail func(error)) (stop func()) {
	const checks = 10
	var before, silent int64
	return repeat(timeout/checks, func() {
		written := p.written.Load()
		silent++
		if written != before || written == p.sent.Load() {
			before, silent = written, 0
		}
		if silent > checks {
			why := "is the broker down, or are too few replicas in sync?"
			for _, reason := range p.reasons.Range {
				why = "earlier, the broker said: " + reason.(string)
			}
			fail(fmt.Errorf("no record was acknowledged for %v: %s", timeout, why))
		}
	})
}
