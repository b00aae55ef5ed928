package controller

import (
	"context"
	"maps"
	"strconv"

	"github.com/pawlmq/pawl/internal/cluster/meta"
	"github.com/pawlmq/pawl/internal/settings"
)

// A Resource is something that has settings: a topic, one node by its id, or
// all nodes by the empty name. Its Type is numbered as in Kafka's protocol.
type Resource struct {
	Type int8
	Name string
}

const (
	topicResource  = 2
	brokerResource = 4
)

func unsupportedResource(r Resource) error {
	return invalidRequest("resources of type %d have no settings in Pawl: only topics (2) and brokers (4) do", r.Type)
}

// nodeOf returns the node that a broker resource names, or meta.AllNodes.
func (c *Controller) nodeOf(r Resource) (int32, error) {
	if r.Name == "" {
		return meta.AllNodes, nil
	}
	for _, node := range c.nodeIDs() {
		if r.Name == strconv.Itoa(int(node)) {
			return node, nil
		}
	}
	return 0, invalidRequest("the cluster has no node %.100q: give a node's id, or an empty name for all nodes", r.Name)
}

// OtherNode returns the node that r names, if that is not this node. Only that node can describe its settings.
func (c *Controller) OtherNode(r Resource) (node int32, ok bool) {
	if r.Type != brokerResource {
		return 0, false
	}
	node, err := c.nodeOf(r)
	return node, err == nil && node != meta.AllNodes && node != c.settings.Broker().NodeID
}

// DescribeSettings returns a resource's settings, sorted by name.
func (c *Controller) DescribeSettings(r Resource) ([]settings.Entry, error) {
	switch r.Type {
	case topicResource:
		if err := CheckTopicName(r.Name); err != nil {
			return nil, err
		}
		topic := c.cluster.Topic(r.Name)
		if topic == nil {
			return nil, unknownTopic(r.Name)
		}
		return c.settings.DescribeTopic(topic.Settings, len(topic.Partitions[0].TargetReplicas())), nil
	case brokerResource:
		node, err := c.nodeOf(r)
		if err != nil {
			return nil, err
		}
		if node == meta.AllNodes {
			return c.settings.DescribeAllNodes(), nil
		}
		if self := c.settings.Broker().NodeID; node != self {
			return nil, invalidRequest("this is node %d, not node %d", self, node)
		}
		return c.settings.DescribeNode(len(c.nodeIDs())), nil
	}
	return nil, unsupportedResource(r)
}

// An Alteration changes the settings of one resource, wholly or not at all.
type Alteration struct {
	Resource
	Changes []settings.Change
	Replace bool // drop the settings that Changes does not name
}

// AlterSettings makes the alterations that are valid, and returns an error or
// nil for each.
func (c *Controller) AlterSettings(ctx context.Context, alterations []Alteration, validateOnly bool) []error {
	_, repeated := unique(alterations, func(a Alteration) Resource { return a.Resource })
	return c.commit(ctx, request{items: len(alterations), validateOnly: validateOnly}, func(r *round) error {
		return r.each(func(i int) error {
			if repeated[alterations[i].Resource] {
				return errRepeated
			}
			return c.alter(r.edit, alterations[i])
		})
	})
}

func (c *Controller) alter(edit *meta.Edit, a Alteration) error {
	seen := map[string]bool{}
	for _, change := range a.Changes {
		switch {
		case seen[change.Name]:
			return invalidRequest("%.100q is changed more than once", change.Name)
		case change.Value == nil && change.Op != settings.Delete:
			return invalidRequest("%.100q has a null value", change.Name)
		}
		seen[change.Name] = true
	}
	switch a.Type {
	case topicResource:
		return c.alterTopic(edit, a)
	case brokerResource:
		return c.alterBroker(edit, a)
	}
	return unsupportedResource(a.Resource)
}

// alterTopic validates the values before it checks that the topic exists, as Kafka does.
func (c *Controller) alterTopic(edit *meta.Edit, a Alteration) error {
	if a.Name == "" {
		return invalidRequest("the topic's name is empty: defaults for all topics are broker settings")
	}
	if err := CheckTopicName(a.Name); err != nil {
		return err
	}
	topic := c.cluster.Topic(a.Name)
	if topic != nil && topic.IsScheduleTopic() {
		return errScheduleTopicSettings
	}
	var kept map[string]string
	if topic != nil && !a.Replace {
		kept = topic.Settings
	}
	overrides, err := c.settings.ChangeTopic(kept, a.Changes)
	switch {
	case err != nil:
		return err
	case topic == nil:
		return unknownTopic(a.Name)
	case !maps.Equal(overrides, topic.Settings):
		changed := *topic
		changed.Settings = overrides
		if !edit.Fits(&changed) {
			return errTopicTooLarge
		}
		edit.PutTopic(&changed)
	}
	return nil
}

func (c *Controller) alterBroker(edit *meta.Edit, a Alteration) error {
	node, err := c.nodeOf(a.Resource)
	if err != nil {
		return err
	}
	var kept map[string]string
	if !a.Replace {
		kept = c.cluster.Settings(node)
	}
	changed, err := c.settings.ChangeBroker(kept, a.Changes, node == meta.AllNodes)
	if err == nil && !maps.Equal(changed, c.cluster.Settings(node)) {
		edit.SetSettings(node, changed)
	}
	return err
}
