package controller

import (
	"maps"
	"slices"
	"strings"
	"sync"
	"time"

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
		return errcode.Errorf(kerr.InvalidTopicException,
			"the topic's name is %d bytes long, and the limit is %d", len(name), meta.MaxTopicNameBytes)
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

// recentDeletion is how long a topic counts as JustDeleted.
const recentDeletion = 10 * time.Second

// topicNames indexes the names of the cluster's topics.
type topicNames struct {
	mu sync.Mutex
	// alike groups the names that differ only in '.' and '_'. Kafka refuses such a pair, because they would
	// collide in metric names.
	alike     map[string][]string
	deletedAt map[string]time.Time
	prunedAt  time.Time // when old entries were last removed from deletedAt
}

func newTopicNames(cluster *meta.Cluster) *topicNames {
	n := &topicNames{alike: map[string][]string{}, deletedAt: map[string]time.Time{}}
	cluster.Listen(n.onChange)
	return n
}

func foldName(name string) string { return strings.ReplaceAll(name, ".", "_") }

func (n *topicNames) onChange(delta meta.Delta) {
	n.mu.Lock()
	defer n.mu.Unlock()
	now := time.Now()
	if now.Sub(n.prunedAt) >= recentDeletion {
		n.prunedAt = now
		maps.DeleteFunc(n.deletedAt, func(_ string, at time.Time) bool { return now.Sub(at) >= recentDeletion })
	}
	for _, topic := range delta.Deleted {
		n.deletedAt[topic.Name] = now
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

// checkCollision refuses a new name that differs from an existing name only in '.' and '_'.
func (n *topicNames) checkCollision(name string) error {
	n.mu.Lock()
	defer n.mu.Unlock()
	if alike := n.alike[foldName(name)]; len(alike) > 0 {
		return errcode.Errorf(kerr.InvalidTopicException, "%s differs from the topic %s only in '.' and '_'", name, alike[0])
	}
	return nil
}

// JustDeleted reports whether a topic of this name was deleted in the last ten seconds.
func (n *topicNames) JustDeleted(name string) bool {
	n.mu.Lock()
	defer n.mu.Unlock()
	at, ok := n.deletedAt[name]
	return ok && time.Since(at) < recentDeletion
}
