// Package clock keeps a node's time, so that a wrong wall clock cannot make data expire early. All code that
// stores a timestamp, or compares the time with a stored timestamp, reads the time here. It may import meta,
// peer, vfs and wheel.
//
// The node's time follows the wall clock through small changes. A large jump, or an outage, is put "on trial":
// it counts only after the node has run on the new reading for the duration Trial. A timeline holds these
// rules. A Clock feeds it with readings, and has one goroutine, the monitor, which compares the time with the
// other nodes, stores the timeline's history and notifies listeners.
package clock

import (
	"context"
	"log/slog"
	"sync"
	"time"

	"github.com/pawlmq/pawl/internal/cluster/meta"
	"github.com/pawlmq/pawl/internal/cluster/peer"
	"github.com/pawlmq/pawl/internal/storage/vfs"
	"github.com/pawlmq/pawl/wheel"
)

// Config holds a Clock's parts.
type Config struct {
	// Wall is the wall clock; nil is the system's.
	Wall func() time.Time
	// The history is kept in the file at Path.
	FS   vfs.FS
	Path string

	NodeID  int32
	Cluster *meta.Cluster
	Peers   *peer.Pool
	Wheel   *wheel.Wheel
	Logger  *slog.Logger
}

// A Clock is one node's time. Times are in epoch milliseconds. It is safe for
// concurrent use, and calls nothing but the wall clock with its lock held.
type Clock struct {
	cfg     Config
	trusted bool
	began   time.Time // for its monotonic reading

	woken   chan struct{} // wakes the monitor
	stop    context.CancelFunc
	running sync.WaitGroup

	mu        sync.Mutex
	timeline  timeline
	elapsedMs int64 // since began, at the last reading
	listeners []func(Status)
	// An idle node does not write to the disk. It stores its history only if it is writing anyway, or if some
	// expiry is waiting for a trial to end.
	writing, awaited bool
}

// Trusted returns a Clock that believes whatever wall says; nil is the system's clock.
// It stores nothing, and needs no Close. It is for a test's fake time.
func Trusted(wall func() time.Time) *Clock {
	return &Clock{cfg: Config{Wall: wall}, trusted: true, began: time.Now()}
}

// Start reads the node's history, and keeps its time until Close.
func Start(cfg Config) (*Clock, error) {
	past, err := load(cfg)
	if err != nil {
		return nil, err
	}
	c := &Clock{cfg: cfg, began: time.Now(), woken: make(chan struct{}, 1)}
	c.timeline = resume(past, c.wall(c.began).UnixMilli())
	m := newMonitor(c)
	ctx, stop := context.WithCancel(context.Background())
	c.stop = stop
	c.running.Go(func() { m.run(ctx) })
	return c, nil
}

// Close stores the history. The Clock can still be read.
func (c *Clock) Close() {
	c.stop()
	c.running.Wait()
}

func (c *Clock) wall(system time.Time) time.Time {
	if c.cfg.Wall == nil {
		return system
	}
	return c.cfg.Wall()
}

// read brings the timeline up to date, and returns the wall clock. The caller holds mu.
func (c *Clock) read() time.Time {
	system := time.Now()
	t, wall, elapsedMs := &c.timeline, c.wall(system), system.Sub(c.began).Milliseconds()
	if c.trusted {
		t.Now, t.wall = wall.UnixMilli(), wall.UnixMilli()
		return wall
	}
	jumped, revision := t.Jump != nil, t.Corrections.Revision
	t.advance(elapsedMs-c.elapsedMs, wall.UnixMilli())
	c.elapsedMs = elapsedMs
	if jumped != (t.Jump != nil) || revision != t.Corrections.Revision {
		c.wake()
	}
	return wall
}

func (c *Clock) wake() {
	select {
	case c.woken <- struct{}{}:
	default:
	}
}

// Now returns the time with which to stamp what is stored.
func (c *Clock) Now() int64 {
	now, _ := c.NowAndWall()
	return now
}

// NowAndWall also returns the wall clock, with which clients' clocks may agree instead.
func (c *Clock) NowAndWall() (now, wall int64) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.read()
	// Return the latest time that it could be. A timestamp that is too late only delays an expiry.
	return c.timeline.Now + c.timeline.latestMs + c.timeline.lagMs, c.timeline.wall
}

// Age returns how many milliseconds have certainly passed between a timestamp and now, a result of Now. Every
// expiry goes by it. It is negative for a timestamp in the future, and for all while the clock is in doubt.
func (c *Clock) Age(stamp, now int64) int64 {
	c.mu.Lock()
	defer c.mu.Unlock()
	if gaps := c.timeline.Gaps; !c.awaited && len(gaps) > 0 && stamp < gaps[len(gaps)-1].To {
		c.awaited = true
		c.wake()
	}
	return c.timeline.ageOf(stamp, now)
}

// NoteWrites says that the node is writing to its disk, so that it may as well record the time.
func (c *Clock) NoteWrites() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.writing = true
	c.wake()
}

// DueBy returns the time up to which scheduled records are due: the earlier of the
// node's time and the wall clock, or the zero Time while the clock is in doubt.
func (c *Clock) DueBy() time.Time {
	c.mu.Lock()
	defer c.mu.Unlock()
	wall, t := c.read(), &c.timeline
	switch {
	case t.doubt() != "":
		return time.Time{}
	case t.Now < t.wall:
		return time.UnixMilli(t.Now)
	}
	return wall
}

// Steady reports that the wall clock cannot jump without the wheel noticing. That is so where there is no
// monotonic clock, as under synctest, because the wheel then runs on wall time. It is not so if a test sets
// Config.Wall.
func (c *Clock) Steady() bool {
	return (c.cfg.Wall == nil || c.trusted) && c.began == c.began.Round(0) //nolint:staticcheck // Equal ignores monotonic time
}

// Corrections returns what is known so far of the node's wrong stamps.
func (c *Clock) Corrections() Corrections {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.timeline.Corrections
}

// A Status says how far a node's clock is believed.
type Status struct {
	// Doubt is why the node expires and delivers nothing, or "".
	Doubt string `json:"doubt"`
	// AheadMs is how far the wall clock is ahead of the node's time, or 0 if it is believed.
	AheadMs int64 `json:"aheadMs"`
	// Disputed says that other nodes contradict the wall clock, and should lead instead.
	Disputed bool `json:"-"`
	// Unknown says that the node's own time may be wrong too.
	Unknown bool `json:"-"`
}

// Status reads the clock, and says how far it is believed.
func (c *Clock) Status() Status {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.read()
	t := &c.timeline
	s := Status{Doubt: t.doubt(), Unknown: t.verdict == unheard || t.verdict == split}
	s.Disputed = s.Doubt != "" && t.disputed()
	if t.Jump != nil {
		s.AheadMs = t.Jump.AheadMs
	}
	return s
}

// Listen calls f soon, and after each change to the Status or the Corrections, one call at a time. f must not
// block. A Trusted Clock never changes, and never calls f.
func (c *Clock) Listen(f func(Status)) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.listeners = append(c.listeners, f)
	c.wake()
}
