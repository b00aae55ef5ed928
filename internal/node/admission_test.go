package node_test

import (
	"log/slog"
	"net"
	"runtime"
	"strings"
	"testing"
	"time"

	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/pawlmq/pawl/internal/node"
	"github.com/pawlmq/pawl/internal/storage/vfs"
	"github.com/pawlmq/pawl/internal/testkit/nodetest"
)

// A guardedNode listens on loopback, where Linux lets a client pick any 127.x address.
type guardedNode struct {
	*node.Node
	t   *testing.T
	log nodetest.Buffer
}

func startGuarded(t *testing.T, settings map[string]string) *guardedNode {
	if runtime.GOOS != "linux" {
		t.Skip("only Linux has several loopback addresses")
	}
	n := &guardedNode{t: t}
	var err error
	n.Node, err = node.Start(t.Context(), node.Config{
		FS: vfs.NewMemory(), DataDir: "/data", Listen: "127.0.0.1:0",
		Settings: settings, Logger: slog.New(slog.NewTextHandler(&n.log, nil)),
	})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = n.Close() })
	return n
}

// connectFrom returns nil if the node does not serve the connection.
func (n *guardedNode) connectFrom(address string) *nodetest.Client {
	conn, err := (&net.Dialer{LocalAddr: &net.TCPAddr{IP: net.ParseIP(address)}}).Dial("tcp", n.Addr())
	if err != nil {
		n.t.Fatal(err)
	}
	client := nodetest.NewClient(n.t, conn)
	if client.TrySend(&kmsg.ApiVersionsRequest{}) != nil {
		return nil
	}
	if _, err := client.TryReceive(); err != nil {
		return nil
	}
	return client
}

func (n *guardedNode) expectServed(address string, want int) {
	n.t.Helper()
	served := 0
	for range 6 {
		if n.connectFrom(address) != nil {
			served++
		}
	}
	if served != want {
		n.t.Errorf("%d of 6 connections from %s were served, not %d", served, address, want)
	}
}

func TestEachAddressHasOnlySoManyConnections(t *testing.T) {
	n := startGuarded(t, map[string]string{
		"max.connections.per.ip": "2", "max.connections.per.ip.overrides": "127.0.0.3:4, 127.0.0.4:0, localhost:3, [::1]:3",
	})
	first := n.connectFrom("127.0.0.2")
	for address, want := range map[string]int{"127.0.0.1": 3, "127.0.0.2": 1, "127.0.0.3": 4, "127.0.0.4": 0, "127.0.0.5": 2} {
		n.expectServed(address, want)
	}
	if !strings.Contains(n.log.String(), "max.connections.per.ip") {
		t.Errorf("the log does not name the limit:\n%s", n.log.String())
	}
	_ = first.Conn.Close()
	for deadline := time.Now().Add(time.Minute); n.connectFrom("127.0.0.2") == nil; {
		if time.Now().After(deadline) {
			t.Fatal("a closed connection kept its place")
		}
	}
}

func TestAnAddressOverItsConnectionRateIsRefused(t *testing.T) {
	n := startGuarded(t, map[string]string{"quota.window.num": "2"})
	entry := kmsg.AlterClientQuotasRequestEntry{
		Entity: []kmsg.AlterClientQuotasRequestEntryEntity{{Type: "ip", Name: new("::ffff:127.0.0.2")}},
		Ops:    []kmsg.AlterClientQuotasRequestEntryOp{{Key: "connection_creation_rate", Value: 1}},
	}
	n.connectFrom("127.0.0.1").Do(&kmsg.AlterClientQuotasRequest{Entries: []kmsg.AlterClientQuotasRequestEntry{entry}})
	for deadline := time.Now().Add(time.Minute); n.connectFrom("127.0.0.2") != nil; {
		if time.Now().After(deadline) {
			t.Fatal("no connection was refused")
		}
	}
	n.expectServed("127.0.0.3", 6)
	if !strings.Contains(n.log.String(), "connection_creation_rate") {
		t.Errorf("the log does not name the quota:\n%s", n.log.String())
	}
}

func TestConnectionsOverTheNodesRateWaitAndAreServed(t *testing.T) {
	n := startGuarded(t, map[string]string{"max.connection.creation.rate": "5", "quota.window.num": "2"})
	began := time.Now()
	n.expectServed("127.0.0.2", 6)
	// Five are a burst, and the sixth is not due for a fifth of a second.
	if took := time.Since(began); took < 190*time.Millisecond {
		t.Errorf("they were all served within %v", took)
	}
}
