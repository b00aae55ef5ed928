package nodetest

import (
	"fmt"
	"math/rand/v2"
	"net"
	"sync/atomic"
	"testing"
)

// These ports lie below those that systems give to outgoing connections.
const firstPort, portCount = 12000, 20000

var (
	portOffset  = rand.Int64N(portCount) // keeps test programs that run at once apart
	portsHanded atomic.Int64
)

// FreeAddress returns an unused loopback address that no earlier call has returned.
func FreeAddress(t testing.TB) string {
	t.Helper()
	for range 100 {
		address := fmt.Sprintf("127.0.0.1:%d", firstPort+(portOffset+portsHanded.Add(1))%portCount)
		if listener, err := net.Listen("tcp", address); err == nil && listener.Close() == nil {
			return address
		}
	}
	t.Fatal("there is no free port")
	return ""
}
