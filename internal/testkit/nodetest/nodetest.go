// Package nodetest runs a whole node, or a cluster, in memory and sends it single requests, for Pawl's own
// tests. It uses no socket, so it works in a synctest bubble. Its methods fail the test rather than return
// errors. It may import testbed, node, and the packages below them.
package nodetest

import (
	"context"
	"log/slog"
	"testing"

	"github.com/pawlmq/pawl/internal/node"
	"github.com/pawlmq/pawl/internal/storage/vfs"
)

// DataDir is where the node keeps its data in FS.
const DataDir = "/data"

// A Node is a running node, with one connection ready for use.
type Node struct {
	*node.Node
	*Client
	FS *vfs.Memory

	settings []string
	log      Buffer
}

// Start starts a node on an empty disk. Each setting is "key=value".
func Start(t testing.TB, settings ...string) *Node {
	t.Helper()
	return StartOn(t, vfs.NewMemory(), settings...)
}

// StartOn starts a node on files, which may hold an earlier node's data.
func StartOn(t testing.TB, files *vfs.Memory, settings ...string) *Node {
	t.Helper()
	n := &Node{FS: files, settings: settings}
	cfg := node.Config{FS: files, DataDir: DataDir, Settings: parseSettings(settings), Logger: slog.New(slog.NewTextHandler(&n.log, nil))}
	var err error
	if n.Node, err = node.Start(context.Background(), cfg); err != nil {
		t.Fatalf("starting a node: %v", err)
	}
	t.Cleanup(func() {
		_ = n.Close() // a test may have broken the disk on purpose
		n.log.report(t)
	})
	n.Client = n.connect(t)
	return n
}

// Connect returns another connection.
func (n *Node) Connect() *Client {
	n.t.Helper()
	return n.connect(n.t)
}

func (n *Node) connect(t testing.TB) *Client {
	t.Helper()
	conn, err := n.Dial()
	if err != nil {
		t.Fatal(err)
	}
	return NewClient(t, conn)
}

// Restart stops the node cleanly, and starts another on its disk.
func (n *Node) Restart() *Node {
	n.t.Helper()
	if err := n.Close(); err != nil {
		n.t.Fatalf("stopping the node: %v", err)
	}
	return StartOn(n.t, n.FS, n.settings...)
}

// PowerCut starts another node on what a power cut would leave of this one's disk.
func (n *Node) PowerCut(seed uint64) *Node {
	n.t.Helper()
	left := n.FS.PowerCut(seed)
	_ = n.Close() // its writes no longer reach the copy of the disk
	return StartOn(n.t, left, n.settings...)
}

// Log returns what the node has logged.
func (n *Node) Log() string { return n.log.String() }
