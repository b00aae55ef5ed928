package cli

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/spf13/cobra"
	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kgo"
)

const (
	// idleTime is how long a poll waits before the consumer checks whether it has reached the end.
	idleTime = 250 * time.Millisecond
	// maintenanceInterval is how often offsets are committed and new partitions are looked for.
	maintenanceInterval = 5 * time.Second
	// writeBytes of output are gathered for one write.
	writeBytes = 64 << 10
	// A --count of up to fewRecords makes small fetches, and not the client's usual megabyte from every partition.
	// The broker always sends at least one batch, however large.
	fewRecords, fewRecordsFetchBytes = 1000, 256 << 10
)

// A consumer is one run of `pawl consume`.
type consumer struct {
	from              place
	partitions        []int32
	group, format     string
	count             int64
	exit, uncommitted bool

	*session
	topics    []string
	formatter *kgo.RecordFormatter
	client    *kgo.Client
	cursors   cursors
	pastEnd   map[partitionID]bool // with --exit, the partitions that have yielded a record past the end
	printed   atomic.Int64
}

func consumeCommand() *cobra.Command {
	c := &consumer{from: place{text: "start"}}
	cmd := &cobra.Command{
		Use:   "consume TOPIC...",
		Short: "Print records",
		Long: `Print each record's value on a line, and wait for more until Ctrl-C.
On a terminal, control characters and bytes that are not UTF-8 are spelt out;
in a pipe or a file, nothing is changed.`,
		Example: `  pawl consume greetings --exit
  pawl consume orders --from 15m --json
  pawl consume orders --from -10 --format '%p/%o %k %v\n'
  pawl consume orders --group billing --count 100
  pawl consume images --count 1 --format %v > logo.png`,
		Args: arguments("TOPIC..."),
		PreRunE: func(cmd *cobra.Command, _ []string) (err error) {
			if c.formatter, err = kgo.NewRecordFormatter(c.format); err != nil {
				return Usagef("--format: %w", err)
			}
			if cmd.Flags().Changed("group") && c.group == "" {
				return Usagef("--group is empty")
			}
			return requirePositive(cmd, "count")
		},
	}
	f := addClientFlags(cmd)
	cmd.RunE, cmd.ValidArgsFunction = f.withSession(c.run), f.completeTopics
	flags := cmd.Flags()
	flags.Var(&c.from, "from", "where to begin: "+placeHelp)
	addPartitionFlag(cmd, &c.partitions)
	flags.StringVarP(&c.group, "group", "g", "",
		"read as a member of this `group`, and commit what is printed; --from counts only where it has no offset")
	flags.Int64VarP(&c.count, "count", "n", 0, "exit after this `number` of records")
	flags.BoolVarP(&c.exit, "exit", "e", false, "exit after the records that are there now")
	flags.BoolVar(&c.uncommitted, "uncommitted", false, "include the records of open and aborted transactions")
	flags.StringVarP(&c.format, "format", "f", `%v\n`,
		"`layout` of a record: %v value, %k key, %t topic, %p partition, %o offset, %d time in ms, %h{%k=%v } headers")
	cmd.MarkFlagsMutuallyExclusive("group", "partition")
	cmd.MarkFlagsMutuallyExclusive("format", "json")
	completeFlag(cmd, "group", f.completeGroups)
	completeWith(cmd, "from", "start", "end")
	return cmd
}

func (c *consumer) run(s *session, topics []string) (err error) {
	c.session, c.topics, c.pastEnd = s, topics, map[partitionID]bool{}
	if c.client, err = c.open(); err != nil {
		return err
	}
	stopProgress := func() {}
	if !isTerminal(s.w) && (c.exit || c.count > 0) {
		stopProgress = startProgress(s.stderr, func() string { return counted(c.printed.Load(), "record") + " read" })
	}
	err = c.read()
	stopProgress()
	if s.ctx.Err() != nil && !c.exit && c.count == 0 {
		err = nil // an interrupt is the only way to end
	}
	c.client.CloseAllowingRebalance()
	return cmp.Or(c.cursors.lastCommit(), err)
}

func (c *consumer) isolation() int8 {
	if c.uncommitted {
		return readUncommitted
	}
	return readCommitted
}

// open finds where to begin and end, and returns a client that reads from there.
func (c *consumer) open() (*kgo.Client, error) {
	partitions, err := c.partitionsOf(c.topics, c.partitions)
	if err != nil {
		return nil, err
	}
	if c.cursors.spans, err = c.spansOf(partitions, c.isolation()); err != nil {
		return nil, err
	}
	if c.cursors.first, err = c.locate(c.from, partitions, c.cursors.spans); err != nil {
		return nil, err
	}
	// A transaction's marker is often a partition's last offset.
	options := []kgo.Opt{kgo.KeepControlRecords(), kgo.ConsumeResetOffset(kgo.NewOffset().AtStart())}
	if !c.uncommitted {
		options = append(options, kgo.FetchIsolationLevel(kgo.ReadCommitted()))
	}
	if c.count > 0 && c.count <= fewRecords {
		options = append(options, kgo.FetchMaxBytes(fewRecordsFetchBytes))
	}
	if c.group != "" {
		return c.newClient(append(options, c.groupOptions()...)...)
	}
	return c.newClient(append(options, kgo.ConsumePartitions(c.cursors.assign(c.cursors.first)))...)
}

func (c *consumer) full() bool { return c.count > 0 && c.printed.Load() >= c.count }

func (c *consumer) read() error {
	maintainAt := time.Now().Add(maintenanceInterval)
	for !c.full() && (!c.exit || !c.cursors.finished()) {
		ctx, cancel := context.WithTimeout(c.ctx, idleTime)
		fetches := c.client.PollFetches(ctx)
		cancel()
		err := cmp.Or(c.print(fetches), c.ctx.Err(), c.firstFatal(fetches.Errors()))
		if err == nil && c.exit && fetches.Empty() {
			err = c.skipGaps()
		}
		if err != nil {
			return err
		}
		if time.Now().After(maintainAt) {
			c.maintain()
			maintainAt = time.Now().Add(maintenanceInterval)
		}
		c.client.AllowRebalance()
	}
	return nil
}

// print advances a cursor only after the records are written, so that a group never commits an unprinted
// record.
func (c *consumer) print(fetches kgo.Fetches) error {
	var out []byte
	reached, terminal := map[partitionID]int64{}, isTerminal(c.w)
	flush := func() error {
		if len(out) > 0 {
			if err := c.write(out); err != nil {
				return err
			}
		}
		c.cursors.advance(reached)
		out = out[:0]
		clear(reached)
		return nil
	}
	for r := range fetches.RecordsAll() {
		if c.full() || c.ctx.Err() != nil {
			break
		}
		id := partitionID{r.Topic, r.Partition}
		if c.exit && r.Offset >= c.cursors.spans[id].end {
			// The cursor stops at the first record that is left for a later run.
			if !c.pastEnd[id] {
				c.pastEnd[id], reached[id] = true, r.Offset
			}
			continue
		}
		reached[id] = r.Offset + 1
		if !r.Attrs.IsControl() {
			out = c.render(out, r, terminal)
			c.printed.Add(1)
		}
		if len(out) >= writeBytes {
			if err := flush(); err != nil {
				return err
			}
		}
	}
	return flush()
}

func (c *consumer) render(out []byte, r *kgo.Record, terminal bool) []byte {
	if c.json {
		return append(out, jsonLine(jsonRecord{partitionID{r.Topic, r.Partition}, r.Offset, r.Timestamp.UnixMilli(), contentOf(r)})...)
	}
	if terminal {
		r = escaped(r)
	}
	return c.formatter.AppendRecord(out, r)
}

// firstFatal returns the first error that a retry would not cure, and prints the others as warnings.
func (c *consumer) firstFatal(errs []kgo.FetchError) error {
	for _, e := range errs {
		switch {
		case errors.Is(e.Err, context.DeadlineExceeded):
		case errors.As(e.Err, new(*kgo.ErrDataLoss)) || rejoins(e.Err):
			c.warn(e.Err)
		case e.Topic == "":
			return e.Err
		default:
			return brokerError(partitionID{e.Topic, e.Partition}.String(), e.Err, "")
		}
	}
	return nil
}

// rejoins reports whether the client joins its group again after err.
func rejoins(err error) bool {
	code, fromBroker := errors.AsType[*kerr.Error](err)
	return errors.As(err, new(*kgo.ErrGroupSession)) &&
		(!fromBroker || code.Retriable || code == kerr.UnknownMemberID || code == kerr.IllegalGeneration)
}

func (c *consumer) warn(err error) { fmt.Fprintln(c.stderr, "pawl:", escape(err.Error())) }

// maintain only warns of a failure, so that the command survives a broker's restart.
func (c *consumer) maintain() {
	var err error
	if c.group != "" {
		err = c.commit(c.client)
	} else if !c.exit {
		err = c.followNewPartitions()
	}
	if err != nil && c.ctx.Err() == nil {
		c.warn(err)
	}
}

func (c *consumer) followNewPartitions() error {
	partitions, err := c.partitionsOf(c.topics, c.partitions)
	added := map[partitionID]int64{}
	for _, p := range partitions {
		if _, known := c.cursors.first[idOf(p)]; !known {
			added[idOf(p)], c.cursors.first[idOf(p)] = 0, 0
		}
	}
	c.client.AddConsumePartitions(c.cursors.assign(added))
	return err
}
