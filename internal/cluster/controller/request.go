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

// These limit requests in a shared cluster. A single node waits only for its disk, and has no limit.
const (
	// defaultTimeout is for a request that has no timeout of its own.
	defaultTimeout = 30 * time.Second
	// implicitTimeout is for a change that a request needs as a side effect, such as creating a topic for
	// Metadata.
	implicitTimeout = 5 * time.Second
	// quickTimeout is for a wait that the request can do without.
	quickTimeout = time.Second
)

// WithTimeout limits ctx by a request's timeout. A timeout of 0 or less means the default.
func (e env) WithTimeout(ctx context.Context, timeout time.Duration) (context.Context, context.CancelFunc) {
	if !e.cluster.Shared() {
		return ctx, func() {}
	}
	if timeout <= 0 {
		timeout = defaultTimeout
	}
	return e.wheel.WithTimeout(ctx, timeout)
}

// QuickRefresh brings this node's metadata up to date, if the store answers within a second.
func (c *Controller) QuickRefresh(ctx context.Context) error {
	ctx, cancel := c.WithTimeout(ctx, quickTimeout)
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

// A round is one attempt at one commit. A large request takes several commits, and a conflict repeats a round.
type round struct {
	request
	edit    *meta.Edit
	results []error
	next    int // the first item that is not yet in a commit
}

var (
	errValidated = errors.New("only validation was asked for")
	errNoRoom    = errors.New("the item must wait for the next commit")
)

// first reports that nothing of the request is committed yet.
func (r *round) first() bool { return r.next == 0 }

// each calls process for the remaining items while the edit has room. process writes the item or returns an
// error.
func (r *round) each(process func(item int) error) error {
	for ; r.next < r.items && (r.validateOnly || !r.edit.Full()); r.next++ {
		result := process(r.next)
		if errors.Is(result, errNoRoom) {
			break
		}
		r.results[r.next] = result
	}
	return nil
}

// commit runs plan, which validates the request's items and writes the valid ones, until all are committed: in
// one commit on a single node, and in batches on a shared store. It returns an error or nil for each item. An
// error from plan itself fails all the remaining items.
func (c *Controller) commit(ctx context.Context, req request, plan func(*round) error) []error {
	if err := checkItems(req.items); err != nil && !req.unlimited {
		return slices.Repeat([]error{err}, req.items)
	}
	if _, bounded := ctx.Deadline(); !bounded {
		var cancel context.CancelFunc
		ctx, cancel = c.WithTimeout(ctx, defaultTimeout)
		defer cancel()
	}
	if err := c.refresh(ctx); err != nil {
		return slices.Repeat([]error{err}, req.items)
	}
	results, committed, wrote := make([]error, req.items), 0, false
	var refusal error
	err := c.cluster.Update(ctx, func(edit *meta.Edit) error {
		r := &round{request: req, edit: edit, results: results, next: committed}
		clear(results[committed:])
		edit.Then(func() { committed, wrote = r.next, true })
		if refusal = plan(r); refusal == nil && req.validateOnly {
			return errValidated
		}
		return refusal
	})
	if err != nil && !errors.Is(err, errValidated) {
		failure := cmp.Or(refusal, notStored(err))
		for i := committed; i < len(results); i++ {
			results[i] = cmp.Or(results[i], failure)
		}
	}
	if wrote && c.cluster.Shared() {
		c.propagate(ctx, req, results)
	}
	return results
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

// unique returns the first item for each key, and which keys were repeated. It leaves a request with too many
// items unchanged, for commit to refuse.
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
