package cli

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"
	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/pawlmq/pawl/internal/cluster/meta"
	"github.com/pawlmq/pawl/internal/schedule"
)

func scheduleCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "schedule", Aliases: []string{"scheduled"}, Short: "List and cancel scheduled records"}
	f := addClientFlags(cmd)
	cmd.AddCommand(scheduleList(f), scheduleCancel(f))
	return cmd
}

type pendingRecord struct {
	partitionID
	Offset     int64   `json:"offset"` // in the schedule topic
	Due        int64   `json:"due"`
	ID         string  `json:"id,omitempty"`
	IDBase64   []byte  `json:"idBase64,omitempty"`
	Key        *string `json:"key"`
	KeyBase64  []byte  `json:"keyBase64,omitempty"`
	ValueBytes int     `json:"valueBytes"`
}

func showPending(p *page, records []pendingRecord) {
	p.row("DUE", "IN", "PARTITION", "OFFSET", "ID", "KEY", "SIZE")
	for _, r := range records {
		due, wait := time.UnixMilli(r.Due), "overdue"
		const day = 24 * time.Hour
		if left := time.Until(due).Round(time.Minute); left >= day {
			wait = fmt.Sprintf("%dd%dh%dm", left/day, left%day/time.Hour, left%time.Hour/time.Minute)
		} else if left := time.Until(due); left >= 0 {
			wait = left.Round(time.Second).String()
		}
		p.row(timeOf(due), wait, r.Partition, r.Offset, r.ID+string(r.IDBase64), string(joinText(r.Key, r.KeyBase64)), sized(int64(r.ValueBytes)))
	}
}

func scheduleList(f *clientFlags) *cobra.Command {
	var limit int
	cmd := &cobra.Command{
		Use:               "list TOPIC",
		Short:             "List the records that wait to be delivered to a topic, soonest first",
		Example:           "  pawl schedule list reminders",
		Args:              arguments("TOPIC"),
		ValidArgsFunction: f.completeTopics,
		PreRunE: func(*cobra.Command, []string) error {
			if limit < 0 {
				return Usagef("--limit cannot be negative")
			}
			return nil
		},
		RunE: f.withSession(func(s *session, args []string) error {
			pair, err := s.findPair(args[0])
			if err != nil {
				return err
			}
			records, total, err := s.pendingIn(pair, "", limit)
			return s.resultDespite(err, records, func(p *page) {
				showPending(p, records)
				if total > len(records) {
					p.line("and %s; --limit 0 shows all", counted(total-len(records), "later record"))
				}
			})
		}),
	}
	cmd.Flags().IntVar(&limit, "limit", 0, "show only the first `count` records; 0 is all")
	return cmd
}

func scheduleCancel(f *clientFlags) *cobra.Command {
	return &cobra.Command{
		Use:               "cancel TOPIC ID",
		Short:             "Drop the pending record with a schedule-id, in every partition",
		Example:           "  pawl schedule cancel reminders dentist",
		Args:              arguments("TOPIC", "ID"),
		ValidArgsFunction: f.completeTopics,
		RunE: f.withSession(func(s *session, args []string) error {
			id := strings.TrimSpace(args[1])
			if id == "" {
				return Usagef("the ID is empty")
			}
			pair, err := s.findPair(args[0])
			if err != nil {
				return err
			}
			records, _, err := s.pendingIn(pair, id, 0)
			// Also where none was seen: a transaction that is still open may hold one.
			if err = errors.Join(err, s.cancelEverywhere(pair, id)); err != nil {
				return err
			} else if len(records) == 0 {
				return fmt.Errorf("no record with the id %q is pending for %q: `pawl schedule list` shows those that are", id, pair.target)
			}
			return s.result(records, func(p *page) {
				for _, r := range records {
					due := time.UnixMilli(r.Due)
					if time.Until(due) > 0 {
						p.line("%s: cancelled in partition %d, where it was due at %s", id, r.Partition, timeOf(due))
					} else {
						p.line("%s: cancelled in partition %d, unless it was delivered first: it was due at %s", id, r.Partition, timeOf(due))
					}
				}
			})
		}),
	}
}

// A pair is a topic and its schedule topic.
type pair struct {
	target     string
	partitions int32 // 0 if it has no schedule topic
}

func (p pair) scheduleTopic() string { return meta.ScheduleTopicPrefix + p.target }

// findPair takes either name of a pair.
func (s *session) findPair(name string) (pair, error) {
	p := pair{target: strings.TrimPrefix(name, meta.ScheduleTopicPrefix)}
	topics, err := s.topics(p.target, p.scheduleTopic())
	for _, t := range topics {
		if t.Topic == p.target && t.Err != nil {
			return p, topicRefusal(t.Topic, t.Err, "")
		} else if t.Topic != p.target {
			p.partitions, err = int32(len(t.Partitions)), refusal(t.Topic, unlessUnknown(t.Err), "")
		}
	}
	return p, err
}

// pendingIn returns the first records of all partitions, and how many there are.
func (s *session) pendingIn(p pair, id string, limit int) (records []pendingRecord, total int, err error) {
	records = []pendingRecord{}
	for index := range p.partitions {
		listed, failure := s.readPending(p, index, id)
		err = errors.Join(err, refusal(partitionID{p.scheduleTopic(), index}.String(), failure, ""))
		if s.ctx.Err() != nil {
			break
		}
		total += len(listed)
		if limit > 0 {
			listed = listed[:min(limit, len(listed))]
		}
		for _, l := range listed {
			r := pendingRecord{partitionID: partitionID{p.target, index}, Offset: l.Offset, Due: l.Due.UnixMilli(), ValueBytes: l.ValueBytes}
			r.Key, r.KeyBase64 = splitText(l.Key)
			if _, r.IDBase64 = splitText([]byte(l.ID)); r.IDBase64 == nil {
				r.ID = l.ID
			}
			records = append(records, r)
		}
	}
	slices.SortStableFunc(records, func(a, b pendingRecord) int { return cmp.Compare(a.Due, b.Due) })
	if limit > 0 {
		records = records[:min(limit, len(records))]
	}
	return records, total, err
}

func (s *session) cancelEverywhere(p pair, id string) (err error) {
	client, err := s.newClient(kgo.RecordPartitioner(kgo.ManualPartitioner()))
	if err != nil {
		return err
	}
	defer client.Close()
	var cancels []*kgo.Record
	for index := range p.partitions {
		cancels = append(cancels, &kgo.Record{
			Topic: p.scheduleTopic(), Partition: index, Headers: []kgo.RecordHeader{{Key: schedule.CancelHeader, Value: []byte(id)}},
		})
	}
	ctx, cancel := s.bounded()
	defer cancel()
	// A record that is in flight outlasts its context, but not its client.
	defer context.AfterFunc(ctx, client.Close)()
	for _, result := range client.ProduceSync(ctx, cancels...) {
		if result.Err != nil {
			err = errors.Join(err, fmt.Errorf("cancelling in %v: %w", partitionID{p.scheduleTopic(), result.Record.Partition}, cmp.Or(ctx.Err(), result.Err)))
		}
	}
	return err
}
