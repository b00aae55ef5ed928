package cli

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/spf13/cobra"
	"github.com/twmb/franz-go/pkg/kadm"
	"github.com/twmb/franz-go/pkg/kerr"
)

// topics returns the named topics in order of name, or all if none is named.
func (s *session) topics(names ...string) ([]kadm.TopicDetail, error) {
	found, err := s.admin.ListTopicsWithInternal(s.bounded(), names...)
	if err != nil {
		return nil, fmt.Errorf("listing topics: %w", err)
	}
	topics := found.Sorted()
	for _, t := range topics {
		err = errors.Join(err, topicError(t.Topic, t.Err, ""))
	}
	return topics, err
}

// partitionsOf returns the sorted partitions of the named topics, or of all topics. If numbers are given, it
// returns only those partitions, which must exist.
func (s *session) partitionsOf(names []string, numbers []int32) (partitions []kadm.PartitionDetail, err error) {
	topics, err := s.topics(names...)
	if err != nil {
		return nil, err
	}
	for _, t := range topics {
		for _, number := range numbers {
			if _, ok := t.Partitions[number]; !ok {
				return nil, noPartition(t.Topic, number, len(t.Partitions))
			}
		}
		for _, p := range t.Partitions.Sorted() {
			if len(numbers) == 0 || slices.Contains(numbers, p.Partition) {
				partitions = append(partitions, p)
			}
		}
	}
	return partitions, nil
}

func noPartition(topic string, number int32, count int) error {
	return fmt.Errorf("topic %q has no partition %d: it has %d, numbered from 0", topic, number, count)
}

func idOf(p kadm.PartitionDetail) partitionID { return partitionID{p.Topic, p.Partition} }

func setOf(partitions []kadm.PartitionDetail) (set kadm.TopicsSet) {
	for _, p := range partitions {
		set.Add(p.Topic, p.Partition)
	}
	return set
}

// parseSettings reads the values of --set.
func parseSettings(pairs []string) (map[string]*string, error) {
	values := map[string]*string{}
	for _, pair := range pairs {
		key, value, ok := strings.Cut(pair, "=")
		if !ok {
			return nil, Usagef("--set takes key=value, not %q", pair)
		}
		values[strings.TrimSpace(key)] = new(strings.TrimSpace(value))
	}
	return values, nil
}

func topicCreate(f *clientFlags) *cobra.Command {
	var (
		partitions int32
		replicas   int16
		pairs      []string
		settings   map[string]*string
		mayExist   bool
	)
	cmd := &cobra.Command{
		Use:   "create TOPIC...",
		Short: "Create topics",
		Example: `  pawl topic create orders --partitions 6
  pawl topic create prices --set cleanup.policy=compact --if-not-exists`,
		Args: arguments("TOPIC..."),
		PreRunE: func(cmd *cobra.Command, _ []string) (err error) {
			settings, err = parseSettings(pairs)
			return errors.Join(err, requirePositive(cmd, "partitions", "replicas"))
		},
		RunE: f.withSession(func(s *session, names []string) error {
			return s.forEach(names, func(name string) (string, error) {
				made, err := s.admin.CreateTopic(s.bounded(), orBrokersChoice(partitions), orBrokersChoice(replicas), settings, name)
				if mayExist && errors.Is(err, kerr.TopicAlreadyExists) {
					return "exists already", nil
				}
				return "created", topicError(name, err, made.ErrMessage)
			})
		}),
	}
	flags := cmd.Flags()
	flags.Int32VarP(&partitions, "partitions", "p", 0, "`count` of partitions (default: the broker's num.partitions)")
	flags.Int16VarP(&replicas, "replicas", "r", 0, "`count` of replicas (default: the broker's default.replication.factor)")
	flags.StringArrayVar(&pairs, "set", nil, "a topic setting as `key=value`; may be repeated")
	flags.BoolVar(&mayExist, "if-not-exists", false, "leave a topic that exists as it is, and succeed")
	return cmd
}

func orBrokersChoice[N int16 | int32](count N) N {
	if count == 0 {
		return -1
	}
	return count
}

// requirePositive checks those of the named whole-number flags that were given.
func requirePositive(cmd *cobra.Command, names ...string) error {
	for _, name := range names {
		if flag := cmd.Flag(name); flag.Changed && strings.ContainsAny(flag.Value.String()[:1], "-0") {
			return Usagef("--%s must be at least 1", name)
		}
	}
	return nil
}

func topicAlter(f *clientFlags) *cobra.Command {
	var (
		partitions   int32
		pairs, unset []string
		changes      []kadm.AlterConfig
	)
	cmd := &cobra.Command{
		Use:   "alter TOPIC...",
		Short: "Change topics' settings, or add partitions",
		Long:  "Change topics' settings, or add partitions. Adding partitions changes where new records with a key go.",
		Example: `  pawl topic alter orders --set retention.ms=3600000
  pawl topic alter orders --unset retention.ms --partitions 12`,
		Args:              arguments("TOPIC..."),
		ValidArgsFunction: f.completeTopics,
		PreRunE: func(cmd *cobra.Command, _ []string) error {
			settings, err := parseSettings(pairs)
			for key, value := range settings {
				changes = append(changes, kadm.AlterConfig{Op: kadm.SetConfig, Name: key, Value: value})
			}
			for _, key := range unset {
				changes = append(changes, kadm.AlterConfig{Op: kadm.DeleteConfig, Name: key})
			}
			return errors.Join(err, requirePositive(cmd, "partitions"))
		},
		RunE: f.withSession(func(s *session, names []string) error {
			return s.forEach(names, func(name string) (string, error) { return "altered", s.alterTopic(name, changes, partitions) })
		}),
	}
	flags := cmd.Flags()
	flags.Int32VarP(&partitions, "partitions", "p", 0, "the new, greater `count` of partitions")
	flags.StringArrayVar(&pairs, "set", nil, "a topic setting as `key=value`; may be repeated")
	flags.StringSliceVar(&unset, "unset", nil, "`key` of a setting that goes back to its default; may be repeated")
	cmd.MarkFlagsOneRequired("partitions", "set", "unset")
	return cmd
}

// alterTopic changes nothing if either part would be refused.
func (s *session) alterTopic(name string, changes []kadm.AlterConfig, partitions int32) error {
	if err := s.checkSettingsExist(name, changes); err != nil {
		return err
	}
	ctx := s.bounded()
	answer := func(all kadm.AlterConfigsResponses, err error) error {
		if err != nil {
			return topicError(name, err, "")
		}
		one, err := all.On(name, func(r *kadm.AlterConfigsResponse) error { return r.Err })
		return topicError(name, err, one.ErrMessage)
	}
	if partitions > 0 {
		if err := answer(s.admin.ValidateAlterTopicConfigs(ctx, changes, name)); err != nil {
			return err
		}
		grown, err := s.admin.UpdatePartitions(ctx, int(partitions), name)
		if err = errors.Join(err, grown.Error()); err != nil || len(changes) == 0 {
			return topicError(name, err, grown[name].ErrMessage)
		}
	}
	return answer(s.admin.AlterTopicConfigs(ctx, changes, name))
}

// checkSettingsExist catches a misspelt --unset, which a broker would report as a success.
func (s *session) checkSettingsExist(topic string, changes []kadm.AlterConfig) error {
	known, err := s.settingsOf(topic)
	for _, change := range changes {
		if err == nil && change.Op == kadm.DeleteConfig &&
			!slices.ContainsFunc(known, func(c kadm.Config) bool { return c.Key == change.Name }) {
			err = fmt.Errorf("topic %q has no setting %q to unset", topic, change.Name)
		}
	}
	return err
}

func (s *session) settingsOf(topic string) ([]kadm.Config, error) {
	all, err := s.admin.DescribeTopicConfigs(s.bounded(), topic)
	if err != nil {
		return nil, topicError(topic, err, "")
	}
	one, err := all.On(topic, func(r *kadm.ResourceConfig) error { return r.Err })
	return one.Configs, topicError(topic, err, one.ErrMessage)
}

func topicDelete(f *clientFlags) *cobra.Command {
	var mayBeAbsent bool
	cmd := &cobra.Command{
		Use:               "delete TOPIC...",
		Short:             "Delete topics, with all their records",
		Example:           "  pawl topic delete orders",
		Args:              arguments("TOPIC..."),
		ValidArgsFunction: f.completeTopics,
		RunE: f.withSession(func(s *session, names []string) error {
			return s.forEach(names, func(name string) (string, error) {
				gone, err := s.admin.DeleteTopic(s.bounded(), name)
				if mayBeAbsent && errors.Is(err, kerr.UnknownTopicOrPartition) {
					return "does not exist", nil
				}
				return "deleted", topicError(name, err, gone.ErrMessage)
			})
		}),
	}
	cmd.Flags().BoolVar(&mayBeAbsent, "if-exists", false, "succeed if a topic does not exist")
	return cmd
}
