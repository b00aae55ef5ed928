package controller

import (
	"cmp"
	"context"
	"errors"
	"fmt"

	"github.com/twmb/franz-go/pkg/kerr"

	"github.com/pawlmq/pawl/internal/errcode"
	"github.com/pawlmq/pawl/internal/meta"
	"github.com/pawlmq/pawl/internal/settings"
)

// useDefault, as a count of partitions or replicas, asks for the broker's.
const useDefault = -1

// A NewTopic is a client's request for a topic. It gives either Assignments,
// or the two counts, where -1 asks for the default.
type NewTopic struct {
	Name        string
	Partitions  int32
	Replicas    int16
	Assignments []Assignment
	Settings    []settings.Change
}

// An Outcome says what became of one topic of a request.
type Outcome struct {
	Name  string
	Topic *meta.Topic // as created; nil for other requests and on failure
	Err   error
}

// CreateTopics creates the topics that are valid. It returns one Outcome for
// each name, in the request's order.
func (c *Controller) CreateTopics(ctx context.Context, wanted []NewTopic, validateOnly bool) []Outcome {
	wanted, repeated := unique(wanted, func(t NewTopic) string { return t.Name })
	outcomes := make([]Outcome, len(wanted))
	verdicts := c.commit(ctx, len(wanted), validateOnly, func(edit *meta.Edit, verdicts []error) error {
		var total int64
		for _, want := range wanted {
			if !repeated[want.Name] {
				total += int64(max(c.partitionCount(want), 0))
			}
		}
		if err := checkNewPartitions(total); err != nil {
			return err
		}
		layout := c.layout()
		for i, want := range wanted {
			if repeated[want.Name] {
				verdicts[i] = errRepeated
			} else {
				outcomes[i].Topic, verdicts[i] = c.create(edit, layout, want)
			}
		}
		return nil
	})
	for i, err := range verdicts {
		if outcomes[i].Name = wanted[i].Name; err != nil {
			outcomes[i].Topic, outcomes[i].Err = nil, err
		}
	}
	return outcomes
}

// AutoCreate creates, with the defaults, those of the named topics that do not
// exist, and returns an error or nil for each name. It is for the caller to
// check that auto-creation is on. What one call has no room for gets a
// retriable error.
func (c *Controller) AutoCreate(ctx context.Context, names []string) []error {
	errs := make([]error, len(names))
	room := max(maxNewPartitions/int(c.settings.Broker().NumPartitions), 1)
	var wanted []NewTopic
	positions := map[string]int{}
	for i, name := range names {
		if _, ok := positions[name]; ok || c.cluster.Topic(name) != nil {
			continue
		}
		switch errs[i] = CheckTopicName(name); {
		case errs[i] != nil:
		case meta.Internal(name):
			errs[i] = unknownTopic(name)
		case len(wanted) == room:
			errs[i] = errNotYet
		default:
			positions[name] = len(wanted)
			wanted = append(wanted, NewTopic{Name: name, Partitions: useDefault, Replicas: useDefault})
		}
	}
	if len(wanted) == 0 {
		return errs
	}
	outcomes := c.CreateTopics(ctx, wanted, false)
	for i, name := range names {
		if at, ok := positions[name]; ok && !errors.Is(outcomes[at].Err, kerr.TopicAlreadyExists) {
			errs[i] = outcomes[at].Err
		}
	}
	return errs
}

var errNotYet = errcode.Errorf(kerr.UnknownTopicOrPartition, "one request creates at most %d partitions: ask again for this topic", maxNewPartitions)

// CreateInternal creates a coordinator's topic unless it exists. The limits on
// clients' topics do not apply, so that no client can stand in its way.
func (c *Controller) CreateInternal(ctx context.Context, name string, partitions int32, overrides map[string]string) error {
	if c.cluster.Topic(name) != nil {
		return nil
	}
	want := NewTopic{Name: name, Partitions: partitions, Replicas: useDefault}
	for key, value := range overrides {
		want.Settings = append(want.Settings, settings.Change{Name: key, Value: &value})
	}
	err := c.commit(ctx, 1, false, func(edit *meta.Edit, _ []error) error {
		if c.cluster.Topic(name) != nil {
			return nil
		}
		topic, err := c.design(c.layout(), want)
		if err == nil {
			edit.PutTopic(topic)
		}
		return err
	})[0]
	if err != nil {
		return fmt.Errorf("creating %s: %w", name, err)
	}
	return nil
}

func (c *Controller) partitionCount(want NewTopic) int {
	switch {
	case len(want.Assignments) > 0:
		return len(want.Assignments)
	case want.Partitions == useDefault:
		return int(c.settings.Broker().NumPartitions)
	}
	return int(want.Partitions)
}

// create adds one client's topic to edit. Its checks are in Kafka's order.
func (c *Controller) create(edit *meta.Edit, layout *layout, want NewTopic) (*meta.Topic, error) {
	switch {
	case c.cluster.Topic(want.Name) != nil:
		return nil, errcode.Errorf(kerr.TopicAlreadyExists, "the topic %s already exists", want.Name)
	case meta.Internal(want.Name) || want.Name == kraftTopic:
		return nil, reservedTopic(want.Name)
	}
	if err := cmp.Or(CheckTopicName(want.Name), c.names.check(want.Name)); err != nil {
		return nil, err
	}
	topic, err := c.design(layout, want)
	if err != nil {
		return nil, err
	}
	if err := layout.claim(len(topic.Partitions)); err != nil {
		return nil, err
	}
	edit.PutTopic(topic)
	return topic, nil
}

// design works out a new topic's settings and replicas.
func (c *Controller) design(layout *layout, want NewTopic) (*meta.Topic, error) {
	overrides, err := c.settings.ChangeTopic(nil, want.Settings)
	if err != nil {
		return nil, err
	}
	partitions, err := c.partitionsOf(layout, want)
	if err != nil {
		return nil, err
	}
	return &meta.Topic{Name: want.Name, ID: newID(), Partitions: partitions, Settings: overrides}, nil
}

func (c *Controller) partitionsOf(layout *layout, want NewTopic) ([]meta.Partition, error) {
	if len(want.Assignments) > 0 {
		if want.Partitions != useDefault || want.Replicas != useDefault {
			return nil, invalidRequest("with replicas assigned by hand, the counts of partitions and replicas must both be -1")
		}
		chosen, err := inOrder(want.Assignments)
		if err != nil {
			return nil, err
		}
		return assign(layout.nodes, 0, chosen, len(chosen[0]))
	}
	replicas, count := int(want.Replicas), c.partitionCount(want)
	if replicas == useDefault {
		replicas = min(c.settings.Broker().ReplicationFactor, max(len(layout.nodes), 1))
	}
	switch {
	case replicas < 1:
		return nil, errcode.Errorf(kerr.InvalidReplicationFactor, "a topic cannot have %d replicas: give at least 1, or -1 for the default", replicas)
	case count < 1:
		return nil, errcode.Errorf(kerr.InvalidPartitions, "a topic cannot have %d partitions: give at least 1, or -1 for the default", count)
	}
	return place(layout.nodes, layout.partitions, count, replicas)
}
