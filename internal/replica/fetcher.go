package replica

import (
	"context"
	"sync"
	"time"

	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/pawlmq/pawl/internal/cluster/peer"
	"github.com/pawlmq/pawl/wheel"
)

const (
	// answerTimeout is how much longer than its wait a fetch may take, as in Kafka.
	answerTimeout = 30 * time.Second
	firstBackoff  = 2 * time.Millisecond
	maxBackoff    = 500 * time.Millisecond
)

func nextBackoff(last time.Duration) time.Duration { return min(max(2*last, firstBackoff), maxBackoff) }

// A link is the two Registrations between which a fetcher works. If either ends, so
// does the fetcher, and it cannot be left waiting on a node that froze.
type link struct {
	leader                              int32
	leaderRegistration, ownRegistration int64
}

// A fetcher copies to this node all that it follows of one leader, over one
// connection and in one fetch session.
type fetcher struct {
	m *Manager
	link
	ctx        context.Context
	stop       context.CancelFunc
	partitions int           // only the metadata's listener uses this
	poked      chan struct{} // there are orders, or a pause is over
	timer      wheel.Timer
	silence    silenceWatch

	mu     sync.Mutex
	orders map[*Partition]int32 // the epoch in which to follow each, or unfollow
	parked *peer.Conn           // if a fetch awaits its answer there
}

const unfollow = -1

// assign has p copied over the link, in the given epoch. The zero link stops that.
func (m *Manager) assign(p *Partition, to link, epoch int32) {
	old, next := p.fetcher, m.fetchers[to]
	if next == nil && to != (link{}) {
		next = m.startFetcher(to)
	}
	if next != old {
		// The old one may still hold an answer, which would undo what the next copies.
		p.betweenAppends(func(bool) {
			p.mu.Lock()
			defer p.mu.Unlock()
			p.fetcher = next
		})
		old.release(p)
	}
	if next != nil {
		if next != old {
			next.partitions++
		}
		next.order(p, epoch)
	}
}

// release takes p from f, which may be nil, and ends f if that was its last.
func (f *fetcher) release(p *Partition) {
	if f == nil {
		return
	}
	f.order(p, unfollow)
	f.partitions--
	if f.partitions == 0 {
		f.stop()
		delete(f.m.fetchers, f.link)
	}
}

func (m *Manager) startFetcher(to link) *fetcher {
	f := &fetcher{m: m, link: to, poked: make(chan struct{}, 1), orders: map[*Partition]int32{}}
	f.silence.m, f.silence.link = m, to
	f.ctx, f.stop = context.WithCancel(m.ctx)
	m.fetchers[to] = f
	m.background.Go(f.run)
	return f
}

func (f *fetcher) order(p *Partition, epoch int32) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.orders[p] = epoch
	if f.parked != nil && epoch != unfollow {
		f.m.Wheel.AfterFunc(0, f.parked.Nudge) // the socket may block, and the caller must not
		f.parked = nil
	}
	f.Expire()
}

// Expire ends a pause.
func (f *fetcher) Expire() {
	select {
	case f.poked <- struct{}{}:
	default:
	}
}

// pause waits for d, or for new orders.
func (f *fetcher) pause(d time.Duration) {
	f.m.Wheel.Start(&f.timer, d, f)
	defer f.timer.Stop()
	select {
	case <-f.poked:
	case <-f.ctx.Done():
	}
}

func (f *fetcher) run() {
	defer f.silence.outlast()
	plan := newFetchPlan(f)
	for backoff := time.Duration(0); f.ctx.Err() == nil; {
		f.silence.await()
		conn, err := f.m.Peers.Dial(f.ctx, f.leader, f.silence.progress)
		if err == nil {
			var worked bool
			if worked, err = f.fetchOn(conn, plan); worked {
				backoff = 0
			}
		}
		// A leader that stops or dies is soon replaced, which is not worth a warning.
		if backoff = nextBackoff(backoff); backoff == maxBackoff && f.ctx.Err() == nil {
			f.m.complain("cannot fetch from a leader", "leader", f.leader, "cause", err)
		}
		f.pause(backoff)
	}
}

// fetchOn fetches until conn fails, and reports whether it ever got an answer.
func (f *fetcher) fetchOn(conn *peer.Conn, plan *fetchPlan) (worked bool, err error) {
	defer conn.Close()
	defer context.AfterFunc(f.ctx, conn.Close)()
	deadline := f.m.Wheel.AfterFunc(answerTimeout, conn.Close)
	defer deadline.Stop()
	for plan.restart(); f.ctx.Err() == nil; {
		f.mu.Lock()
		for p, epoch := range f.orders {
			plan.follow(p, epoch)
		}
		clear(f.orders)
		f.mu.Unlock()

		req, wait := plan.request()
		if req == nil {
			deadline.Stop()
			f.silence.rest()
			f.pause(wait)
			continue
		}
		deadline.Reset(wait + answerTimeout)
		f.silence.await()
		resp, err := f.exchange(conn, req)
		if err == nil {
			f.silence.answered()
			err = plan.apply(resp)
		}
		if err != nil {
			return worked, err
		}
		worked = true
	}
	return worked, nil
}

func (f *fetcher) exchange(conn *peer.Conn, req *kmsg.FetchRequest) (*kmsg.FetchResponse, error) {
	if err := conn.Send(req); err != nil {
		return nil, err
	}
	f.mu.Lock()
	outdated := len(f.orders) > 0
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
