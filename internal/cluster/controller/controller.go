// Package controller decides what changes in the cluster's metadata: which nodes are live, which topics exist,
// where their replicas are and which replica leads, and which settings and quotas are accepted.
//
// Any node serves admin requests, each of which goes through commit in request.go. The active controller also
// elects leaders (duties.go). It is the fit node that has been live longest, and is an unfit node only if none is
// fit (controllerAmong). Every write is a compare-and-swap, so it does no harm if two nodes take that role at once.
// The decisions about a partition are pure functions, in the rules*.go files.
//
// It may import meta, placement, settings, auth, peer, errcode, iolock, worker and wheel.
package controller

import (
	"context"
	"encoding/base64"
	"fmt"
	"log/slog"
	"strings"
	"time"

	"github.com/google/uuid"

	"github.com/pawlmq/pawl/internal/cluster/meta"
	"github.com/pawlmq/pawl/internal/cluster/peer"
	"github.com/pawlmq/pawl/internal/concurrency/iolock"
	"github.com/pawlmq/pawl/internal/settings"
	"github.com/pawlmq/pawl/wheel"
)

const (
	// MaxItems is the most topics, partitions, resources or entities that one request may change.
	MaxItems = 10_000

	maxNewPartitions     = 10_000 // in one request, as in Kafka
	maxClusterPartitions = 100_000
	// maxReplicas is low enough that one commit can depend on the Registration of each of a partition's old and
	// new replicas.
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

// env holds what the Controller and each of its parts work with. It has no state of its own.
type env struct {
	cluster  *meta.Cluster
	settings *settings.Set
	wheel    *wheel.Wheel
	logger   *slog.Logger
}

// A Controller changes the cluster on behalf of one node. It is safe for concurrent use. Its own methods serve
// admin requests, and keep no state between them: all state is in the parts below.
type Controller struct {
	env
	peers *peer.Pool

	*membership
	*healthReporter
	*producerIDs
	*topicNames
	duties *duties
}

// New returns the controller of the node that cfg.Settings describes.
func New(cfg Config) *Controller {
	e := env{cfg.Cluster, cfg.Settings, cfg.Wheel, cfg.Logger}
	ids := &producerIDs{env: e, mu: iolock.New()}
	member := &membership{env: e, stockProducerIDs: ids.stock}
	return &Controller{
		env: e, peers: cfg.Peers, membership: member, healthReporter: newHealthReporter(e, member),
		producerIDs: ids, topicNames: newTopicNames(cfg.Cluster), duties: newDuties(e, member),
	}
}

// Join registers a node that has just started, and gives a new cluster its id. It waits for as long as a shared
// store cannot be reached. From then until Close, the node registers again whenever its lease expires.
func (c *Controller) Join(ctx context.Context, self Joiner) error {
	if err := c.join(ctx, self); err != nil {
		return fmt.Errorf("joining the cluster as node %d: %w", self.ID, err)
	}
	if c.cluster.Shared() {
		c.cluster.Listen(c.healthReporter.onChange)
		c.cluster.Listen(c.duties.onChange)
	}
	return nil
}

// Close stops the background work. Admin requests are still served.
func (c *Controller) Close() {
	c.duties.close()
	c.stopReporting()
}

// Leave is Close followed by a controlled shutdown: it moves the node's leaderships to other nodes, takes it out
// of every ISR, and ends its Registration. If the store cannot be reached, that happens when the lease expires.
func (c *Controller) Leave() {
	c.Close()
	c.leave()
}

// pause waits for d, or until ctx ends.
func (e env) pause(ctx context.Context, d time.Duration) error {
	timeout, cancel := e.wheel.WithTimeout(ctx, d)
	defer cancel()
	<-timeout.Done()
	return ctx.Err()
}

// idText writes an id as Kafka's tools do.
func idText(id uuid.UUID) string { return base64.RawURLEncoding.EncodeToString(id[:]) }

// newID returns a random id whose text does not start with a dash, which a command line would take for a flag.
func newID() uuid.UUID {
	for {
		if id := uuid.New(); !strings.HasPrefix(idText(id), "-") {
			return id
		}
	}
}
