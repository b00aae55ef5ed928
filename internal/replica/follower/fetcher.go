package follower

import (
	"context"
	"sync"
	"time"

	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/pawlmq/pawl/internal/replica/partition"
	"github.com/pawlmq/pawl/internal/settings"
	"github.com/pawlmq/pawl/internal/storage/groupcommit"
	"github.com/pawlmq/pawl/wheel"
)

const (
	// answerTimeout is how much longer than its wait a fetch may take, as in Kafka.
	answerTimeout = 30 * time.Second
	firstBackoff  = 2 * time.Millisecond
	maxBackoff    = 500 * time.Millisecond
)

func nextBackoff(last time.Duration) time.Duration { return min(max(2*last, firstBackoff), maxBackoff) }

// Config holds a Fetcher's parts.
type Config struct {
	Source   Source
	Settings *settings.Set
	Wheel    *wheel.Wheel
	Commits  *groupcommit.Committer
}

// A Fetcher copies any number of partitions from one Source.
type Fetcher struct {
	cfg     Config
	nodeCtx context.Context // outlasts Stop
	ctx     context.Context
	stop    context.CancelFunc
	wakes   chan struct{} // the assignments have changed, or a pause is over
	timer   wheel.Timer
	silence silenceWatch

	mu      sync.Mutex
	changes map[partition.Ref]Assignment // that the session has yet to take in; the zero value removes
	parked  Conn                         // if a fetch awaits its answer there
}

// NewFetcher returns a Fetcher for the caller to Run.
func NewFetcher(ctx context.Context, cfg Config) *Fetcher {
	f := &Fetcher{cfg: cfg, nodeCtx: ctx, wakes: make(chan struct{}, 1), changes: map[partition.Ref]Assignment{}}
	f.silence.Config = &f.cfg
	f.ctx, f.stop = context.WithCancel(ctx)
	return f
}

// Stop ends the copying. Run may go on until a silent Source answers or is gone.
func (f *Fetcher) Stop() { f.stop() }

// Add starts to copy a partition, in place of any earlier assignment for it. It does not block.
func (f *Fetcher) Add(a Assignment) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.changes[a.id()] = a
	if f.parked != nil {
		f.cfg.Wheel.AfterFunc(0, f.parked.Nudge) // the socket may block, and the caller must not
		f.parked = nil
	}
	f.Expire()
}

// Remove stops copying a partition. It does not block.
func (f *Fetcher) Remove(r *Replica) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.changes[r.id()] = Assignment{}
	f.Expire()
}

// Expire ends a pause.
func (f *Fetcher) Expire() {
	select {
	case f.wakes <- struct{}{}:
	default:
	}
}

// pause waits for d, or until the assignments change.
func (f *Fetcher) pause(d time.Duration) {
	f.cfg.Wheel.Start(&f.timer, d, f)
	defer f.timer.Stop()
	select {
	case <-f.wakes:
	case <-f.ctx.Done():
	}
}

// Run fetches until Stop, or the end of the context.
func (f *Fetcher) Run() {
	defer f.silence.probeUntilHeard(f.nodeCtx)
	s := newSession(f)
	for backoff := time.Duration(0); f.ctx.Err() == nil; {
		f.silence.start()
		conn, err := f.cfg.Source.Dial(f.ctx, f.silence.restart)
		if err == nil {
			var answered bool
			if answered, err = f.fetchOn(conn, s); answered {
				backoff = 0
			}
		}
		// A leader that stops or dies is soon replaced, which is not worth a warning.
		backoff = nextBackoff(backoff)
		if backoff == maxBackoff && f.ctx.Err() == nil {
			f.cfg.Source.Warn("cannot fetch from a leader", "cause", err)
		}
		f.pause(backoff)
	}
}

// fetchOn fetches until conn fails, and reports whether it ever got an answer.
func (f *Fetcher) fetchOn(conn Conn, s *session) (answered bool, err error) {
	defer conn.Close()
	defer context.AfterFunc(f.ctx, conn.Close)()
	deadline := f.cfg.Wheel.AfterFunc(answerTimeout, conn.Close)
	defer deadline.Stop()
	s.restart()
	for f.ctx.Err() == nil {
		f.mu.Lock()
		for id, a := range f.changes {
			s.assign(id, a)
		}
		clear(f.changes)
		f.mu.Unlock()

		req, wait := s.nextRequest()
		if req == nil {
			deadline.Stop()
			f.silence.stop()
			f.pause(wait)
			continue
		}
		deadline.Reset(wait + answerTimeout)
		f.silence.start()
		resp, err := f.exchange(conn, req)
		if err == nil {
			f.silence.answered()
			err = s.apply(resp)
		}
		if err != nil {
			return answered, err
		}
		answered = true
	}
	return answered, nil
}

func (f *Fetcher) exchange(conn Conn, req *kmsg.FetchRequest) (*kmsg.FetchResponse, error) {
	if err := conn.Send(req); err != nil {
		return nil, err
	}
	f.mu.Lock()
	outdated := len(f.changes) > 0
	if !outdated {
		f.parked = conn
	}
	f.mu.Unlock()
	if outdated {
		conn.Nudge()
	}
	resp, err := conn.Receive(req)
	f.mu.Lock()
	f.parked = nil
	f.mu.Unlock()
	if err != nil {
		return nil, err
	}
	return resp.(*kmsg.FetchResponse), nil
}
