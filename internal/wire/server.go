// Package wire owns the Kafka port: connections, framing, limits on memory and
// time, and the order of replies. It knows no request type; a Handler does. It
// may import wheel and purgatory.
package wire

import (
	"container/list"
	"context"
	"errors"
	"log/slog"
	"maps"
	"net"
	"slices"
	"sync"
	"time"

	"github.com/pawlmq/pawl/wheel"
)

// A Handler gives meaning to requests.
type Handler interface {
	// Admit says how to treat a request of this kind before any more of it is
	// read. An error closes the connection.
	Admit(key, version int16) (Rules, error)
	// Serve runs on the connection's goroutine, one request at a time. It must
	// see to it that Answer is called, then or later, or return an error, which
	// closes the connection once the earlier replies are out.
	Serve(*Request) error
}

// Rules describe one version of one request type.
type Rules struct {
	Name     string
	MaxBytes int
	// RequestTags and ReplyTags say which headers end in tagged fields.
	RequestTags, ReplyTags bool
	// Pipelined requests start while earlier ones like them still wait. Any
	// other starts only when all before it are answered, and so sees their effects.
	Pipelined bool
	// LongPoll requests are forced to an early answer when the server stops.
	LongPoll bool
}

// Config holds a Server's parts and limits.
type Config struct {
	Handler Handler
	Wheel   *wheel.Wheel
	Logger  *slog.Logger

	MaxRequestBytes int
	MaxConnections  int
	// MemoryBytes bounds the requests in progress; it bounds unsent replies too.
	MemoryBytes int
	// MaxIdle is how long a connection may go without a whole request or reply
	// while none of its requests is parked; zero or less means for ever.
	MaxIdle time.Duration
	// Observe, if not nil, learns of each request once its reply is encoded.
	Observe func(key int16, took time.Duration, requestBytes, replyBytes int)
}

// Anonymous is the user of a connection that has not authenticated.
const Anonymous = "ANONYMOUS"

// drainTimeout is how long Close waits for clients to take their last replies.
const drainTimeout = 3 * time.Second

// A Server serves connections.
type Server struct {
	cfg    Config
	ctx    context.Context
	cancel context.CancelFunc
	// Each use has a budget of its own, so that huge frames cannot crowd out
	// ordinary ones and nobody waits for a budget that it already holds.
	frames, hugeFrames, decoded, replies *budget

	complaints complaints
	running    sync.WaitGroup

	mu        sync.Mutex
	closed    bool
	listeners []net.Listener
	conns     map[*conn]struct{}
	silent    list.List // of *conn that have sent no request yet, oldest first
}

// NewServer returns a Server with no connections.
func NewServer(cfg Config) *Server {
	s := &Server{
		cfg:        cfg,
		frames:     newBudget(cfg.Wheel, cfg.MemoryBytes/4),
		hugeFrames: newBudget(cfg.Wheel, cfg.MemoryBytes/2),
		decoded:    newBudget(cfg.Wheel, cfg.MemoryBytes/4),
		replies:    newBudget(cfg.Wheel, cfg.MemoryBytes),
		complaints: complaints{logger: cfg.Logger},
		conns:      map[*conn]struct{}{},
	}
	s.ctx, s.cancel = context.WithCancel(context.Background())
	return s
}

// Listen starts to accept connections from l, which Close closes.
func (s *Server) Listen(l net.Listener) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.listeners = append(s.listeners, l)
	s.running.Go(func() { s.accept(l) })
}

func (s *Server) accept(l net.Listener) {
	for {
		socket, err := l.Accept()
		if errors.Is(err, net.ErrClosed) {
			return
		}
		if err == nil {
			err = s.ServeConn(socket)
			if errors.Is(err, errFull) {
				s.complaints.log("refused a connection", socket.RemoteAddr(), err)
			}
			continue
		}
		// Most likely out of descriptors, which passes.
		s.complaints.log("cannot accept a connection", l.Addr(), err)
		paused := make(chan struct{})
		s.cfg.Wheel.AfterFunc(50*time.Millisecond, func() { close(paused) })
		<-paused
	}
}

var errFull = errors.New("the limit on connections is reached (max.connections, or the open-file limit)")

// ServeConn starts to serve socket, or closes it and says why not.
func (s *Server) ServeConn(socket net.Conn) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.closed {
		return errors.Join(net.ErrClosed, socket.Close())
	}
	if len(s.conns) >= s.cfg.MaxConnections {
		oldest := s.silent.Front()
		if oldest == nil {
			return errors.Join(errFull, socket.Close())
		}
		loser := oldest.Value.(*conn)
		s.forget(loser)
		loser.abort(errors.New("it sent no request, and another client needed its place"))
	}
	c := newConn(s, socket)
	s.conns[c] = struct{}{}
	c.silence = s.silent.PushBack(c)
	s.running.Go(func() {
		c.run()
		s.mu.Lock()
		defer s.mu.Unlock()
		s.forget(c)
	})
	return nil
}

func (s *Server) forget(c *conn) {
	delete(s.conns, c)
	s.silent.Remove(c.silence)
}

func (s *Server) heardFrom(c *conn) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.silent.Remove(c.silence)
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
			c.abort(nil)
		}
		s.cancel()
	})
	for _, c := range conns {
		c.stop()
	}
	s.running.Wait()
	deadline.Stop()
	s.cancel()
}
