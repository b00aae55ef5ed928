package settings

import "slices"

// An Entry describes one setting to a client.
type Entry struct {
	Name     string
	Value    *string // nil if it has none
	Source   Source
	Type     Type
	ReadOnly bool
	// Sensitive says that it is a secret, and so has no Value and no Synonyms.
	Sensitive bool
	Doc       string
	Synonyms  []Synonym // highest precedence first
}

// A Synonym is one of the values that compete for an Entry.
type Synonym struct {
	Name, Value string
	Source      Source
}

var (
	sortedTopicSettings  = sortedByName(topicSettings)
	sortedBrokerSettings = sortedByName(brokerSettings)
	docs                 = writeDocs()
)

func (s *setting) hasEffect() bool {
	return s.toBroker != nil || s.toTopic != nil || s.toListener != nil || s.defaultFor != nil && s.defaultFor.hasEffect()
}

func writeDocs() map[*setting]string {
	docs := map[*setting]string{}
	for _, s := range slices.Concat(topicSettings, brokerSettings) {
		docs[s] = s.doc
		if s.defaultFor != nil {
			docs[s] = s.defaultFor.doc + " This setting is the default for each topic's " + s.defaultFor.name + s.unitNote()
		}
		if !s.hasEffect() {
			docs[s] = "No effect in Pawl. " + docs[s]
		}
	}
	return docs
}

// unitNote ends the description of a topic default, which may count in another unit than the topic's setting.
func (s *setting) unitNote() string {
	return map[int64]string{minuteMs: ", in minutes", hourMs: ", in hours"}[s.unitMs] + "."
}

func (s *setting) entry() Entry {
	return Entry{Name: s.name, Type: s.kind, Doc: docs[s], Source: FromDefault}
}

// addSynonyms adds the values of a broker setting and of its synonyms to e, and gives e the source of the first
// value. As in Kafka, the list starts at the first value that was given under s's own name, and is empty if
// there is none.
func (e *Entry) addSynonyms(l layers, s *setting) {
	family, started := s.family, false
	if family == nil {
		family = []*setting{s}
	}
	for c := range l.candidates(family...) {
		started = started || c.setting == s
		if started {
			e.Synonyms = append(e.Synonyms, Synonym{c.setting.name, c.given, c.source})
			e.Source = e.Synonyms[0].Source
		}
	}
}

func (s *Set) layers(replicas int) layers {
	l := s.current.Load().layers
	l.replicas = replicas
	return l
}

// DescribeTopic returns, by name, the settings of a topic that has these
// overrides and this many replicas.
func (s *Set) DescribeTopic(overrides map[string]string, replicas int) []Entry {
	l := s.layers(replicas)
	return l.describeTopic(overrides, func(e *Entry, setting *setting, c *candidate) {
		e.Value = new(c.text)
		if c.source == fromTopic {
			e.Source, e.Synonyms = fromTopic, []Synonym{{e.Name, c.text, fromTopic}}
		}
		if parents := setting.parents(); parents != nil {
			e.addSynonyms(l, parents[0])
		}
	})
}

// DescribeNewTopic is DescribeTopic as CreateTopics answers it: values are as
// they were written, with their true source and no synonyms.
func (s *Set) DescribeNewTopic(overrides map[string]string, replicas int) []Entry {
	return s.layers(replicas).describeTopic(overrides, func(e *Entry, _ *setting, c *candidate) {
		e.Value, e.Source = new(c.given), c.source
	})
}

func (l layers) describeTopic(overrides map[string]string, fill func(*Entry, *setting, *candidate)) []Entry {
	entries := make([]Entry, 0, len(sortedTopicSettings))
	var c candidate
	for _, s := range sortedTopicSettings {
		v, ok := s.valueIn(overrides)
		c = candidate{v, s, overrides[s.name], fromTopic}
		if !ok {
			c, ok = l.inherited(s)
		}
		if ok {
			entries = append(entries, s.entry())
			fill(&entries[len(entries)-1], s, &c)
		}
	}
	return entries
}

// DescribeNode returns this node's broker settings, sorted by name, in a cluster with that number of nodes.
func (s *Set) DescribeNode(nodes int) []Entry {
	l := s.layers(nodes)
	entries := make([]Entry, 0, len(sortedBrokerSettings))
	for _, setting := range sortedBrokerSettings {
		e := setting.entry()
		if c, ok := l.find(setting); ok {
			e.Value = new(c.text)
		} else if setting.hidden {
			continue
		}
		e.ReadOnly = !setting.dynamic
		e.addSynonyms(l, setting)
		if setting.kind == password {
			e.Sensitive, e.Value, e.Synonyms = true, nil, nil
		}
		entries = append(entries, e)
	}
	return entries
}

// DescribeAllNodes returns, by name, the broker settings that were changed at
// run time for every node.
func (s *Set) DescribeAllNodes() (entries []Entry) {
	l := layers{allNodes: s.current.Load().allNodes}
	for _, setting := range sortedBrokerSettings {
		if c, ok := l.find(setting); ok && c.source == fromAllNodes {
			e := setting.entry()
			e.Value, e.Source, e.Synonyms = new(c.given), c.source, []Synonym{{e.Name, c.given, c.source}}
			entries = append(entries, e)
		}
	}
	return entries
}
