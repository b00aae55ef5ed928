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

// A quorumCheck says how far this node's metadata can be believed. Without a quorum
// nothing records that a node has died, so the nodes are asked directly.
type quorumCheck struct {
	confirmed bool // a quorum has just confirmed that the metadata is current
	// down has the nodes that have left the cluster, whose partitions the controller may
	// have yet to change, and without a quorum those that gave no answer.
	down []int32
}

// correct returns p without the nodes that are down as its leader or in sync.
func (c quorumCheck) correct(p meta.Partition) meta.Partition {
	if len(c.down) == 0 {
		return p
	}
	if slices.Contains(c.down, p.Leader) {
		p.Leader = meta.NoLeader
	}
	p.InSync = meta.Except(p.InSync, c.down...)
	return p
}

// A quorumCache lets the callers of one moment share a check.
type quorumCache struct {
	checking iolock.Mutex // guards the rest
	last     quorumCheck
	until    time.Time
}

// checkQuorum waits up to a second for the store, and then up to askTimeout for the nodes.
func (s *Survey) checkQuorum() quorumCheck {
	cache := &s.quorum
	cache.checking.Lock()
	defer cache.checking.Unlock()
	if time.Now().Before(cache.until) {
		return cache.last
	}
	check := quorumCheck{confirmed: s.Controller.Glance(context.Background()) == nil}
	if !check.confirmed {
		check.down = s.silentNodes()
	}
	for _, node := range s.Cluster.Nodes() {
		if s.Cluster.Registration(node.ID).Epoch == 0 {
			check.down = append(check.down, node.ID)
		}
	}
	cache.last, cache.until = check, time.Now().Add(keepFor)
	return check
}

func (s *Survey) silentNodes() (silent []int32) {
	ctx, cancel := s.Wheel.WithTimeout(context.Background(), askTimeout)
	defer cancel()
	var mu sync.Mutex
	var asking sync.WaitGroup
	for id := range s.Cluster.Registrations() {
		if id == s.ID {
			continue
		}
		asking.Go(func() {
			if _, err := s.Peers.Do(ctx, id, kmsg.NewPtrApiVersionsRequest()); err != nil {
				mu.Lock()
				defer mu.Unlock()
				silent = append(silent, id)
			}
		})
	}
	asking.Wait()
	return silent
}
