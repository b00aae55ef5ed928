package node

import "context"

func (n *Node) schedule(context.Context) error { return nil }
