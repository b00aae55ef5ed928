package wire

import (
	"crypto/tls"
	"net"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/pawlmq/pawl/internal/testkit/authtest"
)

type writeCounter struct {
	net.Conn
	writes atomic.Int64
}

func (c *writeCounter) Write(p []byte) (int, error) {
	c.writes.Add(1)
	return c.Conn.Write(p)
}

func TestTheTLSRecordsOfALargeReplyShareWrites(t *testing.T) {
	ca := authtest.NewAuthority(t)
	withLogins(t, func(t *testing.T, f *fixture) {
		ours, theirs := Pipe()
		counted := &writeCounter{Conn: theirs}
		if err := f.ServeConn(counted, encrypted(ca)); err != nil {
			t.Fatal(err)
		}
		c := &client{Conn: tls.Client(ours, ca.Client("node")), t: t}
		for range 2 {
			c.send(echo, "small")
			c.expect("small")
			before := counted.writes.Load()
			c.send(flood, "")
			c.expect(strings.Repeat("x", 1<<20))
			if writes, most := counted.writes.Load()-before, int64(1<<20/gatheredBytes+1); writes > most {
				t.Errorf("a megabyte took %d writes; want at most %d", writes, most)
			}
		}
	})
}

func TestATLSClientThatStopsReadingIsClosedWhenIdle(t *testing.T) {
	ca := authtest.NewAuthority(t)
	withLogins(t, func(t *testing.T, f *fixture) {
		c := f.enter(encrypted(ca))
		c.Conn = tls.Client(c.Conn, ca.Client("node"))
		c.send(flood, "")
		synctest.Wait()
		if f.usedBytes() == 0 {
			t.Fatal("the reply did not wait for the client")
		}
		time.Sleep(2 * f.cfg.MaxIdle)
		if used := f.usedBytes(); used != 0 {
			t.Errorf("the reply still holds %d bytes", used)
		}
	})
}
