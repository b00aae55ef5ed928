package controller

import (
	"cmp"
	"context"
	"errors"
	"fmt"

	"github.com/twmb/franz-go/pkg/kerr"

	"github.com/pawlmq/pawl/internal/cluster/meta"
	"github.com/pawlmq/pawl/internal/protocol/errcode"
	"github.com/pawlmq/pawl/internal/settings"
)

// useDefault, as a count of partitions or replicas, asks for the broker's.
const useDefault = -1

const (
	// maxAutoTopics is how many topics one request may create by naming them.
	maxAutoTopics = 1000
	// autoCreateCeiling is the count of partitions at which auto-creation stops, so that the rest of the
	// cluster's limit is left for topics that are created explicitly.
	autoCreateCeiling = 80_000
)

// A NewTopic is a client's request for a topic. It gives either Assignments,
// or the two counts, where -1 asks for the default.
type NewTopic struct {
	Name        string
	Partitions  int32
	Replicas    int16
	Assignments []Assignment
	Settings    []settings.Change

	auto bool // it is being auto-created for a Metadata request
}

// An Outcome says what became of one topic of a request.
type Outcome struct {
	Name  string
	Topic *meta.Topic // as created; nil for other requests and on failure
	Err   error
}

// CreateTopics creates the topics that are valid, and waits until every live node
// has acted on that. It returns one Outcome for each name, in the request's order.
func (c *Controller) CreateTopics(ctx context.Context, wanted []NewTopic, validateOnly bool) []Outcome {
	wanted, repeated := unique(wanted, func(t NewTopic) string { return t.Name })
	outcomes := make([]Outcome, len(wanted))
	order := creationOrder(wanted)
	req := request{items: len(wanted), validateOnly: validateOnly, creates: func(step int) string { return wanted[order[step]].Name }}
	results := c.commit(ctx, req, func(r *round) error {
		if r.first() {
			var total int64
			for _, want := range wanted {
				if !isScheduleName(want.Name) && !repeated[want.Name] {
					total += int64(max(c.partitionCount(want), 0))
				}
			}
			if err := checkNewPartitions(total); err != nil {
				return err
			}
		}
		layout, made := c.layout(), map[string]*meta.Topic{}
		return r.each(func(step int) (err error) {
			i := order[step]
			if repeated[wanted[i].Name] {
				return errRepeated
			}
			outcomes[i].Topic, err = c.create(r.edit, layout, made, wanted[i])
			return err
		})
	})
	for step, err := range results {
		i := order[step]
		outcomes[i].Name = wanted[i].Name
		if err != nil {
			outcomes[i].Topic, outcomes[i].Err = nil, err
		}
	}
	return outcomes
}

// AutoCreate creates, with the defaults, the named topics that do not exist. For a schedule topic it creates
// the target too. It returns an error or nil for each name, and a retriable error for topics beyond the limits
// of one call. The caller must check that auto-creation is on.
func (c *Controller) AutoCreate(ctx context.Context, names []string) []error {
	errs := make([]error, len(names))
	room := max(min(maxNewPartitions/int(c.settings.Broker().NumPartitions), maxAutoTopics), 1)
	var wanted []NewTopic
	positions := map[string]int{}
	needed := func(name string) bool { _, ok := positions[name]; return !ok && c.cluster.Topic(name) == nil }
	want := func(name string) {
		positions[name] = len(wanted)
		wanted = append(wanted, NewTopic{Name: name, Partitions: useDefault, Replicas: useDefault, auto: true})
	}
	for i, name := range names {
		if !needed(name) {
			continue
		}
		target := targetOf(name) // name itself, unless that is a schedule topic's
		errs[i] = checkNewName(name)
		switch {
		case errs[i] != nil:
		case meta.Internal(name):
			errs[i] = unknownTopic(name)
		case needed(target) && room == 0, len(wanted) >= maxAutoTopics:
			errs[i] = errNotYet
		default:
			if needed(target) {
				want(target)
				room--
			}
			if name != target {
				want(name)
			}
		}
	}
	if len(wanted) == 0 {
		return errs
	}
	failures := c.createImplicitly(ctx, wanted)
	for i, name := range names {
		// If a target failed, that error explains its schedule topic's failure too.
		errs[i] = cmp.Or(errs[i], failures[targetOf(name)], failures[name])
	}
	return errs
}

// createImplicitly creates topics as a side effect of another request, so it does not wait long. It returns the
// error of each topic that still does not exist.
func (c *Controller) createImplicitly(ctx context.Context, wanted []NewTopic) map[string]error {
	failures, raced := map[string]error{}, false
	if err := c.QuickRefresh(ctx); err != nil {
		for _, want := range wanted {
			failures[want.Name] = err
		}
		return failures
	}
	ctx, cancel := c.WithTimeout(ctx, implicitTimeout)
	defer cancel()
	for _, outcome := range c.CreateTopics(ctx, wanted, false) {
		if errors.Is(outcome.Err, kerr.TopicAlreadyExists) {
			raced = true
		} else {
			failures[outcome.Name] = outcome.Err
		}
	}
	if raced {
		_ = c.awaitOtherNodes(ctx) // the topic exists either way
	}
	return failures
}

var (
	errNotYet = errcode.Errorf(kerr.UnknownTopicOrPartition,
		"one request creates at most %d topics and %d partitions: ask again for this topic", maxAutoTopics, maxNewPartitions)
	// ErrAutoCreateCeiling refuses a topic that CreateTopics would still create.
	ErrAutoCreateCeiling = errcode.Errorf(kerr.PolicyViolation,
		"topics are not auto-created while the cluster has %d partitions or more: create the topic explicitly, or delete unused ones",
		autoCreateCeiling)
)

// CreateInternal creates a coordinator's topic unless it exists. The limits on clients' topics do not apply, so
// clients cannot block it by filling the cluster.
func (c *Controller) CreateInternal(ctx context.Context, name string, shape settings.InternalTopic, overrides map[string]string) error {
	if c.cluster.Topic(name) != nil {
		return nil
	}
	want := NewTopic{Name: name, Partitions: shape.Partitions}
	for key, value := range overrides {
		want.Settings = append(want.Settings, settings.Change{Name: key, Value: &value})
	}
	ctx, cancel := c.WithTimeout(ctx, implicitTimeout)
	defer cancel()
	err := c.QuickRefresh(ctx)
	if err == nil {
		err = c.commit(ctx, request{items: 1, creates: func(int) string { return name }}, func(r *round) error {
			if c.cluster.Topic(name) != nil {
				return nil
			}
			layout := c.layout()
			want.Replicas = int16(layout.capped(shape.Replicas))
			topic, err := c.buildTopic(layout, want)
			if err == nil {
				r.edit.PutTopic(topic)
			}
			return err
		})[0]
	}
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

// create adds one client's topic to edit, and to made. Its checks are in Kafka's order.
func (c *Controller) create(edit *meta.Edit, layout *layout, made map[string]*meta.Topic, want NewTopic) (*meta.Topic, error) {
	switch {
	case c.cluster.Topic(want.Name) != nil:
		return nil, errcode.Errorf(kerr.TopicAlreadyExists, "the topic %s already exists", want.Name)
	case meta.Internal(want.Name) || want.Name == kraftTopic:
		return nil, reservedTopic(want.Name)
	case want.auto && layout.partitions >= autoCreateCeiling:
		return nil, ErrAutoCreateCeiling
	}
	if err := cmp.Or(checkNewName(want.Name), c.checkCollision(want.Name)); err != nil {
		return nil, err
	}
	if isScheduleName(want.Name) {
		return c.createScheduleTopic(edit, layout, made, want)
	}
	topic, err := c.buildTopic(layout, want)
	if err == nil {
		err = layout.putTopic(edit, topic, len(topic.Partitions))
	}
	if err != nil {
		return nil, err
	}
	made[want.Name] = topic
	layout.position += len(topic.Partitions)
	return topic, nil
}

// buildTopic works out a new topic's settings and replicas.
func (c *Controller) buildTopic(layout *layout, want NewTopic) (*meta.Topic, error) {
	overrides, err := c.settings.ChangeTopic(nil, want.Settings)
	if err != nil {
		return nil, err
	}
	partitions, err := c.partitionsOf(layout, want)
	if err != nil {
		return nil, err
	}
	replicas := len(partitions[0].Replicas)
	if want.Replicas == useDefault && len(want.Assignments) == 0 {
		replicas = c.settings.Broker().ReplicationFactor
	}
	return &meta.Topic{Name: want.Name, ID: newID(), Partitions: partitions, Settings: overrides, WantedReplicas: replicas}, nil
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
		return layout.assign(0, chosen, len(chosen[0]))
	}
	replicas, count := int(want.Replicas), c.partitionCount(want)
	if replicas == useDefault {
		replicas = layout.capped(c.settings.Broker().ReplicationFactor)
	}
	switch {
	case replicas < 1:
		return nil, errcode.Errorf(kerr.InvalidReplicationFactor,
			"a topic cannot have %d replicas: give at least 1, or -1 for the default", replicas)
	case count < 1:
		return nil, errcode.Errorf(kerr.InvalidPartitions,
			"a topic cannot have %d partitions: give at least 1, or -1 for the default", count)
	}
	if err := layout.checkFactor(replicas); err != nil {
		return nil, err
	}
	return newPartitions(layout.Assign(layout.position, count, replicas)), nil
}
