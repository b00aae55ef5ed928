package peer_test

import (
	"context"
	"net"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/pawlmq/pawl/internal/cluster/peer"
	"github.com/pawlmq/pawl/internal/testkit/nodetest"
	"github.com/pawlmq/pawl/internal/testkit/testbed"
)

// A counter counts the connections that a Pool has made, and those that are open.
type counter struct{ made, open atomic.Int32 }

type countedConn struct {
	net.Conn
	closed func()
}

func (c countedConn) Close() error {
	c.closed()
	return c.Conn.Close()
}

func startPool(t *testing.T) (*nodetest.Cluster, *peer.Pool, *counter) {
	c, conns := nodetest.StartCluster(t, 2), new(counter)
	synctest.Wait()
	c.SetLatency(testbed.Clients, 2, time.Millisecond)
	pool := peer.NewPool(c.Node(1).Cluster, func(ctx context.Context, address string) (net.Conn, error) {
		conn, err := c.Dial(ctx, "tcp", address)
		if err != nil {
			return nil, err
		}
		conns.made.Add(1)
		conns.open.Add(1)
		return countedConn{conn, sync.OnceFunc(func() { conns.open.Add(-1) })}, nil
	}, func(_ context.Context, socket net.Conn, _ string) (net.Conn, error) { return socket, nil })
	t.Cleanup(pool.Close)
	return c, pool, conns
}

func TestABusyPoolReusesItsConnectionsAndAQuietOneLetsThemGo(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const callers = 100
		_, pool, conns := startPool(t)
		ask := func() {
			if _, err := pool.Do(t.Context(), 2, &kmsg.ApiVersionsRequest{}); err != nil {
				t.Error(err)
			}
		}
		for range 3 {
			var asking sync.WaitGroup
			for range callers {
				asking.Go(ask)
			}
			asking.Wait()
		}
		if made := conns.made.Load(); made != callers {
			t.Errorf("%d callers made %d connections", callers, made)
		}
		for range 4 {
			time.Sleep(20 * time.Second)
			ask()
		}
		if open := conns.open.Load(); open != 1 {
			t.Errorf("one caller keeps %d connections open", open)
		}
	})
}

func TestARequestToAFrozenNodeFailsWhenItsLeaseEnds(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c, pool, conns := startPool(t)
		c.Pause(2)
		began := time.Now()
		_, err := pool.Do(t.Context(), 2, &kmsg.ApiVersionsRequest{})
		if waited := time.Since(began); err == nil || waited > 4*time.Second || conns.open.Load() != 0 {
			t.Errorf("after %v the error is %v, and %d connections are open", waited, err, conns.open.Load())
		}
		c.Resume(2)
	})
}
