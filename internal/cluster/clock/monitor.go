package clock

import (
	"context"
	"slices"
	"sync/atomic"
	"time"

	"github.com/pawlmq/pawl/internal/cluster/meta"
)

const (
	// compareInterval is how often the nodes of a cluster compare their clocks. After a
	// node failed to answer, the pause starts at firstRetry and doubles.
	compareInterval = 10 * time.Second
	firstRetry      = 20 * time.Millisecond

	// The history is stored at doubling intervals, so that at least half of each run counts towards a trial
	// even if the node is killed often.
	firstSave       = 10 * time.Second
	maxSaveInterval = time.Minute
)

// A monitor is the state of a Clock's goroutine.
type monitor struct {
	*Clock
	nodesChanged atomic.Bool

	compareAt, saveAt time.Time
	retry             time.Duration
	reported          Status
	revision          int // of the Corrections, as last reported
	notified          int // how many of the listeners have had that report
}

func newMonitor(c *Clock) *monitor {
	m := &monitor{Clock: c}
	c.writing = true // store the history, so that the next start notices a clock that has gone back
	if m.mustCompareFirst() {
		c.timeline.decide(unheard)
	}
	c.cfg.Cluster.Listen(func(delta meta.Delta) {
		if delta.Nodes {
			m.nodesChanged.Store(true)
			c.wake()
		}
	})
	return m
}

// mustCompareFirst reports whether a starting node doubts its clock until another node answers. If no other
// node is live, it does so only if the wall clock is far from the time at which it last ran.
func (m *monitor) mustCompareFirst() bool {
	t := &m.timeline
	others := slices.ContainsFunc(m.cfg.Cluster.Nodes(), func(n meta.Node) bool { return n.ID != m.cfg.NodeID })
	return len(m.livePeers()) > 0 || others && (t.Jump != nil || !near(t.Gaps[len(t.Gaps)-1].From, t.Now))
}

func (m *monitor) run(ctx context.Context) {
	timer := m.cfg.Wheel.AfterFunc(0, m.wake)
	defer timer.Stop()
	defer m.save()
	for {
		select {
		case <-ctx.Done():
			return
		case <-m.woken:
		}
		if m.nodesChanged.Swap(false) || m.Status() != m.reported {
			m.compareAt, m.retry = time.Time{}, 0
		}
		if !time.Now().Before(m.compareAt) {
			m.compareAt = time.Now().Add(m.compare(ctx))
		}
		if changed := m.report(); changed || m.saveIsDue() {
			m.save()
			m.saveAt = time.Now().Add(min(max(time.Since(m.began), firstSave), maxSaveInterval))
		}
		timer.Reset(m.pause())
	}
}

func (m *monitor) saveIsDue() bool {
	m.mu.Lock()
	defer m.mu.Unlock()
	due := (m.writing || m.awaited || m.timeline.Jump != nil) && !time.Now().Before(m.saveAt)
	m.writing = false
	if due && len(m.timeline.Gaps) == 0 {
		m.awaited = false
	}
	return due
}

func (m *monitor) pause() time.Duration {
	pause := time.Until(m.compareAt)
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.awaited || m.timeline.Jump != nil {
		pause = min(pause, time.Until(m.saveAt))
	}
	if ms, ok := m.timeline.nextVerdictMs(); ok {
		pause = min(pause, time.Duration(ms)*time.Millisecond)
	}
	return pause
}

// compare asks the other nodes for their time, and returns the pause until it should again.
func (m *monitor) compare(ctx context.Context) time.Duration {
	peers := m.livePeers()
	if len(peers) == 0 {
		return time.Hour // a node that joins cuts it short
	}
	answers := m.ask(ctx, peers)
	if len(answers) > 0 {
		m.mu.Lock()
		m.read()
		own := m.timeline.Now
		m.timeline.compare(votesOf(answers))
		if m.timeline.Now != own {
			m.timeline.lagMs = lagMsOf(answers)
		}
		m.mu.Unlock()
	}
	if len(answers) == len(peers) {
		return compareInterval
	}
	m.retry = min(max(2*m.retry, firstRetry), compareInterval)
	return m.retry
}

// report logs changes and notifies the listeners. It returns true if the history should be stored.
func (m *monitor) report() (changed bool) {
	s, revision := m.Status(), m.Corrections().Revision
	old, corrected := m.reported, revision != m.revision
	m.reported, m.revision = s, revision
	ahead := time.Duration(s.AheadMs) * time.Millisecond
	switch log := m.cfg.Logger; {
	case s.Doubt == old.Doubt && (s.Doubt != "" || s.AheadMs == old.AheadMs):
	case s.Disputed:
		log.Error("this node's clock is in doubt, so it expires and delivers nothing, and hands over what it leads: set the clocks right",
			"cause", s.Doubt, "ahead", ahead, "tolerance", Tolerance)
	case s.Doubt != "":
		log.Info("this node expires and delivers nothing until it has compared its clock with another node's")
	case s.AheadMs != 0:
		log.Warn("the wall clock has jumped; this node keeps its own time, and follows the clock only if that stays as it is",
			"ahead", ahead, "for", Trial)
	default:
		log.Info("this node's clock is no longer in doubt")
	}
	if corrected {
		m.cfg.Logger.Info("this node has corrected its time, and the stamps that it made by a wrong clock",
			"now", time.UnixMilli(m.Now()).UTC())
	}
	m.mu.Lock()
	listeners, total := m.listeners, len(m.listeners)
	m.mu.Unlock()
	if s == old && !corrected {
		listeners = listeners[m.notified:] // only those that are new
	}
	for _, f := range listeners {
		f(s)
	}
	m.notified = total
	return corrected || s.AheadMs != old.AheadMs
}
