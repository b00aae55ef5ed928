package cli

import (
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/cobra"
	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/pawlmq/pawl/internal/storage/batch"
)

// A dumpedBatch has -1 in the producer's fields if it is not idempotent.
type dumpedBatch struct {
	File          string         `json:"file"`
	Position      int64          `json:"position"`
	Bytes         int            `json:"bytes"`
	BaseOffset    int64          `json:"baseOffset"`
	LastOffset    int64          `json:"lastOffset"`
	Count         int32          `json:"count"`
	LeaderEpoch   int32          `json:"leaderEpoch"`
	MaxTimestamp  int64          `json:"maxTimestamp"`
	Compression   string         `json:"compression"`
	ProducerID    int64          `json:"producerId"`
	ProducerEpoch int16          `json:"producerEpoch"`
	BaseSequence  int32          `json:"baseSequence"`
	Transactional bool           `json:"transactional"`
	Marker        string         `json:"marker,omitempty"` // commit or abort
	Records       []dumpedRecord `json:"records,omitempty"`
}

type dumpedRecord struct {
	Offset    int64 `json:"offset"`
	Timestamp int64 `json:"timestamp"`
	jsonContent
}

func logDump(asJSON *bool) *cobra.Command {
	var batchesOnly bool
	var from int64
	cmd := &cobra.Command{
		Use:   "dump PATH",
		Short: "Print the batches and records in segments",
		Long: `Print the batches and records that segments hold, those of aborted transactions
and deleted offsets included. Damage is stepped over, and gives exit code 1.

` + pathHelp,
		Example: `  pawl log dump pawl-data/logs/orders-0.* --from 1500
  pawl log dump pawl-data --batches --json`,
		Args: arguments("PATH"),
		RunE: func(cmd *cobra.Command, args []string) error {
			out, in, file := printer{cmd.OutOrStdout(), *asJSON}, new(inspection), ""
			if !isTerminal(out.w) {
				defer startProgress(cmd.ErrOrStderr(), in.progress)()
			}
			err := in.run(cmd.Context(), args[0], func(path string, position int64, b batch.Batch) error {
				if b.LastOffset() < from {
					return nil
				}
				d, err := describeBatch(path, position, b, !batchesOnly)
				if err != nil {
					return err
				}
				return out.result(d, func(p *page) {
					if file != path {
						file = path
						p.line("%s", path)
					}
					d.show(p)
				})
			})
			if len(in.Damage) > 0 && (err == nil || errors.Is(err, errReaderLeft)) {
				return errors.New(strings.Join(in.Damage, "\n"))
			}
			return err
		},
	}
	cmd.Flags().BoolVar(&batchesOnly, "batches", false, "leave out the records")
	cmd.Flags().Int64Var(&from, "from", 0, "leave out the batches that end before this `offset`")
	return cmd
}

func describeBatch(path string, position int64, b batch.Batch, withRecords bool) (dumpedBatch, error) {
	d := dumpedBatch{
		File: path, Position: position, Bytes: b.Size(), BaseOffset: b.BaseOffset(), LastOffset: b.LastOffset(), Count: b.Count(),
		LeaderEpoch: b.LeaderEpoch(), MaxTimestamp: b.MaxTimestamp(), Compression: b.Codec().String(),
		ProducerID: b.ProducerID(), ProducerEpoch: b.ProducerEpoch(), BaseSequence: b.BaseSequence(), Transactional: b.Transactional(),
	}
	if b.Control() {
		if commit, _, err := b.Marker(); err == nil {
			d.Marker = map[bool]string{true: "commit", false: "abort"}[commit]
		}
	} else if withRecords {
		for r, err := range b.Records() {
			if err != nil {
				return d, err
			}
			own := &kgo.Record{Key: slices.Clone(r.Key), Value: slices.Clone(r.Value)}
			for h := range r.Headers() {
				own.Headers = append(own.Headers, kgo.RecordHeader{Key: h.Key, Value: slices.Clone(h.Value)})
			}
			d.Records = append(d.Records, dumpedRecord{r.Offset, r.Timestamp, contentOf(own)})
		}
	}
	return d, nil
}

func (d dumpedBatch) show(p *page) {
	text := fmt.Sprintf("batch %d-%d at byte %d: %s, %d bytes, %s, leader epoch %d",
		d.BaseOffset, d.LastOffset, d.Position, counted(d.Count, "record"), d.Bytes, d.Compression, d.LeaderEpoch)
	if d.ProducerID >= 0 {
		text += fmt.Sprintf(", producer %d epoch %d sequence %d", d.ProducerID, d.ProducerEpoch, d.BaseSequence)
	}
	if d.Marker != "" {
		text += ", " + d.Marker + " marker"
	} else if d.Transactional {
		text += ", transactional"
	}
	p.line("  %s", text)
	for _, dumped := range d.Records {
		r := dumped.record()
		text = fmt.Sprintf("%d %s key=%s value=%s", dumped.Offset, timeOf(time.UnixMilli(dumped.Timestamp)), quoted(r.Key), quoted(r.Value))
		for _, h := range r.Headers {
			text += fmt.Sprintf(" %q=%s", h.Key, quoted(h.Value))
		}
		p.line("    %s", text)
	}
}

func quoted(b []byte) string {
	if b == nil {
		return "null"
	}
	return strconv.Quote(string(b))
}
