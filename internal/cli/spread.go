package cli

import (
	"cmp"
	"fmt"
	"slices"
)

// A move is one partition's replicas, before and after. The first replica is the
// one that should lead.
type move struct {
	partitionID
	From []int32 `json:"from"`
	To   []int32 `json:"to"`
}

// A spread says where replicas may go.
type spread struct {
	nodes    []int32 // those that take new replicas
	retired  []int32 // those that lose theirs
	replicas int     // for each partition; 0 for as many as it has
	even     bool    // only nodes keep replicas, and they share them evenly
}

// plan fills in each move's To, with as little copying as it can find.
func (s spread) plan(moves []move) error {
	held := newTally()
	wanted := func(m move) int { return cmp.Or(s.replicas, len(m.From)) }
	for i, m := range moves {
		kept := slices.DeleteFunc(slices.Clone(m.From), func(node int32) bool {
			return slices.Contains(s.retired, node) || s.even && !slices.Contains(s.nodes, node)
		})
		moves[i].To = kept[:min(len(kept), wanted(m))]
		held.add(m.Topic, 1, moves[i].To...)
	}
	for i := range moves {
		for m := &moves[i]; len(m.To) < wanted(*m); {
			free := without(s.nodes, m.To)
			if len(free) == 0 {
				return fmt.Errorf("%v needs %d replicas, but only %s can hold one: add a node, or lower the count with --replicas",
					m.partitionID, wanted(*m), counted(len(m.To), "node"))
			}
			node := slices.MinFunc(free, held.byLoad(m.Topic))
			m.To = append(m.To, node)
			held.add(m.Topic, 1, node)
		}
	}
	if s.even {
		s.evenOutReplicas(moves, held)
		evenOutLeaders(moves)
	}
	return nil
}

func (s spread) evenOutReplicas(moves []move, held tally) {
	untilSettled(moves, func(m move) bool {
		free := without(s.nodes, m.To)
		if len(free) == 0 {
			return false
		}
		from, to := slices.MaxFunc(m.To, held.byLoad(m.Topic)), slices.MinFunc(free, held.byLoad(m.Topic))
		shifted := held.shift(m.Topic, from, to)
		if shifted {
			m.To[slices.Index(m.To, from)] = to
		}
		return shifted
	})
}

func evenOutLeaders(moves []move) {
	led := newTally()
	for _, m := range moves {
		led.add(m.Topic, 1, m.To[0])
	}
	untilSettled(moves, func(m move) bool {
		i := slices.Index(m.To, slices.MinFunc(m.To, led.byLoad(m.Topic)))
		shifted := led.shift(m.Topic, m.To[0], m.To[i])
		if shifted {
			m.To[0], m.To[i] = m.To[i], m.To[0]
		}
		return shifted
	})
}

func untilSettled(moves []move, improve func(move) bool) {
	for again := true; again; {
		again = false
		for _, m := range moves {
			again = improve(m) || again
		}
	}
}

func without(nodes, taken []int32) []int32 {
	return slices.DeleteFunc(slices.Clone(nodes), func(node int32) bool { return slices.Contains(taken, node) })
}

// A tally counts what each node has of each topic, and in all.
type tally struct {
	ofTopic map[topicOnNode]int
	inAll   map[int32]int
}

type topicOnNode struct {
	topic string
	node  int32
}

func newTally() tally { return tally{map[topicOnNode]int{}, map[int32]int{}} }

func (t tally) add(topic string, n int, nodes ...int32) {
	for _, node := range nodes {
		t.ofTopic[topicOnNode{topic, node}] += n
		t.inAll[node] += n
	}
}

func (t tally) gap(topic string, a, b int32) (ofTopic, inAll int) {
	return t.ofTopic[topicOnNode{topic, a}] - t.ofTopic[topicOnNode{topic, b}], t.inAll[a] - t.inAll[b]
}

func (t tally) byLoad(topic string) func(a, b int32) int {
	return func(a, b int32) int { return cmp.Or(t.gap(topic, a, b)) }
}

// shift moves one from a node to another, if that leaves the topic more even, or
// as even and the whole more so. So a run of shifts must end.
func (t tally) shift(topic string, from, to int32) bool {
	ofTopic, inAll := t.gap(topic, from, to)
	if ofTopic < 1 || ofTopic == 1 && inAll < 2 {
		return false
	}
	t.add(topic, -1, from)
	t.add(topic, 1, to)
	return true
}
