package testbed

import (
	"context"
	"net"
	"os"
	"slices"
	"syscall"
	"time"
)

// Clients stands for all clients, in the place of a node's id.
const Clients int32 = -1

// outsider is a client whose end of the connection the Bed does not hold.
const outsider int32 = -2

// refusalDelay lets a bubble's clock move on while a client redials without a pause.
const refusalDelay = time.Millisecond

// A LinkState is what the network does in one direction.
type LinkState int

const (
	// Open is a healthy network.
	Open LinkState = iota
	// Stalled silently holds bytes back, and delivers them when the stall ends, as TCP does if packets are
	// dropped. A new connection in either direction waits as well.
	Stalled
	// Reset breaks the connections that were made in this direction, and refuses
	// new ones.
	Reset
)

type route struct{ from, to int32 }

type link struct {
	state   LinkState
	latency time.Duration
}

// Cut sets the state of one direction between two nodes, or a node and Clients.
func (b *Bed) Cut(from, to int32, state LinkState) {
	b.update(func() {
		r := route{from, to}
		b.links[r] = link{state, b.links[r].latency}
		if state == Reset {
			b.sever(func(e *endpoint) bool { return e.dialed == r })
		}
	})
}

// Partition is Cut in both directions.
func (b *Bed) Partition(one, other int32, state LinkState) {
	b.Cut(one, other, state)
	b.Cut(other, one, state)
}

// SetLatency delays what travels in one direction, except to a client's own socket.
func (b *Bed) SetLatency(from, to int32, latency time.Duration) {
	b.update(func() { b.links[route{from, to}] = link{b.links[route{from, to}].state, latency} })
}

// flows reports whether bytes get through now. It is called with b.mu held.
func (b *Bed) flows(from, to int32) bool {
	silent := func(id int32) bool { return id != Clients && (b.host(id).paused || b.host(id).poweredOff) }
	return b.life.Err() != nil || b.links[route{from, to}].state != Stalled && !silent(from) && !silent(to)
}

// Dial connects a client to the node with this address, without a socket. Its
// signature is that of a client's dialer.
func (b *Bed) Dial(ctx context.Context, _, address string) (net.Conn, error) {
	return b.dial(ctx, nil, address)
}

// dial connects caller, which is nil for a client.
func (b *Bed) dial(ctx context.Context, caller *process, address string) (net.Conn, error) {
	dialed := route{from: Clients}
	if caller != nil {
		dialed.from = caller.host.id
	}
	starting := func(h *host) bool { return h.process != nil && h.process.node == nil }
	var callee *process
	answered := ctx.Err() == nil && b.await(ctx.Done(), func() bool {
		if caller != nil && caller.life.Err() != nil {
			return true
		}
		i := slices.IndexFunc(b.hosts, func(h *host) bool { return h.address == address || slices.Contains(h.listeners, address) })
		if i < 0 { // a node's port is known only once it has started
			return !slices.ContainsFunc(b.hosts, starting)
		}
		h := b.hosts[i]
		dialed.to = h.id
		if b.links[dialed].state == Reset {
			return true
		}
		if !b.flows(dialed.from, dialed.to) || !b.flows(dialed.to, dialed.from) || starting(h) {
			return false
		}
		callee = h.process
		return true
	})
	err := context.Cause(ctx)
	if answered {
		err = os.NewSyscallError("connect", syscall.ECONNREFUSED)
	}
	if callee != nil {
		if socket := callee.connect(dialed.from, address); socket != nil {
			return b.newEndpoint(socket, caller, dialed, route{dialed.to, dialed.from}, false), nil
		}
	}
	sleep(ctx, refusalDelay)
	return nil, &net.OpError{Op: "dial", Net: "tcp", Addr: nodeAddr(address), Err: err}
}

// connect returns the caller's end of a new connection, or nil if the node is stopping.
func (p *process) connect(caller int32, address string) net.Conn {
	setCaller := func(id int32) {
		p.bed.mu.Lock()
		defer p.bed.mu.Unlock()
		p.caller = id
	}
	p.dialing.Lock()
	defer p.dialing.Unlock()
	setCaller(caller)
	defer setCaller(outsider)
	socket, err := p.node.DialAddr(address)
	if err != nil {
		return nil
	}
	return socket
}

// accept wraps the node's end of a connection.
func (p *process) accept(socket net.Conn) net.Conn {
	caller := read(p.bed, p.host.id, func(*host) int32 { return p.caller })
	_, overTCP := socket.(*net.TCPConn)
	delaysWrites := overTCP || caller == outsider
	if delaysWrites {
		caller = Clients
	}
	dialed := route{caller, p.host.id}
	return p.bed.newEndpoint(socket, p, dialed, dialed, delaysWrites)
}

type nodeAddr string

func (nodeAddr) Network() string  { return "tcp" }
func (a nodeAddr) String() string { return string(a) }
