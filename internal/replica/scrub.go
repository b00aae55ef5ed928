package replica

import (
	"sync/atomic"
	"time"

	"github.com/pawlmq/pawl/internal/settings"
	"github.com/pawlmq/pawl/internal/storage/commitlog"
)

const (
	// firstScrubDelay keeps the first pass out of the way of a start. It is short, so that
	// a node that restarts more often than log.scrub.interval.ms is scrubbed too.
	firstScrubDelay = 10 * time.Minute
	// Each step reads this long's worth of the rate, within the two bounds.
	scrubStep         = 100 * time.Millisecond
	minScrubStepBytes = 64 << 10
	maxScrubStepBytes = 64 << 20
	// scrubSliceBytes is the most that is read while a log's own readers may have to wait.
	scrubSliceBytes = 1 << 20
	// minScrubCostBytes is what opening and reading a tiny file counts for.
	minScrubCostBytes = 16 << 10
)

// The scrubber reads all logs again, at a limited rate, so that damage is found and healed
// while the other replicas are still whole. Between passes it has one timer and no goroutine.
type scrubber struct {
	m      *Manager
	chore  chore
	passes atomic.Int64

	// Only the chore uses these.
	pause   time.Duration
	inPass  bool
	left    []*Partition
	current *commitlog.Scrub // of left[0]
}

func newScrubber(m *Manager) *scrubber {
	cfg := m.Settings.Broker().Scrub
	s := &scrubber{m: m, pause: min(cfg.Interval, firstScrubDelay)}
	s.chore = chore{upkeep: m.upkeep, run: s.step, delay: func(*settings.Broker) time.Duration { return s.pause }}
	if cfg.BytesPerSecond > 0 {
		s.chore.arm()
	}
	return s
}

func (s *scrubber) step() (again bool) {
	m := s.m
	cfg := m.Settings.Broker().Scrub
	if !s.inPass {
		s.inPass, s.left = true, m.partitions()
		if err := m.Logs.ScrubCheckpoint(); err != nil {
			m.Logger.Error("the scrub failed", "cause", err)
		}
	}
	budget := min(max(cfg.BytesPerSecond/int64(time.Second/scrubStep), minScrubStepBytes), maxScrubStepBytes)
	var spent int64
	for spent < budget && len(s.left) > 0 && m.ctx.Err() == nil {
		spent += s.read(min(budget-spent, scrubSliceBytes))
	}
	s.pause = time.Duration(float64(spent) / float64(cfg.BytesPerSecond) * float64(time.Second))
	if len(s.left) == 0 {
		s.inPass, s.left, s.pause = false, nil, max(s.pause, cfg.Interval)
		s.passes.Add(1)
	}
	return true
}

// read goes on with the first partition that is left, and returns what that cost.
func (s *scrubber) read(maxBytes int64) (cost int64) {
	p, more := s.left[0], false
	if log := p.Log(); log != nil {
		if s.current == nil {
			s.current = log.Scrub()
		}
		var err error
		if cost, more, err = s.current.Step(maxBytes); err != nil {
			s.m.Logger.Error("the scrub failed", "partition", p.String(), "cause", err)
		}
	}
	if !more {
		s.left, s.current = s.left[1:], nil
		return 0
	}
	return max(cost, minScrubCostBytes)
}
