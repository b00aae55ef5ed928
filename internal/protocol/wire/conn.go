package wire

import (
	"bufio"
	"container/list"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"os"
	"runtime/debug"
	"slices"
	"sync"
	"time"

	"github.com/pawlmq/pawl/wheel"
)

const (
	// readAheadBytes is all the buffer that an idle connection holds. It takes a
	// small request in one read; a larger one is read straight into its frame.
	readAheadBytes = 1 << 10
	// maxPipelined is how many requests of one connection may await their replies.
	maxPipelined = 256
	// maxUnlentBytes is what those may hold together without a loan before the
	// next one waits.
	maxUnlentBytes = 10 * freeBytes
)

// longAgo, as a deadline, interrupts a read.
var longAgo = time.Unix(1, 0)

// A conn is one client connection. One goroutine at a time reads and serves its
// requests; a reply that is ready later is sent by a goroutine made for it.
type conn struct {
	server   *Server
	listener *Listener
	// socket is raw itself, or TLS on top of it.
	socket, raw net.Conn
	silence     *list.Element // its place in server.silent
	strangeness *list.Element // and in server.strangers
	aborted     chan struct{}
	wake        chan struct{}

	idleTimer, muteTimer, loginTimer wheel.Timer

	// Only the reading goroutine uses these.
	in       *bufio.Reader
	clientID string
	admitted bool // it has passed all that its listener asks
	identity Identity
	login    login
	frugal   bool // it is one of many; see rest
	polling  bool // its last request is a long poll that is still parked

	mu       sync.Mutex
	pending  []*Request // started and not yet encoded, in order
	serving  *Request
	flushing bool
	hungUp   bool // though requests that it sent before may still be unread
	muted    bool
	watching bool // the reader waits in a read, not on wake
	stopping bool // no more requests are started
	closed   bool // no more replies are sent

	unlentBytes int  // of pending
	sending     bool // a reply is being written
	// When the last whole request came, and the last reply began, by Server.age.
	heardAt, sendBegan time.Duration
}

func newConn(s *Server, raw net.Conn, l *Listener) *conn {
	socket := raw
	if l.TLS != nil {
		socket = tls.Server(&rationedConn{raw, maxHandshakeBytes}, l.TLS)
	}
	return &conn{
		server:   s,
		listener: l,
		socket:   socket,
		raw:      raw,
		identity: Identity{User: anonymous},
		in:       bufio.NewReaderSize(socket, readAheadBytes),
		aborted:  make(chan struct{}),
		wake:     make(chan struct{}, 1),
	}
}

func (c *conn) run() {
	if idle := c.server.cfg.MaxIdle; idle > 0 {
		c.server.cfg.Wheel.Start(&c.idleTimer, idle, c)
	}
	err := c.greet()
	for err == nil && !c.admitted {
		err = c.nextOfStranger()
	}
	if err == nil {
		err = c.next()
		c.server.heardFrom(c)
	}
	c.carryOn(err)
}

// carryOn serves requests until the connection ends, or rests.
func (c *conn) carryOn(err error) {
	for err == nil {
		if c.frugal && c.polling && c.in.Buffered() == 0 {
			c.server.running.Go(c.rest)
			return
		}
		err = c.next()
	}
	c.finish(err)
	c.server.remove(c)
}

// finish ends the connection, after the replies that are owed unless it is broken.
func (c *conn) finish(err error) {
	_, faulty := errors.AsType[protocolError](err)
	if faulty {
		c.server.complaints.log("closed a connection", c.socket.RemoteAddr(), err)
	}
	c.mu.Lock()
	orderly := faulty || c.stopping
	c.mu.Unlock()
	if orderly {
		c.eachPending(func(r *Request) {
			if r.rules.LongPoll {
				r.ticket.Force()
			}
		})
		c.await(func() bool { return c.closed || len(c.pending) == 0 && !c.flushing })
		if encrypted, ok := c.socket.(*tls.Conn); ok {
			_ = encrypted.CloseWrite() // a courtesy, without which OpenSSL reports an error
		}
	}

	c.abort(nil)
	c.await(func() bool { return !c.flushing })
	c.eachPending(func(r *Request) {
		r.ticket.Cancel()
		r.repay()
	})
	c.idleTimer.Stop()
	c.muteTimer.Stop()
	c.loginTimer.Stop()
}

// next reads and starts one request.
func (c *conn) next() error {
	size, rules, err := c.readPrefix()
	if err != nil {
		return err
	}
	if err := c.awaitTurn(rules); err != nil {
		return err
	}
	r, err := c.serve(size, rules)
	if r == nil {
		return err
	}

	c.mu.Lock()
	c.serving, r.Body = nil, nil
	if err != nil {
		r.answered, r.encode = true, nil
	}
	c.polling = rules.LongPoll && !r.answered
	r.loan.awaitPeer()
	r.unlentBytes = len(r.ClientID)
	if r.loan == nil {
		r.unlentBytes += r.reservedBytes
	}
	c.unlentBytes += r.unlentBytes
	ticket, hungUp, flush := r.ticket, c.hungUp, c.claimFlush()
	c.mu.Unlock()
	if hungUp {
		ticket.Cancel()
	}
	if flush {
		c.flush()
	}
	if err != nil {
		return protocolError{fmt.Errorf("%s v%d from client %.100q: %w", rules.Name, r.Version, r.ClientID, err)}
	}
	return nil
}

// serve returns a nil Request if the Handler was not reached.
func (c *conn) serve(size int, rules Rules) (r *Request, err error) {
	var f frame
	defer f.release()
	if err := c.readFrame(&f, size); err != nil {
		return nil, err
	}
	if r, err = c.parseHeader(f.bytes, rules); err != nil {
		return nil, err
	}
	r.Identity, r.Listener, r.began = c.identity, c.listener.Name, c.server.age()
	c.mu.Lock()
	c.pending, c.serving, c.heardAt = append(c.pending, r), r, r.began
	c.mu.Unlock()

	defer recoverAsError(&err)
	return r, c.server.cfg.Handler.Serve(r)
}

// recoverAsError confines a bug to the connection that met it.
func recoverAsError(err *error) {
	if cause := recover(); cause != nil {
		*err = protocolError{fmt.Errorf("internal error, please report it: %v\n%s", cause, debug.Stack())}
	}
}

// awaitTurn waits until a request may start, and notices meanwhile if the client
// hangs up on the requests before it.
func (c *conn) awaitTurn(rules Rules) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	for watchable := true; ; {
		switch {
		case c.stopping || c.closed:
			return net.ErrClosed
		case !c.muted && c.hasRoom(rules):
			return nil
		case len(c.pending) > 0 && c.pending[0].yields:
			first := c.pending[0]
			first.yields = false
			c.mu.Unlock()
			first.ticket.Force()
			c.mu.Lock()
			continue
		case c.hungUp || !watchable:
			c.mu.Unlock()
			<-c.wake
			c.mu.Lock()
			continue
		}
		c.watching = true
		c.mu.Unlock()
		err := c.watch()
		watchable = !errors.Is(err, errors.ErrUnsupported)
		hungUp := watchable && !errors.Is(err, os.ErrDeadlineExceeded)
		if hungUp {
			c.eachPending(func(r *Request) { r.ticket.Cancel() })
		}
		c.mu.Lock()
		c.watching, c.hungUp = false, hungUp
		_ = c.socket.SetReadDeadline(time.Time{}) // a broken socket fails the next read
	}
}

// hasRoom reports whether the requests in progress let another start. c.mu is held.
func (c *conn) hasRoom(rules Rules) bool {
	waiting := len(c.pending)
	if !rules.Pipelined {
		// Its answer could be large, so a connection has only one such at a time.
		return waiting == 0 && !c.flushing
	}
	return waiting == 0 || waiting < maxPipelined && c.unlentBytes < maxUnlentBytes && c.pending[0].rules.Pipelined
}

// watch blocks until the client hangs up or the read deadline passes.
func (c *conn) watch() error {
	for c.in.Buffered() < c.in.Size() {
		if _, err := c.in.Peek(c.in.Buffered() + 1); err != nil {
			return err
		}
	}
	return awaitHangup(c.raw)
}

// wakeReader has the reader look again at what it waits for. c.mu is held.
func (c *conn) wakeReader() {
	if c.watching {
		_ = c.socket.SetReadDeadline(longAgo) // a broken socket ends the read too
	}
	select {
	case c.wake <- struct{}{}:
	default:
	}
}

// await has the reader wait for a condition on the fields that c.mu guards.
func (c *conn) await(condition func() bool) {
	for {
		c.mu.Lock()
		met := condition()
		c.mu.Unlock()
		if met {
			return
		}
		<-c.wake
	}
}

// eachPending has the reader, which alone writes tickets, call f with no lock held.
func (c *conn) eachPending(f func(*Request)) {
	c.mu.Lock()
	pending := slices.Clone(c.pending)
	c.mu.Unlock()
	for _, r := range pending {
		f(r)
	}
}

// stop ends the connection once the requests that it has started are answered.
func (c *conn) stop() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.stopping, c.watching = true, true
	c.wakeReader()
}

// abort ends the connection now, and logs the cause if there is one.
func (c *conn) abort(cause error) {
	c.mu.Lock()
	first := !c.closed
	c.closed = true
	c.wakeReader()
	c.mu.Unlock()
	if !first {
		return
	}
	if cause != nil {
		c.server.complaints.log("closed a connection", c.socket.RemoteAddr(), cause)
	}
	close(c.aborted)
	_ = c.raw.Close() // TLS's own Close could wait for the client
}

func (c *conn) recall() {
	c.abort(errors.New("it was too slow, and other clients needed the memory that it held (queued.max.request.bytes)"))
}

// Expire closes an idle connection, unless it is the client that waits for us.
// Traffic does not touch the timer, which finds out here how much longer it has to run.
func (c *conn) Expire() {
	c.mu.Lock()
	left := c.server.cfg.MaxIdle
	if ourTurn := !c.sending && (len(c.pending) > 0 || c.muted && !c.hungUp); !ourTurn {
		left -= c.server.age() - max(c.heardAt, c.sendBegan)
	}
	keep := !c.closed && left > 0
	if keep {
		c.server.cfg.Wheel.Start(&c.idleTimer, left, c)
	}
	c.mu.Unlock()
	if !keep {
		c.abort(nil)
	}
}
