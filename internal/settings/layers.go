package settings

import (
	"fmt"
	"iter"
	"slices"
	"strconv"
	"strings"
)

// A Source says where a value was set, numbered as in Kafka's protocol. A lower Source takes precedence.
type Source int8

// The sources of a value.
const (
	fromTopic Source = 1 + iota
	fromThisNode
	fromAllNodes
	fromStatic
	FromDefault
)

var (
	brokerSettings = slices.Concat(nodeSettings, deriveTopicDefaults())
	brokerByName   = byName(brokerSettings)
	topicByName    = byName(topicSettings)
)

func byName(table []*setting) map[string]*setting {
	index := make(map[string]*setting, len(table))
	for _, s := range table {
		index[s.name] = s
	}
	return index
}

func sortedByName(table []*setting) []*setting {
	return slices.SortedFunc(slices.Values(table), func(a, b *setting) int { return strings.Compare(a.name, b.name) })
}

// deriveTopicDefaults makes the rows of the broker settings that topics inherit. Of several synonyms, only the
// first is dynamic.
func deriveTopicDefaults() (derived []*setting) {
	for _, topic := range topicSettings {
		family := make([]*setting, len(topic.inherits))
		for i, from := range topic.inherits {
			row := &setting{
				name: from.name, kind: topic.kind, preset: from.preset, allow: topic.allow, capped: topic.capped,
				defaultFor: topic, dynamic: i == 0, family: family, unitMs: from.unitMs,
			}
			if len(family) == 1 {
				row.preset = topic.preset
			}
			if from.unitMs != 0 {
				row.kind = integer
			}
			if topic.name == retentionMs {
				// As in Kafka, only a topic may ask to keep nothing, and any negative default is no limit.
				row.allow, row.allowNew = rule{}, notZero.advising("-1 keeps records for ever, and 0 would delete them all")
			}
			family[i] = row
		}
		derived = append(derived, family...)
	}
	return derived
}

func checkBrokerValue(name, given string) error {
	if s := brokerSetting(name); s != nil {
		return s.checkNew(given)
	}
	if topic := topicByName[name]; topic != nil && len(topic.inherits) > 0 {
		return fmt.Errorf("%s is a topic setting: on a broker, use %s", name, topic.inherits[0].name)
	}
	return fmt.Errorf("%.100q is not a broker setting that Pawl knows", name)
}

// layers holds the broker settings that were given, by source.
type layers struct {
	thisNode, allNodes, static map[string]string
	security                   Security // read once from static
	// replicas, unless it is 0, caps the defaults that count replicas, so that they describe what a topic gets.
	replicas int
}

// A candidate is one value that a setting was given somewhere.
type candidate struct {
	value
	setting *setting
	given   string
	source  Source
}

// candidates yields the valid values of the broker settings in family, highest precedence first.
func (l layers) candidates(family ...*setting) iter.Seq[candidate] {
	return func(yield func(candidate) bool) {
		for source := fromThisNode; source <= FromDefault; source++ {
			for _, s := range family {
				given, ok := l.given(s, source)
				if !ok {
					continue
				}
				if v, err := s.parse(given); err == nil && !yield(candidate{v, s, given, source}) {
					return
				}
			}
		}
	}
}

func (l layers) given(s *setting, source Source) (given string, ok bool) {
	switch source {
	case fromThisNode:
		given, ok = l.thisNode[s.name]
		return given, ok && s.dynamic
	case fromAllNodes:
		given, ok = l.allNodes[s.name]
		return given, ok && s.dynamic
	case fromStatic:
		given, ok = l.static[s.name]
		return given, ok
	}
	if s.capped && l.replicas > 0 {
		if n, err := strconv.Atoi(s.preset); err == nil {
			return strconv.Itoa(min(n, l.replicas)), true
		}
	}
	return s.preset, s.preset != "" || s.kind == list
}

// find returns the value that wins among the broker settings in family.
func (l layers) find(family ...*setting) (candidate, bool) {
	for c := range l.candidates(family...) {
		return c, true
	}
	return candidate{}, false
}

// parents returns the broker settings that a topic setting inherits from.
func (s *setting) parents() []*setting {
	if len(s.inherits) == 0 {
		return nil
	}
	return brokerByName[s.inherits[0].name].family
}

// inherited returns the value of a topic setting that the topic does not set.
func (l layers) inherited(topic *setting) (candidate, bool) {
	if len(topic.inherits) == 0 {
		given, ok := l.given(topic, FromDefault)
		v, err := topic.parse(given)
		return candidate{v, topic, given, FromDefault}, ok && err == nil
	}
	c, ok := l.find(topic.parents()...)
	if ok && (c.setting.unitMs != 0 || topic.name == retentionMs && c.number < 0) {
		// -1 stands for no limit in every unit.
		c.value = numberValue(max(c.number*max(c.setting.unitMs, 1), -1))
		c.given = c.text
	}
	return c, ok
}

func (l layers) snapshot() *snapshot {
	result := &snapshot{layers: l, broker: Broker{Security: l.security}}
	for _, s := range nodeSettings {
		if c, ok := l.find(s); ok && s.toBroker != nil {
			s.toBroker(&result.broker, c.value)
		}
	}
	for _, s := range topicSettings {
		if c, ok := l.inherited(s); ok && s.toTopic != nil {
			s.toTopic(&result.topic, c.value)
		}
	}
	return result
}
