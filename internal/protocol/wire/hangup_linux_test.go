package wire

import (
	"net"
	"strings"
	"testing"
)

func TestAHangUpIsSeenBehindUnreadBytes(t *testing.T) {
	f := start(t)
	l, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	f.Listen(l, new(Listener))
	conn, err := net.Dial("tcp", l.Addr().String())
	if err != nil {
		t.Fatal(err)
	}
	c := &client{Conn: conn, t: t}
	large := strings.Repeat("x", 20*readAheadBytes)
	c.send(poll, "a")
	c.send(echo, large)
	if err := conn.(*net.TCPConn).CloseWrite(); err != nil {
		t.Fatal(err)
	}
	c.expect(canceled)
	c.expect(large)
	c.expectClosed()
	_ = conn.Close()
}
