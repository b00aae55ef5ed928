package node

import (
	"context"
	"fmt"
	"net"
	"slices"

	"github.com/pawlmq/pawl/internal/auth"
	"github.com/pawlmq/pawl/internal/cluster/meta"
	"github.com/pawlmq/pawl/internal/protocol/wire"
)

// ports are the node's Kafka listeners.
type ports struct {
	guard     *auth.Guard
	listeners []*port // in the order of the settings
	server    *wire.Server
}

// A port is one listener.
type port struct {
	Listener
	rules  wire.Listener
	socket net.Listener // nil if Dial is the only way in
}

// A Listener describes one of a node's Kafka ports.
type Listener struct {
	Name, Protocol string
	// Addr is the address that is advertised to its clients.
	Addr string
	// Mechanisms is empty without SASL.
	Mechanisms []string
}

// preparePorts checks the addresses and the certificates before
// anything is written.
func (n *Node) preparePorts(context.Context) (err error) {
	if err := checkAddresses(n.cfg.Listen, n.cfg.Advertise); err != nil {
		return err
	}
	security := n.Settings.Broker().Security
	for _, warning := range security.Warnings {
		n.Logger.Warn(warning)
	}
	n.guard, err = auth.New(security, n.Logger)
	return err
}

// bindPorts comes late, so that clients do not connect long before the node can answer.
func (n *Node) bindPorts(context.Context) error {
	if err := n.guard.Check(n.Cluster); err != nil {
		return err
	}
	security := n.Settings.Broker().Security
	var first meta.Address
	for i, l := range n.guard.Listeners {
		socket, address, err := n.listen(l.Listener, i, first)
		if err != nil {
			return err
		}
		p := &port{socket: socket, Listener: Listener{l.Name, l.Protocol, joinAddress(address), l.Mechanisms}, rules: wire.Listener{
			Name: l.Name, TLS: l.ServerTLS(), CertificateUser: auth.CertificateUser,
			Mechanisms: l.Mechanisms, Begin: l.Begin, FailureDelay: security.FailureDelay, Rights: n.guard.Rights,
			Unpaced: i == security.InterNode && len(n.guard.Listeners) > 1,
		}}
		n.listeners = append(n.listeners, p)
		if i == 0 {
			first = address
		}
		if i == security.InterNode {
			n.self.Host, n.self.Port = address.Host, address.Port
			continue
		}
		if n.self.Listeners == nil {
			n.self.Listeners = map[string]meta.Address{}
		}
		n.self.Listeners[l.Name] = address
	}
	return nil
}

func (n *Node) servePorts(ctx context.Context) error {
	admission, err := n.newAdmission(ctx)
	if err != nil {
		return err
	}
	broker := n.Settings.Broker()
	_, connections := shareDescriptors()
	var handler wire.Handler = n.Handler
	if n.cfg.WrapHandler != nil {
		handler = n.cfg.WrapHandler(handler)
	}
	n.guard.Follow(n.Cluster)
	n.server = wire.NewServer(wire.Config{
		Handler:         handler,
		Wheel:           n.wheel,
		Logger:          n.Logger,
		MaxRequestBytes: broker.SocketRequestMaxBytes,
		MaxConnections:  min(broker.MaxConnections, connections),
		Admission:       admission,
		MemoryBytes:     broker.QueuedMaxRequestBytes,
		MaxIdle:         broker.ConnectionsMaxIdle,
		Observe:         n.observeRequest,
	})
	n.onStop(n.server.Close)
	for _, p := range n.listeners {
		if p.socket != nil {
			n.server.Listen(wrappingListener{p.socket, n}, &p.rules)
		}
	}
	return nil
}

type wrappingListener struct {
	net.Listener
	node *Node
}

func (l wrappingListener) Accept() (net.Conn, error) {
	socket, err := l.Listener.Accept()
	if err != nil {
		return nil, err
	}
	return l.node.wrap(socket), nil
}

func (n *Node) wrap(socket net.Conn) net.Conn {
	if n.cfg.WrapSocket == nil {
		return socket
	}
	return n.cfg.WrapSocket(socket)
}

// dialNode opens a socket to another node of the cluster.
func (n *Node) dialNode(ctx context.Context, address string) (net.Conn, error) {
	if n.cfg.DialNode != nil {
		return n.cfg.DialNode(ctx, address)
	}
	return new(net.Dialer).DialContext(ctx, "tcp", address)
}

// Listeners returns the node's Kafka ports, in the order of the settings.
func (n *Node) Listeners() []Listener {
	listeners := make([]Listener, len(n.listeners))
	for i, p := range n.listeners {
		listeners[i] = p.Listener
	}
	return listeners
}

// Addr returns the address that the first listener advertises.
func (n *Node) Addr() string { return n.listeners[0].Addr }

// Dial returns a connection to the first listener that uses no socket. As on a
// socket, TLS and SASL are up to the caller.
func (n *Node) Dial() (net.Conn, error) { return n.DialAddr(n.Addr()) }

// DialAddr is Dial for the listener that advertises address, or else the first.
func (n *Node) DialAddr(address string) (net.Conn, error) {
	p := n.listeners[max(0, slices.IndexFunc(n.listeners, func(p *port) bool { return p.Addr == address }))]
	client, server := wire.Pipe()
	if err := n.server.ServeConn(n.wrap(server), &p.rules); err != nil {
		return nil, fmt.Errorf("connecting to %s: %w", p.Addr, err)
	}
	return client, nil
}
