package controller

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"time"

	"github.com/twmb/franz-go/pkg/kerr"

	"github.com/pawlmq/pawl/internal/cluster/meta"
	"github.com/pawlmq/pawl/internal/protocol/errcode"
)

// These bound requests in a shared cluster. A single node waits only for its disk.
const (
	// defaultTimeout is for a request that has no timeout of its own.
	defaultTimeout = 30 * time.Second
	// unaskedTimeout is for a change that a request needs, and did not ask for.
	unaskedTimeout = 5 * time.Second
	// glanceTimeout is for a wait that the request can do without.
	glanceTimeout = time.Second
)

// Within bounds ctx by a request's timeout.
func (c *Controller) Within(ctx context.Context, timeout time.Duration) (context.Context, context.CancelFunc) {
	if !c.cluster.Shared() {
		return ctx, func() {}
	}
	if timeout <= 0 {
		timeout = defaultTimeout
	}
	return c.wheel.WithTimeout(ctx, timeout)
}

// Glance brings this node's view up to date, if the store answers at once.
func (c *Controller) Glance(ctx context.Context) error {
	ctx, cancel := c.Within(ctx, glanceTimeout)
	defer cancel()
	return c.refresh(ctx)
}

func (c *Controller) refresh(ctx context.Context) error {
	if err := c.cluster.Refresh(ctx); err != nil {
		return errcode.Errorf(kerr.RequestTimedOut, "reading the cluster's metadata: %w", err)
	}
	return nil
}

// A request is what commit needs to know of an admin request.
type request struct {
	items        int
	unlimited    bool // the client did not list the items
	validateOnly bool
	// creates, if not nil, returns the topic to which an item adds partitions.
	creates func(item int) string
}

// A round is one attempt at one of a request's commits.
type round struct {
	request
	edit     *meta.Edit
	verdicts []error
	next     int // the first item that is not yet in a commit
}

var (
	errValidated = errors.New("only validation was asked for")
	errNoRoom    = errors.New("the item must wait for the next commit")
)

// first reports that nothing of the request is committed yet.
func (r *round) first() bool { return r.next == 0 }

// each has judge write or refuse the items that are left, while the edit has room.
func (r *round) each(judge func(item int) error) error {
	for ; r.next < r.items && (r.validateOnly || !r.edit.Full()); r.next++ {
		verdict := judge(r.next)
		if errors.Is(verdict, errNoRoom) {
			break
		}
		r.verdicts[r.next] = verdict
	}
	return nil
}

// commit runs plan, which judges the request's items and writes those that pass,
// until all are committed: at once on a single node, and in batches on a shared
// store. It returns each item's verdict. An error from plan refuses all that are left.
func (c *Controller) commit(ctx context.Context, req request, plan func(*round) error) []error {
	if err := checkItems(req.items); err != nil && !req.unlimited {
		return slices.Repeat([]error{err}, req.items)
	}
	if _, bounded := ctx.Deadline(); !bounded {
		var cancel context.CancelFunc
		ctx, cancel = c.Within(ctx, defaultTimeout)
		defer cancel()
	}
	if err := c.refresh(ctx); err != nil {
		return slices.Repeat([]error{err}, req.items)
	}
	verdicts, committed, wrote := make([]error, req.items), 0, false
	var refusal error
	err := c.cluster.Update(ctx, func(edit *meta.Edit) error {
		r := &round{request: req, edit: edit, verdicts: verdicts, next: committed}
		clear(verdicts[committed:])
		edit.Then(func() { committed, wrote = r.next, true })
		if refusal = plan(r); refusal == nil && req.validateOnly {
			return errValidated
		}
		return refusal
	})
	if err != nil && !errors.Is(err, errValidated) {
		failure := cmp.Or(refusal, notStored(err))
		for i := committed; i < len(verdicts); i++ {
			verdicts[i] = cmp.Or(verdicts[i], failure)
		}
	}
	if wrote && c.cluster.Shared() {
		c.spread(ctx, req, verdicts)
	}
	return verdicts
}

func checkItems(items int) error {
	if items > MaxItems {
		return errcode.Errorf(kerr.PolicyViolation, "the request has %d items, and the limit is %d", items, MaxItems)
	}
	return nil
}

func notStored(err error) error {
	code := kerr.KafkaStorageError
	if errors.Is(err, context.Canceled) || errors.Is(err, context.DeadlineExceeded) || errors.Is(err, meta.ErrUnavailable) {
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
		repeated[k] = seen
		if !seen {
			firsts = append(firsts, item)
		}
	}
	return firsts, repeated
}

func invalidRequest(format string, args ...any) error {
	return errcode.Errorf(kerr.InvalidRequest, format, args...)
}

var errRepeated = invalidRequest("the request names it more than once")
