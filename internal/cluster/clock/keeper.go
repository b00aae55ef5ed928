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

	// The history is stored at doubling intervals, so that a node that is killed often
	// is credited with half of each run at least.
	firstSave       = 10 * time.Second
	maxSaveInterval = time.Minute
)

// A keeper is the state of a Clock's goroutine.
type keeper struct {
	*Clock
	nodesChanged atomic.Bool

	compareAt, saveAt time.Time
	retry             time.Duration
	reported          Status
	revision          int // of the Corrections, as last reported
	told              int // so many listeners have had that report
}

func newKeeper(c *Clock) *keeper {
	k := &keeper{Clock: c}
	c.writing = true // so that the next start can tell a clock that is behind this one
	if k.mustBeHeard() {
		c.timeline.decide(unheard)
	}
	c.cfg.Cluster.Listen(func(delta meta.Delta) {
		if delta.Nodes {
			k.nodesChanged.Store(true)
			c.poke()
		}
	})
	return k
}

// mustBeHeard reports whether a node that starts waits for another's answer. With none
// live, it waits only if its own history does not vouch for the wall clock.
func (k *keeper) mustBeHeard() bool {
	t := &k.timeline
	others := slices.ContainsFunc(k.cfg.Cluster.Nodes(), func(n meta.Node) bool { return n.ID != k.cfg.NodeID })
	return len(k.livePeers()) > 0 || others && (t.Jump != nil || !near(t.Gaps[len(t.Gaps)-1].From, t.Now))
}

func (k *keeper) run(ctx context.Context) {
	timer := k.cfg.Wheel.AfterFunc(0, k.poke)
	defer timer.Stop()
	defer k.save()
	for {
		select {
		case <-ctx.Done():
			return
		case <-k.poked:
		}
		if k.nodesChanged.Swap(false) || k.Status() != k.reported {
			k.compareAt, k.retry = time.Time{}, 0
		}
		if !time.Now().Before(k.compareAt) {
			k.compareAt = time.Now().Add(k.compare(ctx))
		}
		if changed := k.report(); changed || k.saveIsDue() {
			k.save()
			k.saveAt = time.Now().Add(min(max(time.Since(k.began), firstSave), maxSaveInterval))
		}
		timer.Reset(k.pause())
	}
}

func (k *keeper) saveIsDue() bool {
	k.mu.Lock()
	defer k.mu.Unlock()
	due := (k.writing || k.awaited || k.timeline.Jump != nil) && !time.Now().Before(k.saveAt)
	k.writing = false
	if due && len(k.timeline.Gaps) == 0 {
		k.awaited = false
	}
	return due
}

func (k *keeper) pause() time.Duration {
	pause := time.Until(k.compareAt)
	k.mu.Lock()
	defer k.mu.Unlock()
	if k.awaited || k.timeline.Jump != nil {
		pause = min(pause, time.Until(k.saveAt))
	}
	if ms, ok := k.timeline.nextVerdictMs(); ok {
		pause = min(pause, time.Duration(ms)*time.Millisecond)
	}
	return pause
}

// compare asks the other nodes for their time, and returns the pause until it should again.
func (k *keeper) compare(ctx context.Context) time.Duration {
	peers := k.livePeers()
	if len(peers) == 0 {
		return time.Hour // a node that joins cuts it short
	}
	answers := k.ask(ctx, peers)
	if len(answers) > 0 {
		k.mu.Lock()
		k.read()
		own := k.timeline.Now
		k.timeline.compare(votesOf(answers))
		if k.timeline.Now != own {
			k.timeline.lagMs = lagMsOf(answers)
		}
		k.mu.Unlock()
	}
	if len(answers) == len(peers) {
		return compareInterval
	}
	k.retry = min(max(2*k.retry, firstRetry), compareInterval)
	return k.retry
}

// report tells the log and the listeners what has changed, and whether it is worth storing.
func (k *keeper) report() (changed bool) {
	s, revision := k.Status(), k.Corrections().Revision
	old, corrected := k.reported, revision != k.revision
	k.reported, k.revision = s, revision
	ahead := time.Duration(s.AheadMs) * time.Millisecond
	switch log := k.cfg.Logger; {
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
		k.cfg.Logger.Info("this node has corrected its time, and the stamps that it made by a wrong clock", "now", time.UnixMilli(k.Now()).UTC())
	}
	k.mu.Lock()
	listeners, total := k.listeners, len(k.listeners)
	k.mu.Unlock()
	if s == old && !corrected {
		listeners = listeners[k.told:] // only those that are new
	}
	for _, f := range listeners {
		f(s)
	}
	k.told = total
	return corrected || s.AheadMs != old.AheadMs
}
