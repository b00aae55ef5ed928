// Package web serves a node's HTTP port. It imports nothing of Pawl's.
package web

import (
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/net/netutil"
)

// MaxConnections is how many clients are served at once; more wait their turn.
const MaxConnections = 32

// A Server answers HTTP requests about one node.
type Server struct {
	http    http.Server
	ready   atomic.Bool
	running sync.WaitGroup
}

// Start serves on l, which Close closes. The node is not ready until SetReady.
func Start(l net.Listener, logger *slog.Logger) *Server {
	s := new(Server)
	routes := http.NewServeMux()
	routes.HandleFunc("GET /readyz", s.serveReady)
	s.http = http.Server{
		Handler:        routes,
		ReadTimeout:    5 * time.Second,
		WriteTimeout:   30 * time.Second,
		MaxHeaderBytes: 64 << 10,
		ErrorLog:       slog.NewLogLogger(logger.Handler(), slog.LevelWarn),
	}
	s.running.Go(func() {
		if err := s.http.Serve(netutil.LimitListener(l, MaxConnections)); !errors.Is(err, http.ErrServerClosed) {
			logger.Error("the HTTP port stopped", "cause", err)
		}
	})
	return s
}

// SetReady says whether the node answers Kafka requests.
func (s *Server) SetReady(ready bool) { s.ready.Store(ready) }

func (s *Server) serveReady(w http.ResponseWriter, _ *http.Request) {
	if !s.ready.Load() {
		http.Error(w, "not ready", http.StatusServiceUnavailable)
		return
	}
	fmt.Fprintln(w, "ready")
}

// Close closes the port and its connections.
func (s *Server) Close() error {
	defer s.running.Wait()
	return s.http.Close()
}
