package node

import (
	"context"

	"github.com/pawlmq/pawl/internal/meta"
)

// Membership says which cluster a node is part of. The zero value makes it a
// cluster of one, with its metadata in the data directory.
type Membership struct {
	// OpenStore connects to the cluster's store. The node closes what it returns.
	OpenStore func(context.Context, *Node) (meta.Store, error)
	// Voters are the nodes that the cluster is known to have, started or not.
	Voters []int32
}

// storage is the node's hold on its data directory.
type storage struct {
	store       meta.Store
	logsDurable bool // the logs were closed, with all that they hold on disk
}

func (n *Node) openDataDir(ctx context.Context) error {
	lock, store, err := openDataDir(n.cfg.FS, n.cfg.DataDir, n.self.ID)
	if err != nil {
		return err
	}
	n.stops, n.store = append(n.stops, lock.Close, store.Close), store
	if n.cfg.OpenStore != nil {
		if n.store, err = n.cfg.OpenStore(ctx, n); err != nil {
			return err
		}
		n.stops = append(n.stops, n.store.Close)
	}
	return nil
}

// noteJoined records that the cluster knows all that the directory had to tell it.
func (n *Node) noteJoined() error { return nil }
