package wire

import (
	"fmt"
	"net"
	"slices"
	"sync"
	"time"

	"github.com/pawlmq/pawl/wheel"
)

const (
	// maxPipelined is how many requests of one connection may await their replies.
	maxPipelined = 256
	// maxUnreservedBytes is how much memory they may hold in all, outside reservations.
	maxUnreservedBytes = 10 * smallBytes
)

// A replier is the replying half of a connection. It holds the requests that have
// started, sends their replies in request order, and holds back the next request
// while there is no room for it.
//
// A reply that is ready when Serve returns is sent by the connection's goroutine.
// A later one is sent by a goroutine started for it. One of them flushes at a time.
type replier struct {
	server    *Server
	socket    *socket
	idleTimer wheel.Timer

	mu              sync.Mutex
	gate            gate
	pending         []*Request // started and not yet encoded, in order
	serving         *Request   // the request that is in Handler.Serve
	unreservedBytes int        // summed over pending
	flushing        bool       // a goroutine is encoding or writing replies
	writing         bool
	// When the last request arrived and the last write began, by Server.age.
	lastRequestAt, lastWriteAt time.Duration
}

func (p *replier) init(s *Server, socket *socket) {
	p.server, p.socket = s, socket
	p.gate.mu, p.gate.stream, p.gate.wake = &p.mu, socket.stream, make(chan struct{}, 1)
}

// awaitRoom waits until a request with these rules may start. If the client hangs up
// meanwhile, its parked requests are canceled.
func (p *replier) awaitRoom(rules Rules, in *reader) error {
	p.mu.Lock()
	defer p.mu.Unlock()
	canWatch := true
	for {
		switch {
		case p.gate.stopping || p.socket.closed.Load():
			return net.ErrClosed
		case !p.gate.muted && p.hasRoom(rules):
			return nil
		case len(p.pending) > 0 && p.pending[0].yields:
			first := p.pending[0]
			first.yields = false
			p.mu.Unlock()
			first.ticket.Force()
			p.mu.Lock()
		case p.gate.hungUp || !canWatch:
			p.gate.wait(p.socket.aborted)
		default:
			canWatch = p.gate.watch(in)
			if p.gate.hungUp {
				p.eachPending(func(r *Request) { r.ticket.Cancel() })
			}
		}
	}
}

// hasRoom reports whether the pending requests let another start. p.mu is held.
func (p *replier) hasRoom(rules Rules) bool {
	count := len(p.pending)
	if !rules.Pipelined {
		// Its reply could be large, so it starts only when all earlier replies are written.
		return count == 0 && !p.flushing
	}
	return count == 0 ||
		count < maxPipelined && p.unreservedBytes < maxUnreservedBytes && p.pending[0].rules.Pipelined
}

// eachPending releases p.mu while it calls f for each pending request. Only the connection's
// goroutine calls it, and f may read tickets since no other goroutine sets them.
func (p *replier) eachPending(f func(*Request)) {
	pending := slices.Clone(p.pending)
	p.mu.Unlock()
	defer p.mu.Lock()
	for _, r := range pending {
		f(r)
	}
}

// enqueue gives a request its place in the order of replies, just before it is served.
func (p *replier) enqueue(r *Request) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.pending, p.serving, p.lastRequestAt = append(p.pending, r), r, r.began
}

// served is called after Handler.Serve. It sends the replies that are ready, and reports whether
// r was left parked. A request that failed gets no reply.
func (p *replier) served(r *Request, failed bool) (parked bool) {
	p.mu.Lock()
	p.serving, r.Body = nil, nil
	if failed {
		r.answered, r.encode = true, nil
	}
	r.reservation.awaitPeer()
	r.unreservedBytes = len(r.ClientID)
	if r.reservation == nil {
		r.unreservedBytes += r.reservedBytes
	}
	p.unreservedBytes += r.unreservedBytes
	parked, ticket, hungUp, flush := !r.answered, r.ticket, p.gate.hungUp, p.claimFlush()
	p.mu.Unlock()
	if hungUp {
		ticket.Cancel()
	}
	if flush {
		p.flush()
	}
	return parked
}

func (p *replier) answer(r *Request, encode func(*Reply) error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	r.answered, r.encode = true, encode
	// If r is still in Serve, served will flush it.
	if p.serving != r && p.claimFlush() {
		go func() {
			growStack()
			p.flush()
		}()
	}
}

// claimFlush reports whether a reply is ready and no goroutine is flushing. If so,
// the caller must call flush. p.mu is held.
func (p *replier) claimFlush() bool {
	if p.flushing || !p.nextIsReady() {
		return false
	}
	p.flushing = true
	return true
}

func (p *replier) nextIsReady() bool {
	return !p.socket.closed.Load() && len(p.pending) > 0 && p.pending[0].answered && p.pending[0] != p.serving
}

// flush sends replies in request order for as long as the next one is ready.
func (p *replier) flush() {
	p.mu.Lock()
	defer p.mu.Unlock()
	for p.nextIsReady() {
		reply := replyPool.Get().(*Reply)
		var err error
		var reserved *reservation // only a request that is not pipelined has one
		// Replies that are ready together share one write.
		for err == nil && len(reply.Bytes) < smallBytes && p.nextIsReady() {
			r := p.pending[0]
			encode, decoded := r.encode, r.reservation
			p.mu.Unlock()
			err = p.encode(reply, r, encode)
			decoded.release()
			p.mu.Lock()
			reserved = r.replyReservation
			p.pending = slices.Delete(p.pending, 0, 1)
			p.unreservedBytes -= r.unreservedBytes
		}
		p.writing, p.lastWriteAt = true, p.server.age()
		p.mu.Unlock()
		if err == nil && len(reply.Bytes) > 0 {
			p.write(reply, reserved)
		}
		reply.release()
		reserved.release()
		p.mu.Lock()
		p.writing = false
		p.gate.signal()
	}
	p.flushing = false
	p.gate.signal()
}

// encode adds r's response, if it has one, to reply. A failure closes the connection.
func (p *replier) encode(reply *Reply, r *Request, encode func(*Reply) error) (err error) {
	replyBytes := 0
	if encode != nil {
		if err = reply.add(r, encode); err != nil {
			p.socket.abort(fmt.Errorf("answering %s v%d: %w", r.rules.Name, r.Version, err))
		}
		replyBytes = reply.Len()
	}
	if observe := p.server.cfg.Observe; observe != nil {
		observe(r.Key, p.server.age()-r.began, r.SizeBytes, replyBytes)
	}
	return err
}

// write sends reply. Its memory is counted in reserved, unless that is nil.
func (p *replier) write(reply *Reply, reserved *reservation) {
	if reserved != nil {
		reserved.resize(cap(reply.Bytes))
	} else if len(reply.Bytes) > smallBytes {
		reserved = p.server.replies.open(p.socket.abortAsTooSlow)
		reserved.take(cap(reply.Bytes))
		defer reserved.release()
	}
	if err := p.socket.send(reply, reserved); err != nil {
		// The frame is cut short, so the connection is of no more use.
		p.socket.abort(unlessPeerLeft(err))
	}
}

// drain ends the long polls early, and waits until every reply is sent or the socket is aborted.
func (p *replier) drain() {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.eachPending(func(r *Request) {
		if r.rules.LongPoll {
			r.ticket.Force()
		}
	})
	for !p.socket.closed.Load() && (len(p.pending) > 0 || p.flushing) {
		p.gate.wait(p.socket.aborted)
	}
}

// discard cancels the pending requests and frees their memory. The socket has been aborted.
func (p *replier) discard() {
	p.mu.Lock()
	for p.flushing {
		p.gate.wait(nil)
	}
	p.eachPending(func(r *Request) {
		r.ticket.Cancel()
		r.releaseAll()
	})
	p.mu.Unlock()
	p.idleTimer.Stop()
	p.gate.muteTimer.Stop()
}

func (p *replier) startIdleTimer() {
	if cfg := &p.server.cfg; cfg.MaxIdle > 0 {
		cfg.Wheel.Start(&p.idleTimer, cfg.MaxIdle, p)
	}
}

// Expire closes an idle connection. Traffic does not touch the idle timer, so Expire works
// out how much time is left. A client that is waiting for the server is not idle.
func (p *replier) Expire() {
	p.mu.Lock()
	left := p.server.cfg.MaxIdle
	clientWaits := !p.writing && (len(p.pending) > 0 || p.gate.muted && !p.gate.hungUp)
	if !clientWaits {
		left -= p.server.age() - max(p.lastRequestAt, p.lastWriteAt)
	}
	keep := !p.socket.closed.Load() && left > 0
	if keep {
		p.server.cfg.Wheel.Start(&p.idleTimer, left, p)
	}
	p.mu.Unlock()
	if !keep {
		p.socket.abort(nil)
	}
}
