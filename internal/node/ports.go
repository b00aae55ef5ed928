package node

import (
	"context"
	"fmt"
	"net"

	"github.com/pawlmq/pawl/internal/wire"
)

// ports is the node's side of the Kafka protocol.
type ports struct {
	listener net.Listener // nil if Dial is the only way in
	server   *wire.Server
}

// preparePorts finds what is wrong with the addresses before anything is written.
func (n *Node) preparePorts(context.Context) error {
	return checkAddresses(n.cfg.Listen, n.cfg.Advertise)
}

// bindPorts comes late, so that the port takes only what the node can soon answer.
func (n *Node) bindPorts(context.Context) error {
	listener, self, err := listen(n.cfg.Listen, n.cfg.Advertise, n.Logger)
	if listener != nil {
		n.onStop(func() { _ = listener.Close() }) // the server has done so, if it started
	}
	n.listener, n.self.Host, n.self.Port = listener, self.Host, self.Port
	return err
}

func (n *Node) servePorts(context.Context) error {
	broker := n.Settings.Broker()
	_, connections := shareDescriptors()
	var handler wire.Handler = n.Handler
	if n.cfg.WrapHandler != nil {
		handler = n.cfg.WrapHandler(handler)
	}
	n.server = wire.NewServer(wire.Config{
		Handler:         handler,
		Wheel:           n.wheel,
		Logger:          n.Logger,
		MaxRequestBytes: broker.SocketRequestMaxBytes,
		MaxConnections:  min(broker.MaxConnections, connections),
		MemoryBytes:     broker.QueuedMaxRequestBytes,
		MaxIdle:         broker.ConnectionsMaxIdle,
		Observe:         n.observeRequest,
	})
	n.onStop(n.server.Close)
	if n.listener != nil {
		n.server.Listen(wrappingListener{n.listener, n})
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

// dialNode connects to another node of the cluster.
func (n *Node) dialNode(ctx context.Context, address string) (net.Conn, error) {
	if n.cfg.DialNode != nil {
		return n.cfg.DialNode(ctx, address)
	}
	return new(net.Dialer).DialContext(ctx, "tcp", address)
}

// Addr returns the address that clients are told.
func (n *Node) Addr() string { return n.self.Addr() }

// Dial returns a connection to the node that uses no socket.
func (n *Node) Dial() (net.Conn, error) {
	client, server := wire.Pipe()
	if err := n.server.ServeConn(n.wrap(server)); err != nil {
		return nil, fmt.Errorf("connecting to %s: %w", n.Addr(), err)
	}
	return client, nil
}
