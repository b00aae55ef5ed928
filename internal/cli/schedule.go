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
		p.row(timeOf(due), wait, r.Partition, r.Offset, r.ID+string(r.IDBase64),
			string(joinText(r.Key, r.KeyBase64)), sized(int64(r.ValueBytes)))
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
			target, err := s.findScheduledTarget(args[0])
			if err != nil {
				return err
			}
			records, total, err := s.pendingIn(target, "", limit)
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
			target, err := s.findScheduledTarget(args[0])
			if err != nil {
				return err
			}
			records, _, err := s.pendingIn(target, id, 0)
			// Cancel even where no record was seen, since an open transaction may hold one.
			if err = errors.Join(err, s.cancelEverywhere(target, id)); err != nil {
				return err
			} else if len(records) == 0 {
				return fmt.Errorf("no record with the id %q is pending for %q: `pawl schedule list` shows those that are", id, target.name)
			}
			return s.result(records, func(p *page) {
				for _, r := range records {
					due := time.UnixMilli(r.Due)
					if time.Until(due) > 0 {
						p.line("%s: cancelled in partition %d, where it was due at %s", id, r.Partition, timeOf(due))
					} else {
						p.line("%s: cancelled in partition %d, unless it was delivered first: it was due at %s",
							id, r.Partition, timeOf(due))
					}
				}
			})
		}),
	}
}

// A scheduledTarget is a topic for which records may be scheduled.
type scheduledTarget struct {
	name       string
	partitions int32 // 0 if it has no schedule topic
}

func (p scheduledTarget) scheduleTopic() string { return meta.ScheduleTopicPrefix + p.name }

// findScheduledTarget accepts the name of a target or of its schedule topic.
func (s *session) findScheduledTarget(name string) (scheduledTarget, error) {
	p := scheduledTarget{name: strings.TrimPrefix(name, meta.ScheduleTopicPrefix)}
	topics, err := s.topics(p.name, p.scheduleTopic())
	for _, t := range topics {
		if t.Topic == p.name && t.Err != nil {
			return p, topicError(t.Topic, t.Err, "")
		} else if t.Topic != p.name {
			p.partitions, err = int32(len(t.Partitions)), brokerError(t.Topic, unlessUnknown(t.Err), "")
		}
	}
	return p, err
}

// pendingIn returns the first records of all partitions, and how many there are.
func (s *session) pendingIn(p scheduledTarget, id string, limit int) (records []pendingRecord, total int, err error) {
	records = []pendingRecord{}
	for index := range p.partitions {
		listed, failure := s.readPending(p, index, id)
		err = errors.Join(err, brokerError(partitionID{p.scheduleTopic(), index}.String(), failure, ""))
		if s.ctx.Err() != nil {
			break
		}
		total += len(listed)
		if limit > 0 {
			listed = listed[:min(limit, len(listed))]
		}
		for _, l := range listed {
			r := pendingRecord{partitionID: partitionID{p.name, index}, Offset: l.Offset, Due: l.Due.UnixMilli(), ValueBytes: l.ValueBytes}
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

func (s *session) cancelEverywhere(p scheduledTarget, id string) (err error) {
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
	ctx := s.bounded()
	// Only closing the client ends a produce that is in flight.
	defer context.AfterFunc(ctx, client.Close)()
	for _, result := range client.ProduceSync(ctx, cancels...) {
		if result.Err != nil {
			err = errors.Join(err, fmt.Errorf("cancelling in %v: %w",
				partitionID{p.scheduleTopic(), result.Record.Partition}, cmp.Or(ctx.Err(), result.Err)))
		}
	}
	return err
}
