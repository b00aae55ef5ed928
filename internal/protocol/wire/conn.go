package wire

import (
	"container/list"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"runtime/debug"
)

// A conn is one client connection, made of two halves that share a socket. Its
// goroutine takes each request from the reader, queues it in the replier, and
// has the Handler serve it.
type conn struct {
	server  *Server
	socket  *socket
	reader  reader
	replier replier
	stack   stackSaver

	// Its places in the Server's lists of those names, which Server.mu guards.
	silent, unauthenticated *list.Element
}

func newConn(s *Server, raw net.Conn, l *Listener) *conn {
	c := &conn{server: s, socket: newSocket(raw, l.TLS, &s.clientLog)}
	c.reader.init(s, c.socket)
	c.reader.login.init(l, s.cfg.Wheel, c.socket, func(authenticated bool) { s.noteAdmitted(c, authenticated) })
	c.replier.init(s, c.socket)
	return c
}

func (c *conn) run() {
	c.replier.startIdleTimer()
	err := c.logIn()
	if err == nil {
		err = c.serveNext()
		c.server.noteFirstRequest(c)
	}
	c.serveUntilClosed(err)
}

// logIn returns once the client has passed its listener's TLS and SASL, or failed to.
func (c *conn) logIn() error {
	login := &c.reader.login
	err := login.handshake()
	for err == nil && !login.admitted {
		if login.sasl.bareTokens {
			err = c.serveBareToken()
		} else if err = c.serveNext(); err == nil {
			err = login.sasl.failure
		}
	}
	return err
}

func (c *conn) serveBareToken() error {
	// The reply to SaslHandshake must be sent first.
	if err := c.replier.awaitRoom(Rules{}, &c.reader); err != nil {
		return err
	}
	return c.reader.answerBareToken()
}

func (c *conn) serveUntilClosed(err error) {
	for err == nil {
		if c.moveToSmallStack() {
			return
		}
		err = c.serveNext()
	}
	c.finish(err)
	c.server.remove(c)
}

// serveNext reads one request and starts it. The request may still be parked afterwards.
func (c *conn) serveNext() error {
	size, rules, err := c.reader.readPrefix()
	if err != nil {
		return err
	}
	if err := c.replier.awaitRoom(rules, &c.reader); err != nil {
		return err
	}
	r, err := c.readAndServe(size, rules)
	if r == nil {
		return err
	}
	parked := c.replier.served(r, err != nil)
	c.stack.polling = parked && rules.LongPoll
	if err != nil {
		return protocolError{fmt.Errorf("%s v%d from client %.100q: %w", rules.Name, r.Version, r.ClientID, err)}
	}
	return nil
}

// readAndServe returns a nil Request if the Handler was not reached.
func (c *conn) readAndServe(size int, rules Rules) (r *Request, err error) {
	var f frame
	defer f.release()
	if r, err = c.reader.readRequest(&f, size, rules); err != nil {
		return nil, err
	}
	r.conn = c
	c.replier.enqueue(r)
	defer recoverAsError(&err)
	return r, c.server.cfg.Handler.Serve(r)
}

// finish closes the connection. If the socket still works, the pending replies are sent first.
func (c *conn) finish(err error) {
	_, badRequest := errors.AsType[protocolError](err)
	if badRequest {
		c.socket.logClosing(err)
	}
	if badRequest || c.replier.gate.isStopping() {
		c.replier.drain()
		if encrypted, ok := c.socket.stream.(*tls.Conn); ok {
			_ = encrypted.CloseWrite() // without it, OpenSSL clients report an error
		}
	}
	c.socket.abort(nil)
	c.replier.discard()
	c.reader.login.timer.Stop()
}

// recoverAsError confines a panic to the connection that caused it.
func recoverAsError(err *error) {
	if cause := recover(); cause != nil {
		*err = protocolError{fmt.Errorf("internal error, please report it: %v\n%s", cause, debug.Stack())}
	}
}
