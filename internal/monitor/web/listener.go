package web

import (
	"net"
	"net/http"
	"sync"
	"time"
)

// grace is how long a connection keeps its place whatever it does. It is time
// enough to read a request that was sent along with the connection.
const grace = 50 * time.Millisecond

// A boundedListener keeps at most MaxConnections open. At that limit a new
// connection takes the place of an old one, since a probe that has to queue behind
// silent or slow clients gets a healthy node killed.
type boundedListener struct {
	net.Listener
	changed chan struct{} // has a token if any place has changed

	mu     sync.Mutex
	places map[net.Conn]*connState
}

// A connState is what is known of an open connection.
type connState struct {
	since   time.Time // when it was accepted, or last began or ended a request
	serving bool
}

func newBoundedListener(l net.Listener) *boundedListener {
	return &boundedListener{Listener: l, changed: make(chan struct{}, 1), places: map[net.Conn]*connState{}}
}

// Accept returns once the next connection has a place.
func (l *boundedListener) Accept() (net.Conn, error) {
	conn, err := l.Listener.Accept()
	if err != nil {
		return nil, err
	}
	for !l.admit(conn) {
		select {
		case <-l.changed:
		case <-time.After(grace / 5):
		}
	}
	return conn, nil
}

// admit gives conn a place, unless the connection that must give way is still within
// its grace. That is the one that has waited longest for a request or, if all are
// being served, the slowest.
func (l *boundedListener) admit(conn net.Conn) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	if len(l.places) >= MaxConnections {
		var loser net.Conn
		for other, p := range l.places {
			if loser == nil || p.yieldsBefore(l.places[loser]) {
				loser = other
			}
		}
		if time.Since(l.places[loser].since) < grace {
			return false
		}
		delete(l.places, loser)
		_ = loser.Close() // it is dropped either way
	}
	l.places[conn] = &connState{since: time.Now()}
	return true
}

func (p *connState) yieldsBefore(other *connState) bool {
	if p.serving != other.serving {
		return other.serving
	}
	return p.since.Before(other.since)
}

// note follows the state of a connection that Accept returned.
func (l *boundedListener) note(conn net.Conn, state http.ConnState) {
	l.mu.Lock()
	defer l.mu.Unlock()
	p := l.places[conn]
	switch {
	case p == nil: // it has lost its place
	case state == http.StateClosed:
		delete(l.places, conn)
	default:
		p.since, p.serving = time.Now(), state == http.StateActive
	}
	select {
	case l.changed <- struct{}{}:
	default:
	}
}

// count returns how many connections are open.
func (l *boundedListener) count() int {
	l.mu.Lock()
	defer l.mu.Unlock()
	return len(l.places)
}
