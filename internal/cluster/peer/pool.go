package peer

import (
	"context"
	"errors"
	"fmt"
	"net"
	"sync"
	"time"

	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/pawlmq/pawl/internal/cluster/meta"
)

const (
	dialTimeout = 3 * time.Second
	// requestTimeout bounds a request whose caller sets no earlier deadline.
	requestTimeout = 10 * time.Second
	// maxIdleConns is the limit for each node. It exceeds the number of transactions that usually end at once,
	// since each request beyond it costs a new connection, with its handshakes and a port in TIME_WAIT.
	maxIdleConns = 256
	// maxIdleTime is well below the time after which a node closes a silent client.
	maxIdleTime = time.Minute
)

// A DialFunc opens a socket to a node's host:port.
type DialFunc func(ctx context.Context, address string) (net.Conn, error)

// A LoginFunc does what TLS and SASL require on a new socket, and closes it if that fails.
type LoginFunc func(ctx context.Context, socket net.Conn, address string) (net.Conn, error)

var errGone = errors.New("it has left the cluster")

// A Pool holds one node's connections to the others. It is safe for concurrent
// use, and has no goroutine.
type Pool struct {
	cluster *meta.Cluster
	dial    DialFunc
	login   LoginFunc

	mu     sync.Mutex
	links  map[int32]*link
	closed bool
}

// A link holds the connections to one node during one of its broker epochs.
type link struct {
	epoch int64
	ctx   context.Context
	end   context.CancelCauseFunc
	idle  []idleConn // the longest idle first
}

type idleConn struct {
	*Conn
	since time.Time
}

// NewPool returns a Pool that follows the cluster's nodes.
func NewPool(cluster *meta.Cluster, dial DialFunc, login LoginFunc) *Pool {
	p := &Pool{cluster: cluster, dial: dial, login: login, links: map[int32]*link{}}
	cluster.Listen(func(delta meta.Delta) {
		if delta.Nodes {
			p.prune()
		}
	})
	return p
}

// prune fails the requests to nodes whose Registration has ended, since a frozen node would never answer them.
func (p *Pool) prune() {
	p.mu.Lock()
	defer p.mu.Unlock()
	for id, l := range p.links {
		if p.closed || p.cluster.Registration(id).Epoch != l.epoch {
			l.end(errGone)
			for _, conn := range l.idle {
				conn.Close()
			}
			delete(p.links, id)
		}
	}
}

// Close fails the requests under way, and all later ones.
func (p *Pool) Close() {
	p.mu.Lock()
	p.closed = true
	p.mu.Unlock()
	p.prune()
}

// Dial returns a connection to a node that is the caller's alone. If onRead is not nil, it
// is called whenever bytes arrive from the node, even those that refuse a login.
func (p *Pool) Dial(ctx context.Context, id int32, onRead func()) (*Conn, error) {
	node, ok := p.cluster.Node(id)
	if !ok {
		return nil, errGone
	}
	ctx, cancel := context.WithTimeout(ctx, dialTimeout)
	defer cancel()
	socket, err := p.dial(ctx, node.Addr())
	if err != nil {
		return nil, err
	}
	if onRead != nil {
		socket = watchedSocket{socket, onRead}
	}
	socket, err = p.login(ctx, socket, node.Addr())
	if err != nil {
		return nil, err
	}
	return NewConn(socket), nil
}

type watchedSocket struct {
	net.Conn
	onRead func()
}

func (s watchedSocket) Read(p []byte) (int, error) {
	n, err := s.Conn.Read(p)
	if n > 0 {
		s.onRead()
	}
	return n, err
}

// Do sends req, in the version that it has, to a live node. After an error the
// request may have taken effect, or may yet.
func (p *Pool) Do(ctx context.Context, id int32, req kmsg.Request) (kmsg.Response, error) {
	resp, err := p.do(ctx, id, req)
	if err != nil {
		return nil, fmt.Errorf("sending %s to node %d: %w", kmsg.NameForKey(req.Key()), id, err)
	}
	return resp, nil
}

func (p *Pool) do(ctx context.Context, id int32, req kmsg.Request) (kmsg.Response, error) {
	l, conn, err := p.take(id)
	if err != nil {
		return nil, err
	}
	ctx, cancel := context.WithTimeout(ctx, requestTimeout)
	defer cancel()
	defer context.AfterFunc(l.ctx, cancel)()
	if conn == nil {
		if conn, err = p.Dial(ctx, id, nil); err != nil {
			return nil, err
		}
	}
	resp, err := conn.Do(ctx, req)
	conn.frame = nil // resp may point into it

	p.mu.Lock()
	defer p.mu.Unlock()
	if err != nil || ctx.Err() != nil || l.ctx.Err() != nil || len(l.idle) == maxIdleConns {
		conn.Close()
	} else {
		l.idle = append(l.idle, idleConn{conn, time.Now()})
	}
	if err != nil && l.ctx.Err() != nil {
		err = errGone
	}
	return resp, err
}

// take returns the link to a node, and one of its idle connections if it has any.
func (p *Pool) take(id int32) (*link, *Conn, error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	l := p.links[id]
	if l == nil {
		epoch := p.cluster.Registration(id).Epoch
		if p.closed {
			return nil, nil, net.ErrClosed
		} else if epoch == 0 {
			return nil, nil, errGone
		}
		l = &link{epoch: epoch}
		l.ctx, l.end = context.WithCancelCause(context.Background())
		p.links[id] = l
	}
	for len(l.idle) > 0 && time.Since(l.idle[0].since) >= maxIdleTime {
		l.idle[0].Close()
		l.idle[0], l.idle = idleConn{}, l.idle[1:]
	}
	if last := len(l.idle) - 1; last >= 0 {
		conn := l.idle[last].Conn
		l.idle = l.idle[:last]
		return l, conn, nil
	}
	return l, nil, nil
}
