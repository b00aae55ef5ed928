// Package status reads the figures of a running node, for its pages and its
// metrics. It works only when asked, and has no timer or goroutine between calls.
// It may import the group coordinator, schedule and what those import.
package status

import (
	"slices"
	"strings"

	"github.com/google/uuid"

	"github.com/pawlmq/pawl/internal/cluster/clock"
	"github.com/pawlmq/pawl/internal/cluster/controller"
	"github.com/pawlmq/pawl/internal/cluster/meta"
	"github.com/pawlmq/pawl/internal/cluster/peer"
	"github.com/pawlmq/pawl/internal/concurrency/iolock"
	"github.com/pawlmq/pawl/internal/coordinator/group"
	"github.com/pawlmq/pawl/internal/monitor/parked"
	"github.com/pawlmq/pawl/internal/replica"
	"github.com/pawlmq/pawl/internal/schedule"
	"github.com/pawlmq/pawl/internal/settings"
	"github.com/pawlmq/pawl/wheel"
)

// Config holds the parts of a node that are looked at.
type Config struct {
	ID          int32
	Incarnation uuid.UUID // of the node's own Registration
	Cluster     *meta.Cluster
	Controller  *controller.Controller
	Settings    *settings.Set
	Replicas    *replica.Manager
	Groups      *group.Coordinator
	Schedules   *schedule.Scheduler
	Peers       *peer.Pool
	Wheel       *wheel.Wheel
	Purgatories []parked.Source
	Traffic     func() Traffic
	Clock       *clock.Clock
}

// A Reader reads one node's status. It is safe for concurrent use.
type Reader struct {
	Config

	// Listing parked requests and computing lags each take one caller at a time.
	listing  iolock.Mutex
	counting iolock.Mutex // guards lags

	quorum       quorumCache
	lags         cachedLags
	starts, ends *offsetCache
}

// New returns the Reader of a node that has started.
func New(cfg Config) *Reader {
	return &Reader{
		Config: cfg, listing: iolock.New(), counting: iolock.New(),
		quorum: quorumCache{checking: iolock.New()}, starts: newOffsetCache(replica.Earliest), ends: newOffsetCache(replica.Latest),
	}
}

// Serving reports whether the node is part of its cluster, and not about to leave.
// It needs no quorum, since a node without one still serves what it leads.
func (r *Reader) Serving() bool {
	registration := r.Cluster.Registration(r.ID)
	return registration.Incarnation == r.Incarnation && !registration.ShuttingDown
}

// Waiting returns some of the parked requests.
func (r *Reader) Waiting(q Query) parked.Page {
	r.listing.Lock()
	defer r.listing.Unlock()
	page := parked.Collect(r.Purgatories, q.Filter, q.Offset, q.Limit)
	page.Node = r.ID
	return page
}

// A Query chooses part of a list.
type Query struct {
	// Filter is a text that a name must contain, in any letter case.
	Filter        string
	Offset, Limit int
}

func (q Query) matcher() func(name string) bool {
	lower := strings.ToLower(q.Filter)
	return func(name string) bool { return lower == "" || strings.Contains(strings.ToLower(name), lower) }
}

// A Page is the part of a list that a Query chose.
type Page[T any] struct {
	Total  int `json:"total"` // in all pages together
	Offset int `json:"offset"`
	Items  []T `json:"items"`
}

func chosen[T any](q Query, all []T) []T {
	all = all[min(q.Offset, len(all)):]
	return all[:min(q.Limit, len(all))]
}

// pageOf describes only the items that q chooses.
func pageOf[From, To any](q Query, all []From, describe func(From) To) Page[To] {
	page := Page[To]{Total: len(all), Offset: q.Offset, Items: []To{}}
	for _, item := range chosen(q, all) {
		page.Items = append(page.Items, describe(item))
	}
	return page
}

func keep[T any](all []T, wanted func(T) bool) []T {
	return slices.DeleteFunc(all, func(item T) bool { return !wanted(item) })
}
