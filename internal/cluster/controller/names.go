package controller

import (
	"slices"
	"strings"
	"sync"

	"github.com/twmb/franz-go/pkg/kerr"

	"github.com/pawlmq/pawl/internal/cluster/meta"
	"github.com/pawlmq/pawl/internal/protocol/errcode"
)

// kraftTopic is Kafka's own metadata log, which clients treat specially.
const kraftTopic = "__cluster_metadata"

// CheckTopicName returns INVALID_TOPIC_EXCEPTION unless a topic may have this name.
func CheckTopicName(name string) error {
	switch {
	case name == "" || name == "." || name == "..":
		return errcode.Errorf(kerr.InvalidTopicException, "a topic cannot be named %q", name)
	case len(name) > meta.MaxTopicNameBytes:
		return errcode.Errorf(kerr.InvalidTopicException, "the topic's name is %d bytes long, and the limit is %d", len(name), meta.MaxTopicNameBytes)
	}
	for _, r := range name {
		if legal := 'a' <= r && r <= 'z' || 'A' <= r && r <= 'Z' || '0' <= r && r <= '9' || r == '.' || r == '_' || r == '-'; !legal {
			return errcode.Errorf(kerr.InvalidTopicException, "the topic's name has %q in it: use only a-z, A-Z, 0-9, '.', '_' and '-'", r)
		}
	}
	return nil
}

func unknownTopic(name string) error {
	return errcode.Errorf(kerr.UnknownTopicOrPartition, "there is no topic %.249q", name)
}

func reservedTopic(name string) error {
	return invalidRequest("%s is the broker's own: clients cannot create, grow or delete it", name)
}

// A nameIndex finds topics whose names differ only in '.' against '_'. Kafka
// refuses such a pair, because metric names cannot tell them apart.
type nameIndex struct {
	mu    sync.Mutex
	alike map[string][]string
}

func foldName(name string) string { return strings.ReplaceAll(name, ".", "_") }

func (n *nameIndex) update(delta meta.Delta) {
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.alike == nil {
		n.alike = map[string][]string{}
	}
	for _, topic := range delta.Deleted {
		key := foldName(topic.Name)
		n.alike[key] = slices.DeleteFunc(n.alike[key], func(name string) bool { return name == topic.Name })
		if len(n.alike[key]) == 0 {
			delete(n.alike, key)
		}
	}
	for _, topic := range delta.Topics {
		if key := foldName(topic.Name); strings.Contains(key, "_") && !slices.Contains(n.alike[key], topic.Name) {
			n.alike[key] = append(n.alike[key], topic.Name)
		}
	}
}

// check refuses a new topic's name if it is too like that of an existing one.
func (n *nameIndex) check(name string) error {
	n.mu.Lock()
	defer n.mu.Unlock()
	if alike := n.alike[foldName(name)]; len(alike) > 0 {
		return errcode.Errorf(kerr.InvalidTopicException, "%s differs from the topic %s only in '.' and '_'", name, alike[0])
	}
	return nil
}
