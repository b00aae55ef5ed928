package status

import (
	"context"
	"slices"
	"sync"
	"time"

	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/pawlmq/pawl/internal/cluster/meta"
	"github.com/pawlmq/pawl/internal/concurrency/iolock"
)

// A quorumCheck says how far this node's metadata can be trusted. Without a quorum
// nothing records that a node has died, so the nodes are asked directly.
type quorumCheck struct {
	confirmed bool // a quorum has just confirmed that the metadata is current
	// down has the nodes that have left the cluster, whose partitions the controller may
	// have yet to change, and without a quorum those that gave no answer.
	down []int32
}

// correct takes the nodes that are down out of p's leader and ISR.
func (c quorumCheck) correct(p meta.Partition) meta.Partition {
	if len(c.down) == 0 {
		return p
	}
	if slices.Contains(c.down, p.Leader) {
		p.Leader = meta.NoLeader
	}
	p.ISR = meta.Except(p.ISR, c.down...)
	return p
}

// A quorumCache lets callers share a recent check.
type quorumCache struct {
	checking iolock.Mutex // guards the rest
	last     quorumCheck
	until    time.Time
}

// checkQuorum waits up to a second for the store, and then up to askTimeout for the nodes.
func (r *Reader) checkQuorum() quorumCheck {
	cache := &r.quorum
	cache.checking.Lock()
	defer cache.checking.Unlock()
	if time.Now().Before(cache.until) {
		return cache.last
	}
	check := quorumCheck{confirmed: r.Controller.QuickRefresh(context.Background()) == nil}
	if !check.confirmed {
		check.down = r.silentNodes()
	}
	for _, node := range r.Cluster.Nodes() {
		if r.Cluster.Registration(node.ID).Epoch == 0 {
			check.down = append(check.down, node.ID)
		}
	}
	cache.last, cache.until = check, time.Now().Add(keepFor)
	return check
}

func (r *Reader) silentNodes() (silent []int32) {
	ctx, cancel := r.Wheel.WithTimeout(context.Background(), askTimeout)
	defer cancel()
	var mu sync.Mutex
	var asking sync.WaitGroup
	for id := range r.Cluster.Registrations() {
		if id == r.ID {
			continue
		}
		asking.Go(func() {
			if _, err := r.Peers.Do(ctx, id, kmsg.NewPtrApiVersionsRequest()); err != nil {
				mu.Lock()
				defer mu.Unlock()
				silent = append(silent, id)
			}
		})
	}
	asking.Wait()
	return silent
}
