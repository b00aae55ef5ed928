package placement

import (
	"cmp"
	"fmt"
	"slices"

	"github.com/pawlmq/pawl/internal/cluster/meta"
)

// A Move is one partition's replicas, before and after.
type Move struct {
	Topic     string  `json:"topic"`
	Partition int32   `json:"partition"`
	From      []int32 `json:"from"`
	To        []int32 `json:"to"`
}

// Replace sets each move's To, copying as little as it can. It takes away the replicas on the retired nodes,
// and then adds or drops replicas until there are factor of them. A factor of 0 keeps each partition's count.
// It fails if a partition needs more nodes than are available.
func (c Cluster) Replace(moves []Move, retired []int32, factor int) error {
	_, err := c.fill(moves, factor, func(node int32) bool { return slices.Contains(retired, node) })
	return err
}

// Balance is like Replace, but leaves replicas only on the available nodes, and spreads the replicas and the
// preferred leaders evenly over them.
func (c Cluster) Balance(moves []Move, factor int) error {
	held, err := c.fill(moves, factor, func(node int32) bool { return !slices.Contains(c.Available, node) })
	if err == nil {
		c.evenOutReplicas(moves, held)
		evenOutLeaders(moves)
	}
	return err
}

// fill keeps the replicas that may stay, and puts each missing replica on the least loaded node.
func (c Cluster) fill(moves []Move, factor int, mustLeave func(node int32) bool) (held load, err error) {
	held = newLoad()
	wanted := func(m Move) int { return cmp.Or(factor, len(m.From)) }
	for i, m := range moves {
		kept := slices.DeleteFunc(slices.Clone(m.From), mustLeave)
		moves[i].To = kept[:min(len(kept), wanted(m))]
		held.add(m.Topic, 1, moves[i].To...)
	}
	for i := range moves {
		for m := &moves[i]; len(m.To) < wanted(*m); {
			free := meta.Except(c.Available, m.To...)
			if len(free) == 0 {
				return held, fmt.Errorf("partition %d of %q needs %d replicas, but only %d of the nodes can hold one",
					m.Partition, m.Topic, wanted(*m), len(m.To))
			}
			node := slices.MinFunc(free, held.compare(m.Topic))
			m.To = append(m.To, node)
			held.add(m.Topic, 1, node)
		}
	}
	return held, nil
}

func (c Cluster) evenOutReplicas(moves []Move, held load) {
	untilSettled(moves, func(m Move) bool {
		free := meta.Except(c.Available, m.To...)
		if len(free) == 0 {
			return false
		}
		from, to := slices.MaxFunc(m.To, held.compare(m.Topic)), slices.MinFunc(free, held.compare(m.Topic))
		shifted := held.shift(m.Topic, from, to)
		if shifted {
			m.To[slices.Index(m.To, from)] = to
		}
		return shifted
	})
}

func evenOutLeaders(moves []Move) {
	led := newLoad()
	for _, m := range moves {
		led.add(m.Topic, 1, m.To[0])
	}
	untilSettled(moves, func(m Move) bool {
		i := slices.Index(m.To, slices.MinFunc(m.To, led.compare(m.Topic)))
		shifted := led.shift(m.Topic, m.To[0], m.To[i])
		if shifted {
			m.To[0], m.To[i] = m.To[i], m.To[0]
		}
		return shifted
	})
}

func untilSettled(moves []Move, improve func(Move) bool) {
	for again := true; again; {
		again = false
		for _, m := range moves {
			again = improve(m) || again
		}
	}
}

// A load counts the replicas, or the leaders, on each node: for each topic, and in all.
type load struct {
	ofTopic map[topicOnNode]int
	inAll   map[int32]int
}

type topicOnNode struct {
	topic string
	node  int32
}

func newLoad() load { return load{map[topicOnNode]int{}, map[int32]int{}} }

func (l load) add(topic string, n int, nodes ...int32) {
	for _, node := range nodes {
		l.ofTopic[topicOnNode{topic, node}] += n
		l.inAll[node] += n
	}
}

func (l load) gap(topic string, a, b int32) (ofTopic, inAll int) {
	return l.ofTopic[topicOnNode{topic, a}] - l.ofTopic[topicOnNode{topic, b}], l.inAll[a] - l.inAll[b]
}

func (l load) compare(topic string) func(a, b int32) int {
	return func(a, b int32) int { return cmp.Or(l.gap(topic, a, b)) }
}

// shift moves one unit of load between two nodes, but only if that makes the topic more even, or leaves the
// topic as even and makes the total more even. Every shift is an improvement, so a series of shifts must end.
func (l load) shift(topic string, from, to int32) bool {
	ofTopic, inAll := l.gap(topic, from, to)
	if ofTopic < 1 || ofTopic == 1 && inAll < 2 {
		return false
	}
	l.add(topic, -1, from)
	l.add(topic, 1, to)
	return true
}
