// Package wire owns the Kafka ports: connections, framing, limits on memory and
// time, TLS, the steps of a login, and the order of replies. It knows no request
// type; a Handler does. It may import wheel and purgatory.
//
// To follow a request, start at conn.serveNext: the reader reads it, the Handler
// serves it, and the replier sends its reply.
package wire

import (
	"container/list"
	"context"
	"errors"
	"log/slog"
	"maps"
	"net"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/pawlmq/pawl/wheel"
)

// A Handler serves requests.
type Handler interface {
	// Admit says how to treat a request of this kind before any more of it is
	// read. An error closes the connection.
	Admit(key, version int16) (Rules, error)
	// Serve runs on the connection's goroutine, one request at a time. It must
	// make sure that Answer is called, then or later, or return an error, which
	// closes the connection once the earlier replies are out.
	Serve(*Request) error
}

// Rules describe one version of one request type.
type Rules struct {
	Name     string
	MaxBytes int
	// RequestTags and ReplyTags say which headers end in tagged fields.
	RequestTags, ReplyTags bool
	// Pipelined requests start while earlier pipelined requests are still parked. Any other
	// request starts only when all before it are answered, and so sees their effects.
	Pipelined bool
	// LongPoll requests are forced to an early answer when the server stops.
	LongPoll bool
	// BeforeLogin requests are the only ones that a client may send before it has logged in.
	BeforeLogin bool
}

// Config holds a Server's parts and limits.
type Config struct {
	Handler Handler
	Wheel   *wheel.Wheel
	Logger  *slog.Logger

	MaxRequestBytes int
	MaxConnections  int
	Admission       Admission
	// MemoryBytes bounds the requests in progress; it bounds unsent replies too.
	MemoryBytes int
	// MaxIdle is how long a connection may go without a whole request or reply
	// while none of its requests is parked; zero or less means for ever.
	MaxIdle time.Duration
	// Observe, if not nil, is called for each request once its reply is encoded.
	Observe func(key int16, took time.Duration, requestBytes, replyBytes int)
}

// drainTimeout is how long Close waits for clients to take their last replies.
const drainTimeout = 3 * time.Second

// A Server serves connections.
type Server struct {
	cfg     Config
	started time.Time
	ctx     context.Context
	cancel  context.CancelFunc
	// Each use has a budget of its own, so that huge frames cannot crowd out
	// ordinary ones and nobody waits for a budget that it already holds.
	frames, hugeFrames, decoded, reservedReplies, replies *budget

	clientLog clientLog
	running   sync.WaitGroup

	mu        sync.Mutex
	closed    bool
	listeners []net.Listener
	conns     map[*conn]netip.Addr
	// byAddress counts the connections of each address that has any.
	byAddress map[netip.Addr]int
	// These lists of *conn, oldest first, say which connections are evicted to make room.
	// A silent connection has neither authenticated nor, once admitted, sent a request.
	// An unauthenticated connection has yet to pass its listener's TLS or SASL.
	silent, unauthenticated list.List
}

// NewServer returns a Server with no connections.
func NewServer(cfg Config) *Server {
	s := &Server{
		cfg:             cfg,
		started:         time.Now(),
		frames:          newBudget(cfg.Wheel, cfg.MemoryBytes/4),
		hugeFrames:      newBudget(cfg.Wheel, cfg.MemoryBytes/2),
		decoded:         newBudget(cfg.Wheel, cfg.MemoryBytes/4),
		replies:         newBudget(cfg.Wheel, cfg.MemoryBytes),
		reservedReplies: newBudget(cfg.Wheel, cfg.MemoryBytes/2),
		clientLog:       clientLog{logger: cfg.Logger},
		conns:           map[*conn]netip.Addr{},
		byAddress:       map[netip.Addr]int{},
	}
	s.ctx, s.cancel = context.WithCancel(context.Background())
	return s
}

// age is a clock that is cheaper to read than the time of day.
func (s *Server) age() time.Duration { return time.Since(s.started) }

// Listen starts to accept connections from port, which Close closes.
func (s *Server) Listen(port net.Listener, l *Listener) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.listeners = append(s.listeners, port)
	s.running.Go(func() { s.accept(port, l) })
}

func (s *Server) accept(port net.Listener, l *Listener) {
	for {
		socket, err := port.Accept()
		if errors.Is(err, net.ErrClosed) {
			return
		}
		if err == nil {
			if delay := s.cfg.Admission.Delay; delay != nil && !l.Unpaced {
				pause(s.cfg.Wheel, delay(), nil)
			}
			if err := s.ServeConn(socket, l); err != nil && !errors.Is(err, net.ErrClosed) {
				s.clientLog.log("refused a connection", socket.RemoteAddr(), err)
			}
			continue
		}
		// The process is most likely out of file descriptors, which is temporary.
		s.clientLog.log("cannot accept a connection", port.Addr(), err)
		pause(s.cfg.Wheel, 50*time.Millisecond, nil)
	}
}

// pause waits for d, or until cancel is closed.
func pause(w *wheel.Wheel, d time.Duration, cancel <-chan struct{}) {
	if d <= 0 {
		return
	}
	passed := make(chan struct{})
	defer w.AfterFunc(d, func() { close(passed) }).Stop()
	select {
	case <-passed:
	case <-cancel:
	}
}

var errFull = errors.New("the limit on connections is reached (max.connections, or the open-file limit)")

// ServeConn starts to serve socket, or closes it and says why not.
func (s *Server) ServeConn(socket net.Conn, l *Listener) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.closed {
		return errors.Join(net.ErrClosed, socket.Close())
	}
	address := addressOf(socket)
	if err := s.cfg.Admission.check(address, s.byAddress[address]); err != nil {
		return errors.Join(err, socket.Close())
	}
	if s.unauthenticated.Len() >= maxUnauthenticated {
		s.evict(s.unauthenticated.Front())
	}
	if len(s.conns) >= s.cfg.MaxConnections {
		if s.silent.Len() == 0 {
			return errors.Join(errFull, socket.Close())
		}
		s.evict(s.silent.Front())
	}
	c := newConn(s, socket, l)
	if !l.isOpen() {
		c.unauthenticated = s.unauthenticated.PushBack(c)
	}
	s.conns[c] = address
	s.byAddress[address]++
	c.silent = s.silent.PushBack(c)
	c.stack.enabled = len(s.conns) > manyConnections
	s.running.Go(c.run)
	return nil
}

func (s *Server) remove(c *conn) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.forget(c)
}

func (s *Server) evict(place *list.Element) {
	evicted, cause := place.Value.(*conn), "it sent no request"
	if evicted.unauthenticated != nil {
		cause = "it had not logged in"
	}
	s.forget(evicted)
	evicted.socket.abort(errors.New(cause + ", and another client needed its place"))
}

func (s *Server) forget(c *conn) {
	address, open := s.conns[c]
	if !open {
		return // it was evicted
	}
	delete(s.conns, c)
	s.byAddress[address]--
	if s.byAddress[address] == 0 {
		delete(s.byAddress, address)
	}
	s.silent.Remove(c.silent)
	if c.unauthenticated != nil {
		s.unauthenticated.Remove(c.unauthenticated)
	}
}

// noteAdmitted records that c has passed TLS and SASL. A client that has proved who it is
// is never evicted, even if it sends nothing.
func (s *Server) noteAdmitted(c *conn, authenticated bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.unauthenticated.Remove(c.unauthenticated)
	c.unauthenticated = nil
	if authenticated {
		s.silent.Remove(c.silent)
	}
}

func (s *Server) noteFirstRequest(c *conn) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.silent.Remove(c.silent)
}

// Close stops reading requests, answers those that were read, and closes every
// connection. It returns when all of the Server's goroutines have ended.
func (s *Server) Close() {
	s.mu.Lock()
	s.closed = true
	listeners, conns := s.listeners, slices.Collect(maps.Keys(s.conns))
	s.mu.Unlock()

	for _, l := range listeners {
		_ = l.Close() // it is of no further use either way
	}
	deadline := s.cfg.Wheel.AfterFunc(drainTimeout, func() {
		for _, c := range conns {
			c.socket.abort(nil)
		}
		s.cancel()
	})
	for _, c := range conns {
		c.replier.gate.stop()
	}
	s.running.Wait()
	deadline.Stop()
	s.cancel()
}
