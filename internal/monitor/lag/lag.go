// Package lag says how far a consumer group is behind, for the live page, the metrics
// and `pawl group describe` alike. It does no I/O, and imports nothing of Pawl.
package lag

import (
	"cmp"
	"maps"
	"slices"

	"github.com/twmb/franz-go/pkg/kmsg"
)

// Unknown stands for an offset that does not exist or that no leader has reported, and for
// a lag that depends on such an offset.
const Unknown int64 = -1

// consumerProtocol is the protocol type of the groups that subscribe to topics.
const consumerProtocol = "consumer"

// A Partition names one partition of a topic.
type Partition struct {
	Topic string
	Index int32
}

// A Commit is a group's offset in a partition. A negative offset means that there is none.
type Commit struct {
	Partition
	Offset int64
}

// A Member has the assignment that its group's leader sent.
type Member struct {
	ID         string
	Assignment []byte
}

// A Group is what a coordinator knows of a group.
type Group struct {
	ProtocolType string
	Members      []Member
	Commits      []Commit
}

// A Position is where a group stands in one partition.
type Position struct {
	Partition
	Committed int64  // Unknown if there is no commit
	Member    string // "" if the partition is not assigned
}

// Compare orders positions by topic and partition.
func Compare(a, b Position) int {
	return cmp.Or(cmp.Compare(a.Topic, b.Topic), cmp.Compare(a.Index, b.Index))
}

// Lag returns the records that are left to read in a log with the given start and
// end. The start matters only where there is no commit.
func (p Position) Lag(start, end int64) int64 {
	from := p.Committed
	if from == Unknown {
		from = start
	}
	if from == Unknown || end == Unknown {
		return Unknown
	}
	return max(end-from, 0) // the end may have been read before the commit
}

// Topics returns the topics in which the group has a commit or an assignment.
func (g Group) Topics() []string { return topicsOf(g.named()) }

// Positions returns, in no order, the partitions that count towards the group's lag.
// partitionCount returns 0 for a topic that does not exist.
//
// Consumers that subscribe share whole topics, so all partitions of their Topics count,
// also while they rebalance or are stopped. Any other group chooses its partitions
// itself, and only its commits say which.
func (g Group) Positions(partitionCount func(topic string) int) (positions []Position) {
	named := g.named()
	if g.ProtocolType != consumerProtocol {
		for _, p := range named {
			if p.Index >= 0 && int(p.Index) < partitionCount(p.Topic) {
				positions = append(positions, p)
			}
		}
		return positions
	}
	for _, topic := range topicsOf(named) {
		for index := range int32(partitionCount(topic)) {
			positions = append(positions, named.at(Partition{topic, index}))
		}
	}
	return positions
}

type positionMap map[Partition]Position

func (m positionMap) at(partition Partition) Position {
	if p, ok := m[partition]; ok {
		return p
	}
	return Position{Partition: partition, Committed: Unknown}
}

// named returns the partitions that have a commit or are assigned.
func (g Group) named() positionMap {
	named := make(positionMap, len(g.Commits))
	for _, commit := range g.Commits {
		if commit.Offset >= 0 {
			named[commit.Partition] = Position{Partition: commit.Partition, Committed: commit.Offset}
		}
	}
	for _, member := range g.Members {
		var assignment kmsg.ConsumerMemberAssignment
		if g.ProtocolType != consumerProtocol || assignment.ReadFrom(member.Assignment) != nil {
			continue // it has none yet, or one in a format of its own
		}
		for _, topic := range assignment.Topics {
			for _, index := range topic.Partitions {
				p := named.at(Partition{topic.Topic, index})
				p.Member = member.ID
				named[p.Partition] = p
			}
		}
	}
	return named
}

func topicsOf(positions positionMap) []string {
	topics := map[string]bool{}
	for partition := range positions {
		topics[partition.Topic] = true
	}
	return slices.Collect(maps.Keys(topics))
}
