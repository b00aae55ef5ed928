package cli

import (
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/spf13/cobra"
	"github.com/twmb/franz-go/pkg/kadm"
	"github.com/twmb/franz-go/pkg/kmsg"
)

type topicSummary struct {
	Name            string `json:"name"`
	Internal        bool   `json:"internal"`
	Partitions      int    `json:"partitions"`
	Replicas        int    `json:"replicas"`
	UnderReplicated int    `json:"underReplicated"`
	Leaderless      int    `json:"leaderless"`
}

func summarize(t kadm.TopicDetail) topicSummary {
	sum := topicSummary{Name: t.Topic, Internal: t.IsInternal, Partitions: len(t.Partitions), Replicas: len(t.Partitions[0].Replicas)}
	for _, p := range t.Partitions {
		if len(p.ISR) < len(p.Replicas) {
			sum.UnderReplicated++
		}
		if p.Leader < 0 {
			sum.Leaderless++
		}
	}
	return sum
}

func topicList(f *clientFlags) *cobra.Command {
	var internal bool
	cmd := &cobra.Command{
		Use:     "list",
		Short:   "List topics",
		Example: "  pawl topic list --internal",
		Args:    arguments(),
		RunE: f.withSession(func(s *session, _ []string) error {
			topics, check, err := s.observedTopics()
			if err != nil {
				return err
			}
			listed := []topicSummary{}
			for _, t := range topics {
				if internal || !t.IsInternal {
					listed = append(listed, summarize(t))
				}
			}
			return s.resultDespite(check.staleError(), listed, func(p *page) {
				p.row("TOPIC", "PARTITIONS", "REPLICAS", "UNDER-REPLICATED", "LEADERLESS")
				for _, t := range listed {
					p.row(t.Name, t.Partitions, t.Replicas, t.UnderReplicated, t.Leaderless)
				}
			})
		}),
	}
	cmd.Flags().BoolVar(&internal, "internal", false, "include the coordinators' topics and the schedule topics")
	return cmd
}

type topicDescription struct {
	Name       string                 `json:"name"`
	ID         string                 `json:"id"`
	Internal   bool                   `json:"internal"`
	Settings   map[string]string      `json:"settings"`
	Partitions []partitionDescription `json:"partitions"`
}

// A partitionDescription has -1 for what is not known.
type partitionDescription struct {
	Partition   int32   `json:"partition"`
	Leader      int32   `json:"leader"`
	Epoch       int32   `json:"epoch"`
	Replicas    []int32 `json:"replicas"`
	InSync      []int32 `json:"inSync"`
	StartOffset int64   `json:"startOffset"`
	EndOffset   int64   `json:"endOffset"`
}

func topicDescribe(f *clientFlags) *cobra.Command {
	var allSettings bool
	cmd := &cobra.Command{
		Use:               "describe TOPIC...",
		Short:             "Show topics' settings, replicas and offsets",
		Example:           "  pawl topic describe orders --all-settings",
		Args:              arguments("TOPIC..."),
		ValidArgsFunction: f.completeTopics,
		RunE: f.withSession(func(s *session, names []string) error {
			topics, check, err := s.observedTopics(names...)
			if err != nil {
				return err
			}
			var described []topicDescription
			for _, t := range topics {
				d, failure := s.describeTopic(t, allSettings)
				described, err = append(described, d), errors.Join(err, failure)
			}
			return s.resultDespite(errors.Join(check.staleError(), err), described, func(p *page) { showEach(p, described) })
		}),
	}
	cmd.Flags().BoolVar(&allSettings, "all-settings", false, "show the defaults too, not only the topic's own settings")
	return cmd
}

// showEach puts an empty line between the items.
func showEach[T interface{ show(*page) }](p *page, items []T) {
	for i, item := range items {
		if i > 0 {
			p.line("")
		}
		item.show(p)
	}
}

// describeTopic returns what it could find out, even with an error.
func (s *session) describeTopic(t kadm.TopicDetail, allSettings bool) (topicDescription, error) {
	d := topicDescription{Name: t.Topic, ID: fmt.Sprintf("%x", t.ID[:]), Internal: t.IsInternal, Settings: map[string]string{}}
	settings, settingsErr := s.settingsOf(t.Topic)
	for _, c := range settings {
		if allSettings || c.Source == kmsg.ConfigSourceDynamicTopicConfig {
			d.Settings[c.Key] = c.MaybeValue()
		}
	}
	partitions := t.Partitions.Sorted()
	spans, err := s.spansOf(withLeaders(partitions), readUncommitted)
	for _, p := range partitions {
		known, ok := spans[idOf(p)]
		if !ok {
			known = span{-1, -1}
		}
		d.Partitions = append(d.Partitions, partitionDescription{
			p.Partition, p.Leader, p.LeaderEpoch, p.Replicas, append([]int32{}, p.ISR...), known.start, known.end,
		})
	}
	return d, errors.Join(settingsErr, err)
}

func (d topicDescription) show(p *page) {
	p.line("Topic: %s", d.Name)
	p.line("Id: %s", d.ID)
	for _, key := range slices.Sorted(maps.Keys(d.Settings)) {
		p.line("Setting: %s=%s", key, d.Settings[key])
	}
	p.row("PARTITION", "LEADER", "EPOCH", "REPLICAS", "IN-SYNC", "START", "END")
	for _, q := range d.Partitions {
		p.row(q.Partition, ifKnown(q.Leader), q.Epoch, joined(q.Replicas), joined(q.InSync), ifKnown(q.StartOffset), ifKnown(q.EndOffset))
	}
}
