// Package controller decides what changes in the cluster's metadata: which nodes
// are live, which topics exist, where their replicas are and which of them leads,
// and which settings and quotas are accepted. Any node serves admin requests; the
// one that has been live longest also elects leaders. Every write is a
// compare-and-swap, so two nodes that both take that role do no harm.
//
// It may import meta, settings, auth, peer, errcode and wheel.
package controller

import (
	"context"
	"encoding/base64"
	"log/slog"
	"maps"
	"strings"
	"sync/atomic"
	"time"

	"github.com/google/uuid"

	"github.com/pawlmq/pawl/internal/cluster/meta"
	"github.com/pawlmq/pawl/internal/cluster/peer"
	"github.com/pawlmq/pawl/internal/settings"
	"github.com/pawlmq/pawl/wheel"
)

const (
	// MaxItems is the most topics, partitions, resources or entities that one request may change.
	MaxItems = 10_000

	maxNewPartitions     = 10_000 // in one request, as in Kafka
	maxClusterPartitions = 100_000
	// maxReplicas lets one commit expect the Registrations of a partition's old and new replicas.
	maxReplicas = 32
)

// Config holds a Controller's parts.
type Config struct {
	Cluster  *meta.Cluster
	Settings *settings.Set
	Peers    *peer.Pool
	Wheel    *wheel.Wheel
	Logger   *slog.Logger
}

// A Controller changes the cluster on behalf of one node. It is safe for
// concurrent use. It has a goroutine only while it has duties to catch up on.
type Controller struct {
	cluster  *meta.Cluster
	settings *settings.Set
	peers    *peer.Pool
	wheel    *wheel.Wheel
	logger   *slog.Logger

	self      atomic.Pointer[Joiner] // nil until the node has joined
	duties    duties
	health    healthReporter
	names     nameIndex
	deletions recentDeletions
	// producerIDs holds the one block in use; taking it out is the lock.
	producerIDs chan idBlock
}

// New returns the controller of the node that cfg.Settings describes.
func New(cfg Config) *Controller {
	c := &Controller{
		cluster: cfg.Cluster, settings: cfg.Settings, peers: cfg.Peers, wheel: cfg.Wheel, logger: cfg.Logger,
		producerIDs: make(chan idBlock, 1),
	}
	c.duties.ctx, c.duties.cancel = context.WithCancel(context.Background())
	c.producerIDs <- idBlock{}
	c.cluster.Listen(c.names.update)
	c.cluster.Listen(c.deletions.update)
	return c
}

// ID returns the active controller's node, or -1 if no node is live.
func (c *Controller) ID() int32 { return c.controllerAmong(c.cluster.Registrations()) }

// Active reports whether this node is the one that elects leaders, as far as it knows.
func (c *Controller) Active() bool {
	self, live := c.self.Load(), liveNodes(c.cluster.Registrations())
	return self != nil && c.controllerAmong(live) == self.ID && live[self.ID].Incarnation == self.Run
}

// controllerAmong passes over unfit nodes, whose disks may hold them up.
func (c *Controller) controllerAmong(live liveNodes) int32 {
	fit := maps.Clone(live)
	maps.DeleteFunc(fit, func(node int32, registration meta.Registration) bool {
		return registration.ShuttingDown || len(c.cluster.Health(node).Unfit) > 0
	})
	if len(fit) > 0 {
		return fit.oldest()
	}
	return live.oldest()
}

// pause waits for d, or until ctx ends.
func (c *Controller) pause(ctx context.Context, d time.Duration) error {
	timeout, cancel := c.wheel.WithTimeout(ctx, d)
	defer cancel()
	<-timeout.Done()
	return ctx.Err()
}

// idText writes an id as Kafka's tools do.
func idText(id uuid.UUID) string { return base64.RawURLEncoding.EncodeToString(id[:]) }

// newID returns a random id whose text no command line would take for a flag.
func newID() uuid.UUID {
	for {
		if id := uuid.New(); !strings.HasPrefix(idText(id), "-") {
			return id
		}
	}
}
