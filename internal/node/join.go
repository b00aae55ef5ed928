package node

import (
	"context"

	"github.com/pawlmq/pawl/internal/controller"
)

func (n *Node) newController() {
	n.Controller = controller.New(controller.Config{Cluster: n.Cluster, Settings: n.Settings, Peers: n.Peers, Wheel: n.wheel, Logger: n.Logger})
}

func (n *Node) join(ctx context.Context) error {
	n.onStop(n.Controller.Close)
	if err := n.Controller.Join(ctx, n.self); err != nil {
		return err
	}
	return n.noteJoined()
}

// handOverAtStop comes after servePorts, so that the node still serves while it leaves.
func (n *Node) handOverAtStop(context.Context) error {
	n.onStop(n.Controller.Leave)
	return nil
}
