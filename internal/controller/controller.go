// Package controller decides what changes in the cluster's metadata: which
// topics exist, where their replicas live, and which settings and quotas are
// accepted. Each request's changes are one commit. It may import meta, settings
// and errcode, and knows nothing of the wire format.
package controller

import (
	"cmp"
	"context"
	"encoding/base64"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/google/uuid"
	"github.com/twmb/franz-go/pkg/kerr"

	"github.com/pawlmq/pawl/internal/errcode"
	"github.com/pawlmq/pawl/internal/meta"
	"github.com/pawlmq/pawl/internal/settings"
)

const (
	// MaxItems is the most topics, resources or entities that one request may change.
	MaxItems = 10_000

	maxNewPartitions     = 10_000 // in one request, as in Kafka
	maxClusterPartitions = 100_000
	producerIDBlock      = 1000
)

// A Controller changes the cluster on behalf of one node. It is safe for
// concurrent use, and has no goroutine.
type Controller struct {
	cluster  *meta.Cluster
	settings *settings.Set
	names    nameIndex
	// producerIDs holds the one block in use; taking it out is the lock.
	producerIDs chan idBlock
}

type idBlock struct{ next, end int64 }

// New returns the controller of the node that set describes.
func New(cluster *meta.Cluster, set *settings.Set) *Controller {
	c := &Controller{cluster: cluster, settings: set, producerIDs: make(chan idBlock, 1)}
	c.producerIDs <- idBlock{}
	cluster.Listen(c.names.update)
	return c
}

// ID returns the node to which clients should send their admin requests.
func (c *Controller) ID() int32 { return c.settings.Broker().NodeID }

// A Joiner is a node that has just started.
type Joiner struct {
	meta.Node
	Run uuid.UUID // for its Presence
	// MayHaveLost says that it crashed with fsync off. A new disk shows in Directory.
	MayHaveLost bool
	// Voters are the nodes that the cluster is known to have, started or not.
	Voters []int32
}

// Join registers a node that has just started, and names the cluster if it is
// new. The node leads its partitions under new epochs, since it may have lost
// the end of what it wrote under the old ones.
func (c *Controller) Join(ctx context.Context, self Joiner) error {
	err := c.cluster.Update(ctx, func(edit *meta.Edit) error {
		if c.cluster.ID() == "" {
			edit.SetID(idText(newID()))
		}
		edit.PutNode(self.Node)
		edit.PutPresence(self.ID, meta.Presence{Epoch: edit.Revision() + 1, Run: self.Run})
		for _, topic := range c.cluster.Topics() {
			for i, partition := range topic.Partitions {
				if partition.Leader == self.ID {
					partition.LeaderEpoch++
					edit.SetPartition(topic, int32(i), partition)
				}
			}
		}
		return nil
	})
	if err != nil {
		return fmt.Errorf("registering node %d: %w", self.ID, err)
	}
	return nil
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
