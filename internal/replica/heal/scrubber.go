package heal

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

// A Scrubber reads all logs again, at a limited rate, so that damage is found and healed while
// the other replicas are still intact.
type Scrubber struct {
	cfg      Config
	settings *settings.Set
	passes   atomic.Int64

	// Only Step and Delay use these.
	pause   time.Duration
	inPass  bool
	left    []Replica
	current *commitlog.Scrub // of left[0]
}

// NewScrubber returns a Scrubber that has yet to begin its first pass.
func NewScrubber(cfg Config, set *settings.Set) *Scrubber {
	return &Scrubber{cfg: cfg, settings: set, pause: min(set.Broker().Scrub.Interval, firstScrubDelay)}
}

// Delay returns how long to wait before the next Step. It must not overlap one.
func (s *Scrubber) Delay() time.Duration { return s.pause }

// Passes returns how many times all logs have been read.
func (s *Scrubber) Passes() int64 { return s.passes.Load() }

// Step reads a little further. There is always another step to take.
func (s *Scrubber) Step() (again bool) {
	cfg := s.settings.Broker().Scrub
	if !s.inPass {
		s.inPass, s.left = true, s.cfg.Replicas()
		if err := s.cfg.Logs.ScrubCheckpoint(); err != nil {
			s.cfg.Logger.Error("the scrub failed", "cause", err)
		}
	}
	budget := min(max(cfg.BytesPerSecond/int64(time.Second/scrubStep), minScrubStepBytes), maxScrubStepBytes)
	var spent int64
	for spent < budget && len(s.left) > 0 && s.cfg.Context.Err() == nil {
		spent += s.read(min(budget-spent, scrubSliceBytes))
	}
	s.pause = time.Duration(float64(spent) / float64(cfg.BytesPerSecond) * float64(time.Second))
	if len(s.left) == 0 {
		s.inPass, s.left, s.pause = false, nil, max(s.pause, cfg.Interval)
		s.passes.Add(1)
	}
	return true
}

// read goes on with the first replica that is left, and returns what that cost.
func (s *Scrubber) read(maxBytes int64) (cost int64) {
	r, more := s.left[0], false
	if v := r.View(); v.HasLog && !v.Retired {
		if s.current == nil {
			s.current = r.Log().Scrub()
		}
		var err error
		if cost, more, err = s.current.Step(maxBytes); err != nil {
			s.cfg.Logger.Error("the scrub failed", "partition", v.Name, "cause", err)
		}
	}
	if !more {
		s.left, s.current = s.left[1:], nil
		return 0
	}
	return max(cost, minScrubCostBytes)
}
