package controller

import (
	"flag"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"github.com/pawlmq/pawl/internal/cluster/meta"
)

var seeds = flag.Uint64("seeds", 500, "how many random histories of a partition to check")

// A world is one partition, with what its replicas really hold.
type world struct {
	rules
	*rand.Rand
	p            meta.Partition
	held         map[int32]int64 // records, by node
	acknowledged int64
	events       []string
}

const worldNodes = 5

// next lets one thing happen to node, and says what.
func (w *world) next(node int32) string {
	p, leads := w.p, w.live.isUp(w.p.Leader)
	switch roll := w.IntN(20); {
	case roll < 3 && leads && len(p.ELR) == 0 && len(p.ISR) >= p.MinISR(w.minISR) && !slices.ContainsFunc(p.ISR, w.live.isDown):
		w.acknowledged++
		for _, follower := range p.ISR {
			w.held[follower] = w.acknowledged
		}
		return "produce"
	case roll < 7 && leads && w.live.isAvailable(node) && slices.Contains(meta.Except(p.Replicas, p.Verified(p.ISR)...), node):
		w.held[node], w.p = w.acknowledged, p.WithISR(append(meta.Except(p.ISR, node), node), w.minISR)
		w.p.Unverified = meta.Except(w.p.Unverified, node)
		return "catch up"
	case roll < 7 && p.Leader == meta.NoLeader && w.live.isUp(node) && slices.Contains(p.Replicas, node):
		w.p.Ends = append(p.WithoutEnd(node).Ends, meta.LogEnd{Node: node, Offset: w.held[node]})
		return "report its end"
	case roll < 11 && w.live.isDown(node):
		condition := []Condition{Intact, Crashed, CrashedUnsynced}[w.IntN(3)]
		lost := condition == CrashedUnsynced
		w.p = w.readmit(p, node, condition)
		if lost {
			w.held[node] = w.Int64N(w.held[node] + 1)
		}
		if slices.Equal(p.Replicas, []int32{node}) {
			w.acknowledged = w.held[node]
		}
		w.live[node] = meta.Registration{Epoch: 1}
		return fmt.Sprint("join, lost=", lost)
	case roll == 11 && leads && node != p.Leader:
		w.p = p.WithISR(meta.Except(p.ISR, node), w.minISR)
		return "lag"
	case roll == 12 || roll == 13 && !w.live.isAvailable(node):
		delete(w.live, node)
		return "go"
	case roll == 13:
		w.live[node] = meta.Registration{Epoch: 1, ShuttingDown: true}
		w.p = w.shutDown(p, node)
		return "hand over"
	case roll == 14:
		var target []int32
		for _, i := range w.Perm(worldNodes)[:1+w.IntN(3)] {
			target = append(target, int32(i+1))
		}
		w.p = w.reassign(p, target)
		return fmt.Sprint("reassign to ", target)
	case roll == 15 && node == 1:
		w.p, _ = w.cancel(p)
		return "cancel"
	case roll == 15 && node == 2:
		w.minISR = 1 + w.IntN(3)
		return fmt.Sprint("set the minimum to ", w.minISR)
	case roll == 15:
		w.p = w.movePreferred(w.widen(w.reconcile(p), int(node), 3))
		return "widen and prefer"
	}
	w.p = w.reconcile(p)
	return "reconcile"
}

// broken returns the invariant that the step from before broke, if any.
func (w *world) broken(before meta.Partition) string {
	p, trusted := w.p, slices.Concat(w.p.ISR, w.p.ELR)
	for _, dropped := range meta.Except(before.Replicas, p.Replicas...) {
		w.held[dropped] = 0
	}
	if before.Suspect() && !p.Suspect() {
		// Every disk that held the last records may have lost them.
		w.acknowledged = 0
		for _, node := range p.Replicas {
			w.acknowledged = max(w.acknowledged, w.held[node])
		}
	}
	reconciled := w.reconcile(p)
	for invariant, holds := range map[string]bool{
		"the trusted hold all that was acknowledged": !slices.ContainsFunc(trusted, func(node int32) bool {
			return w.held[node] < w.acknowledged
		}),
		"only a loss leaves all suspect": !p.Suspect() || before.Suspect() ||
			strings.Contains(w.events[len(w.events)-1], "lost=true"),
		"the leader is in sync": p.Leader == meta.NoLeader || slices.Contains(p.ISR, p.Leader),
		"a new leader is live":  p.Leader == before.Leader || p.Leader == meta.NoLeader || w.live.isUp(p.Leader),
		"another leader has a later epoch": p.LeaderEpoch > before.LeaderEpoch ||
			p.LeaderEpoch == before.LeaderEpoch && p.Leader == before.Leader,
		"only replicas are named": meta.Except(slices.Concat(trusted, p.Adding, p.Removing), p.Replicas...) == nil,
		"only the trusted are unverified": meta.Except(p.Unverified, trusted...) == nil &&
			!slices.Contains(p.Unverified, p.Leader),
		"no replica is said to be removed":    len(meta.Except(p.Removed, p.Replicas...)) == len(p.Removed) && distinct(p.Removed),
		"none is named twice":                 distinct(trusted) && distinct(p.Replicas),
		"both sides of a move have a replica": len(p.TargetReplicas()) > 0 && len(p.Adding) < len(p.Replicas),
		"reconciling is finished in one step": w.reconcile(reconciled).Same(reconciled),
		"a verified live replica means a leader": reconciled.Leader != meta.NoLeader ||
			!slices.ContainsFunc(p.Verified(trusted), w.live.isUp),
	} {
		if !holds {
			return invariant
		}
	}
	return ""
}

func distinct(nodes []int32) bool {
	return len(slices.Compact(slices.Sorted(slices.Values(nodes)))) == len(nodes)
}

func TestNoHistoryElectsAReplicaThatLacksARecord(t *testing.T) {
	for seed := range *seeds {
		w := world{
			rules: rules{live: liveIn("12345"), minISR: 2, verify: true}, Rand: rand.New(rand.NewPCG(seed, 0)),
			p: parsePartition(t, "on:123 leader:1 sync:123"), held: map[int32]int64{},
		}
		for range 300 {
			before, node := w.p, 1+w.Int32N(worldNodes)
			w.events = append(w.events, fmt.Sprint(node, ": ", w.next(node)))
			if invariant := w.broken(before); invariant != "" {
				t.Fatalf("seed %d breaks %q, with %v live\nfrom %+v\n  to %+v\nafter %q",
					seed, invariant, w.live, before, w.p, w.events[max(len(w.events)-8, 0):])
			}
		}
	}
}
