package placement

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/pawlmq/pawl/internal/cluster/meta"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func TestAssignSpreadsLeadersAndTheirSuccessors(t *testing.T) {
	for n := 2; n <= 6; n++ {
		nodes := []int32{3, 5, 8, 13, 21, 34}[:n]
		for factor := 2; factor <= n; factor++ {
			assignments := Cluster{nodes, nodes}.Assign(7*n, n*(n-1), factor)
			pairs := map[[2]int32]bool{}
			for _, replicas := range assignments {
				if len(replicas) != factor || len(meta.Except(nodes, replicas...)) != n-factor {
					t.Errorf("%v is not %d different nodes of %v", replicas, factor, nodes)
				}
				pairs[[2]int32(replicas)] = true
			}
			if len(pairs) != len(assignments) {
				t.Errorf("%d replicas on %d nodes: %v repeats a leader and successor", factor, n, assignments)
			}
		}
	}
}

func TestUnavailableNodesAreALastResort(t *testing.T) {
	nodes := []int32{1, 2, 3, 4}
	half, none := Cluster{nodes, []int32{2, 4}}, Cluster{Nodes: nodes}
	for _, c := range []struct {
		name string
		got  any
		want string
	}{
		{"enough are available", half.Assign(0, 2, 2), "[[2 4] [4 2]]"},
		{"the others only follow", half.Assign(0, 2, 3), "[[2 4 1] [4 2 3]]"},
		{"none is available", none.Assign(0, 2, 2), "[[1 2] [2 3]]"},
		{"more partitions continue the rotation", half.Extend([]int32{4}, 1, 2), "[[2] [4]]"},
		{"widening stops at the available nodes", half.Widen([]int32{1}, 1, 4), "[2 4 1]"},
		{"widening finds no spare node", half.Widen([]int32{2, 4}, 0, 3), "[]"},
	} {
		if got := fmt.Sprint(c.got); got != c.want {
			t.Errorf("%s: got %s, want %s", c.name, got, c.want)
		}
	}
}

func TestABalanceIsEvenAndCopiesLittle(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	for range 300 {
		count, replicas := 3+random.IntN(5), 1+random.IntN(3)
		var nodes []int32
		for id := range int32(count) + 1 {
			nodes = append(nodes, id)
		}
		var moves []Move
		for topic := range 1 + random.IntN(6) {
			for p := range 1 + random.Int32N(12) {
				m := Move{Topic: fmt.Sprint(topic), Partition: p}
				for r := range replicas {
					m.From = append(m.From, int32((len(moves)+r)%count))
				}
				moves = append(moves, m)
			}
		}

		must(t, Cluster{Available: nodes[:count]}.Balance(moves, 0))
		for i, m := range moves {
			moves[i].From = m.To
		}

		must(t, Cluster{Available: nodes}.Balance(moves, 0))
		held, copied := map[int32]int{}, 0
		for _, m := range moves {
			if len(slices.Compact(slices.Sorted(slices.Values(m.To)))) != replicas {
				t.Fatalf("%v goes to %v", m.From, m.To)
			}
			for _, node := range m.To {
				held[node]++
			}
			copied += len(meta.Except(m.To, m.From...))
		}
		share := len(moves) * replicas / len(nodes)
		for _, node := range nodes {
			if held[node] < share-1 || held[node] > share+2 || copied > 2*(share+1) {
				t.Fatalf("with a share of %d, %d copies leave %v", share, copied, held)
			}
		}

		must(t, Cluster{Available: nodes[1:]}.Replace(moves, nodes[:1], 0))
		for _, m := range moves {
			if slices.Contains(m.To, 0) || len(m.To) != replicas || len(meta.Except(meta.Except(m.From, m.To...), 0)) > 0 {
				t.Fatalf("retiring node 0 turns %v into %v", m.From, m.To)
			}
		}
	}
}
