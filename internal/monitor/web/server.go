// Package web serves a node's HTTP port: the probes, the metrics, the live page
// and the JSON that it reads. Nothing here changes the node. It may import status,
// parked and worker.
package web

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"log"
	"log/slog"
	"net"
	"net/http"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/pawlmq/pawl/internal/monitor/status"
)

const (
	// MaxConnections is how many connections are open at once.
	MaxConnections = 128
	// maxAnswers is how many answers, other than to probes, are under way at once.
	maxAnswers = 32
)

// Config describes the port.
type Config struct {
	Listener net.Listener
	TLS      *tls.Config // nil for plain HTTP
	// Admit, if not nil, judges every request but the probes, and answers those that
	// it refuses. It is called only while a node is shown.
	Admit     func(http.ResponseWriter, *http.Request) bool
	Metrics   http.Handler
	Profiling bool
	Logger    *slog.Logger
}

// A Server answers HTTP requests about one node.
type Server struct {
	cfg       Config
	http      http.Server
	node      atomic.Pointer[status.Reader] // nil while the node starts or stops
	running   sync.WaitGroup
	listener  *boundedListener
	answering chan struct{} // holds a token for each answer under way
}

// Start serves on the listener, which Close closes. The node is not ready until Show.
func Start(cfg Config) *Server {
	s := &Server{cfg: cfg, listener: newBoundedListener(cfg.Listener), answering: make(chan struct{}, maxAnswers)}
	handler, listener := s.routes(), net.Listener(s.listener)
	address, isTCP := cfg.Listener.Addr().(*net.TCPAddr)
	switch {
	case isTCP && !address.IP.IsLoopback() && cfg.Admit == nil:
		cfg.Logger.Warn("serving HTTP beyond loopback with no authentication: anyone who can "+
			"reach this port can see the names of topics, groups and clients", "address", address.String())
	case isTCP && address.IP.IsLoopback() && cfg.TLS == nil: // a certificate does the same job
		handler = onlyLocalNames(handler)
	}
	if cfg.TLS != nil {
		listener = tls.NewListener(listener, cfg.TLS)
	}
	s.http = http.Server{
		Handler:        withSafeHeaders(s.limitKeepAlives(handler)),
		ReadTimeout:    5 * time.Second,
		WriteTimeout:   writeTimeout,
		MaxHeaderBytes: 64 << 10,
		ErrorLog:       log.New(errorLog{cfg.Logger}, "", 0),
		ConnState:      s.track,
	}
	s.running.Go(func() {
		if err := s.http.Serve(listener); !errors.Is(err, http.ErrServerClosed) {
			cfg.Logger.Error("the HTTP port stopped", "cause", err)
		}
	})
	return s
}

const writeTimeout = 30 * time.Second

func (s *Server) routes() http.Handler {
	routes := http.NewServeMux()
	routes.HandleFunc("GET /healthz", func(w http.ResponseWriter, _ *http.Request) { fmt.Fprintln(w, "ok") })
	routes.HandleFunc("GET /readyz", s.serveReady)

	private := func(path string, h http.HandlerFunc) { routes.Handle("GET "+path, s.authenticated(s.limitAnswers(h))) }
	private("/metrics", s.cfg.Metrics.ServeHTTP)
	private("/{$}", serveAsset)
	private("/static/{name}", serveAsset)
	for path, answer := range questions {
		private(path, s.serveJSON(answer))
	}
	if s.cfg.Profiling {
		private("/debug/pprof/{name...}", serveProfile)
	}
	return routes
}

// Show has the pages answer for a running node, or with nil for none.
func (s *Server) Show(node *status.Reader) { s.node.Store(node) }

func (s *Server) serveReady(w http.ResponseWriter, _ *http.Request) {
	if node := s.node.Load(); node == nil || !node.Serving() {
		http.Error(w, "not ready", http.StatusServiceUnavailable)
		return
	}
	fmt.Fprintln(w, "ready")
}

// limitAnswers bounds the memory that answers take, by having further requests wait.
func (s *Server) limitAnswers(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		select {
		case s.answering <- struct{}{}:
			defer func() { <-s.answering }()
			next.ServeHTTP(w, r)
		case <-r.Context().Done():
		}
	})
}

// limitKeepAlives keeps at most half of the connections alive, so that clients that poll do
// not fill the port and have each other's connections closed.
func (s *Server) limitKeepAlives(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if s.listener.count() > MaxConnections/2 {
			w.Header().Set("Connection", "close")
		}
		next.ServeHTTP(w, r)
	})
}

// track lets Close wait for the handlers, which http.Server.Close does not.
func (s *Server) track(conn net.Conn, state http.ConnState) {
	if encrypted, ok := conn.(*tls.Conn); ok {
		conn = encrypted.NetConn()
	}
	s.listener.note(conn, state)
	switch state {
	case http.StateNew:
		s.running.Add(1)
	case http.StateClosed:
		s.running.Done()
	}
}

// Close closes the port and its connections.
func (s *Server) Close() error {
	defer s.running.Wait()
	return s.http.Close()
}

// errorLog takes the messages of package http.
type errorLog struct{ logger *slog.Logger }

func (l errorLog) Write(line []byte) (int, error) {
	text, level := strings.TrimSpace(string(line)), slog.LevelWarn
	if strings.HasPrefix(text, "http: TLS handshake error") { // every check of the bare port causes one
		level = slog.LevelDebug
	}
	l.logger.Log(context.Background(), level, "the HTTP port reports a fault", "cause", text)
	return len(line), nil
}
