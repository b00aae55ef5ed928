package settings

import (
	"maps"
	"slices"
	"strings"

	"github.com/twmb/franz-go/pkg/kerr"

	"github.com/pawlmq/pawl/internal/protocol/errcode"
)

// An Op is a way to change a setting, numbered as in Kafka's protocol.
type Op int8

// Append and Subtract work on lists, starting from the default one.
const (
	Assign Op = iota
	Delete
	Append
	Subtract
)

// A Change is one client's edit of one setting. Only Delete needs no Value.
type Change struct {
	Name  string
	Op    Op
	Value *string
}

// ChangeTopic returns a topic's overrides after changes, if they are valid.
func (s *Set) ChangeTopic(overrides map[string]string, changes []Change) (map[string]string, error) {
	changed, err := apply(topicByName, "topic", overrides, changes)
	if err != nil {
		return nil, err
	}
	for _, change := range changes {
		if given, ok := changed[change.Name]; ok {
			if _, err := topicByName[change.Name].parse(given); err != nil {
				return nil, errcode.Errorf(kerr.InvalidConfig, "%w", err)
			}
		}
	}
	if err := s.Topic(changed).check(); err != nil {
		return nil, errcode.Errorf(kerr.InvalidConfig, "%w", err)
	}
	return changed, nil
}

// ChangeBroker returns the dynamic settings of this node, or of all nodes, after changes, if they are valid.
// Kafka answers a bad value here with INVALID_REQUEST, not INVALID_CONFIG.
func (s *Set) ChangeBroker(current map[string]string, changes []Change, allNodes bool) (map[string]string, error) {
	changed, err := apply(brokerByName, "broker", current, changes)
	if err != nil {
		return nil, err
	}
	for _, change := range changes {
		given, ok := changed[change.Name]
		if !ok {
			continue
		}
		if !brokerByName[change.Name].dynamic {
			return nil, errcode.Errorf(kerr.InvalidRequest, "%s can be set only when the node starts", change.Name)
		}
		if err := checkBrokerValue(change.Name, given); err != nil {
			return nil, errcode.Errorf(kerr.InvalidRequest, "%w", err)
		}
	}
	next := s.current.Load().layers
	if allNodes {
		next.allNodes = changed
	} else {
		next.thisNode = changed
	}
	if err := next.snapshot().topic.check(); err != nil {
		return nil, errcode.Errorf(kerr.InvalidConfig, "%w", err)
	}
	return changed, nil
}

func apply(table map[string]*setting, owner string, current map[string]string, changes []Change) (map[string]string, error) {
	changed := make(map[string]string, len(current))
	maps.Copy(changed, current)
	for _, change := range changes {
		s := table[change.Name]
		switch {
		case change.Op == Delete:
			delete(changed, change.Name)
		case change.Op < Assign || change.Op > Subtract:
			return nil, errcode.Errorf(kerr.InvalidRequest,
				"the operation on %.100q is %d, which is none of set, delete, append and subtract", change.Name, change.Op)
		case change.Value == nil:
			return nil, errcode.Errorf(kerr.InvalidConfig, "%.100q has a null value", change.Name)
		case s == nil:
			return nil, errcode.Errorf(kerr.InvalidConfig, "%.100q is not a %s setting that Pawl knows", change.Name, owner)
		case change.Op == Assign:
			changed[s.name] = *change.Value
		case s.kind != list:
			return nil, errcode.Errorf(kerr.InvalidConfig, "%s is not a list, so it can only be set or deleted", s.name)
		default:
			if err := s.checkSize(*change.Value); err != nil {
				return nil, errcode.Errorf(kerr.InvalidConfig, "%w", err)
			}
			old, ok := changed[s.name]
			if !ok {
				old = s.preset
			}
			changed[s.name] = editList(old, change.Op, *change.Value)
		}
	}
	return changed, nil
}

func editList(old string, op Op, operand string) string {
	items, others := splitList(old), splitList(operand)
	if op == Append && len(items) > 0 && operand == "" {
		return old + "," // as in Kafka, this adds an empty item, which a list may refuse
	}
	if op == Append {
		items, others = slices.Concat(items, others), nil
	}
	return strings.Join(distinct(items, append(others, "")...), ",")
}
