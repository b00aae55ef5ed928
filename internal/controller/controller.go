// Package controller decides what changes in the cluster's metadata: which nodes
// are live, which topics exist, where their replicas are and which of them leads,
// and which settings and quotas are accepted. Any node serves admin requests; the
// one that has been live longest also elects leaders. Every write is a
// compare-and-swap, so two nodes that both take that role do no harm.
//
// It may import meta, settings, peer, errcode and wheel.
package controller

import (
	"cmp"
	"context"
	"encoding/base64"
	"errors"
	"log/slog"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/google/uuid"
	"github.com/twmb/franz-go/pkg/kerr"

	"github.com/pawlmq/pawl/internal/errcode"
	"github.com/pawlmq/pawl/internal/meta"
	"github.com/pawlmq/pawl/internal/peer"
	"github.com/pawlmq/pawl/internal/settings"
	"github.com/pawlmq/pawl/wheel"
)

const (
	// MaxItems is the most topics, resources or entities that one request may change.
	MaxItems = 10_000

	maxNewPartitions     = 10_000 // in one request, as in Kafka
	maxClusterPartitions = 100_000
	producerIDBlock      = 1000
	// maxReplicas lets one commit expect the Presences of a partition's old and new replicas.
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

	self   atomic.Pointer[Joiner] // nil until the node has joined
	duties duties
	names  nameIndex
	// producerIDs holds the one block in use; taking it out is the lock.
	producerIDs chan idBlock
}

type idBlock struct{ next, end int64 }

// New returns the controller of the node that cfg.Settings describes.
func New(cfg Config) *Controller {
	c := &Controller{
		cluster: cfg.Cluster, settings: cfg.Settings, peers: cfg.Peers, wheel: cfg.Wheel, logger: cfg.Logger,
		producerIDs: make(chan idBlock, 1),
	}
	c.duties.ctx, c.duties.cancel = context.WithCancel(context.Background())
	c.producerIDs <- idBlock{}
	c.cluster.Listen(c.names.update)
	return c
}

// ID returns the active controller's node, or -1 if no node is live.
func (c *Controller) ID() int32 { return liveNodes(c.cluster.Presences()).oldest() }

// Active reports whether this node is the one that elects leaders, as far as it knows.
func (c *Controller) Active() bool {
	self, live := c.self.Load(), liveNodes(c.cluster.Presences())
	return self != nil && live.oldest() == self.ID && live[self.ID].Run == self.Run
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

// NextProducerID returns an id that no producer of this cluster has had.
func (c *Controller) NextProducerID(ctx context.Context) (int64, error) {
	var block idBlock
	select {
	case block = <-c.producerIDs:
		defer func() { c.producerIDs <- block }()
	case <-ctx.Done():
		return 0, notStored(ctx.Err())
	}
	if block.next == block.end {
		var first int64
		err := c.cluster.Update(ctx, func(edit *meta.Edit) error {
			first = edit.ReserveProducerIDs(producerIDBlock)
			return nil
		})
		if err != nil {
			return 0, notStored(err)
		}
		block = idBlock{first, first + producerIDBlock}
	}
	block.next++
	return block.next - 1, nil
}

var errValidated = errors.New("only validation was asked for")

// commit runs plan, which judges each of a request's items and writes those
// that pass, and then commits them together. It returns each item's verdict. An
// error from plan refuses them all. plan may run more than once.
func (c *Controller) commit(ctx context.Context, items int, validateOnly bool, plan func(edit *meta.Edit, verdicts []error) error) []error {
	refuseAll := func(err error) []error { return slices.Repeat([]error{err}, items) }
	if items > MaxItems {
		return refuseAll(errcode.Errorf(kerr.PolicyViolation, "the request has %d items, and the limit is %d", items, MaxItems))
	}
	verdicts := make([]error, items)
	var refusal error
	err := c.cluster.Update(ctx, func(edit *meta.Edit) error {
		clear(verdicts)
		if refusal = plan(edit, verdicts); refusal == nil && validateOnly {
			return errValidated
		}
		return refusal
	})
	if refusal != nil {
		return refuseAll(refusal)
	}
	if err != nil && !errors.Is(err, errValidated) {
		err = notStored(err)
		for i, verdict := range verdicts {
			verdicts[i] = cmp.Or(verdict, err)
		}
	}
	return verdicts
}

func notStored(err error) error {
	code := kerr.KafkaStorageError
	if errors.Is(err, context.Canceled) || errors.Is(err, context.DeadlineExceeded) {
		code = kerr.RequestTimedOut
	}
	return errcode.Errorf(code, "storing the cluster's metadata: %w", err)
}

// unique returns the first item for each key, and which keys came more than
// once. A request too long to be served is left whole, for commit to refuse.
func unique[T any, K comparable](items []T, key func(T) K) (firsts []T, repeated map[K]bool) {
	if len(items) > MaxItems {
		return items, nil
	}
	repeated = make(map[K]bool, len(items))
	for _, item := range items {
		k := key(item)
		_, seen := repeated[k]
		if repeated[k] = seen; !seen {
			firsts = append(firsts, item)
		}
	}
	return firsts, repeated
}

func invalidRequest(format string, args ...any) error {
	return errcode.Errorf(kerr.InvalidRequest, format, args...)
}

var errRepeated = invalidRequest("the request names it more than once")
