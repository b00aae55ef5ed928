package node

import (
	"context"
	"errors"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/pawlmq/pawl/internal/auth"
	"github.com/pawlmq/pawl/internal/cluster/meta"
	"github.com/pawlmq/pawl/wheel"
)

// Membership says which cluster a node is part of. The zero value makes it a
// cluster of one, with its metadata in the data directory.
type Membership struct {
	// OpenStore connects to the cluster's store. The node closes what it returns.
	OpenStore func(context.Context, *Node) (meta.Store, error)
	// Voters are the nodes that the cluster is known to have, started or not.
	Voters []int32
}

// A DataDirState says which metadata a data directory belongs to.
type DataDirState struct {
	// Identity identifies the shared store that it belongs to, and is "" if there is none.
	Identity string
	// Single says that it holds a single node's metadata, which is not in the
	// shared store yet.
	Single bool
}

// storage is the node's data directory and metadata store.
type storage struct {
	dir            *dataDir
	store          meta.Store
	dirState       atomic.Pointer[DataDirState]
	stamper        *stamper
	lossAccepted   bool // the directory has an acceptLossFile
	logsDurable    bool // the logs were closed, with all that they hold on disk
	lossUnreported bool // unsynced records may be lost, and the cluster has not been told yet
}

// DataDirState is for OpenStore, and for the embedded etcd that it may start.
func (n *Node) DataDirState() DataDirState { return *n.dirState.Load() }

// PeerGuard holds the certificates with which OpenStore must secure its own port.
func (n *Node) PeerGuard() *auth.Guard { return n.guard }

func (n *Node) openDataDir(ctx context.Context) (err error) {
	shared := n.cfg.OpenStore != nil
	if n.dir, err = openDataDir(n.cfg.FS, n.cfg.DataDir, n.self.ID, shared, n.cfg.reserve(meta.ReserveBytes)); err != nil {
		return err
	}
	n.stops = append(n.stops, n.dir.close)
	if !shared {
		n.store = n.dir.journal
		return nil
	}
	var single *meta.Single
	if n.dir.journal != nil {
		if single, err = meta.ReadSingle(ctx, n.dir.journal, n.self.ID); err != nil {
			return n.dir.refusal(err)
		}
		if single.Unused() {
			single = nil
		} else if _, used, err := readStamp(n.cfg.FS, n.dir.file(logsDir)); err == nil && !used {
			return n.dir.refusal(fmt.Errorf("%s is missing or empty: mount or restore it before this node joins a cluster", logsDir))
		}
	}
	n.dirState.Store(&DataDirState{Identity: n.dir.member.Identity, Single: single != nil})
	if n.store, err = n.cfg.OpenStore(ctx, n); err != nil {
		return err
	}
	n.stops = append(n.stops, n.store.Close)
	if err := n.bindToStore(ctx, single); err != nil {
		return err
	}
	return n.trackUnsynced()
}

// bindToStore checks that the directory and the shared store belong together. If the directory
// holds a single node's metadata, it moves that into the store.
func (n *Node) bindToStore(ctx context.Context, single *meta.Single) error {
	var identity string
	err := n.retryUnavailable(ctx, func() (err error) {
		if n.dir.member.Identity == "" {
			identity, err = meta.Identify(ctx, n.store)
		} else {
			identity, err = meta.ReadIdentity(ctx, n.store)
		}
		return err
	})
	switch {
	case err != nil:
		return err
	case identity == "":
		return n.dir.refusal(errors.New("it belongs to a cluster, but this etcd holds none: is it the wrong one, or was it emptied?"))
	case n.dir.member.Identity != "" && n.dir.member.Identity != identity:
		return n.dir.refusal(errors.New(
			"it belongs to another cluster, or to this one before its recovery: to join, start with an empty directory"))
	}
	if err := n.awaitOwnID(ctx); err != nil {
		return err
	}
	if single != nil && n.dir.member.Identity == "" {
		if err := n.retryUnavailable(ctx, func() error { return single.Claim(ctx, n.store) }); err != nil {
			return n.dir.refusal(fmt.Errorf("it holds a single node's data, but %w", err))
		}
	}
	// From here on the directory cannot be started alone, so its journal cannot
	// change after it is copied.
	if n.self.Directory, err = n.dir.bind(identity); err != nil {
		return n.dir.refusal(err)
	}
	if single != nil {
		if err := n.retryUnavailable(ctx, func() error { return single.Copy(ctx, n.store, n.self.Directory) }); err != nil {
			return n.dir.refusal(fmt.Errorf("copying its metadata to the cluster: %w", err))
		}
		n.Logger.Info("this node's topics and settings are now the cluster's")
	}
	n.dir.noteLockedBy(n.self.Incarnation)
	if err := n.dir.dropJournal(); err != nil {
		return n.dir.refusal(err)
	}
	n.dirState.Store(&DataDirState{Identity: identity})
	return n.poll(ctx, func() (string, error) {
		other, underWay, err := meta.Adopting(ctx, n.store)
		if !underWay {
			return "", err
		}
		return fmt.Sprintf("node %d to finish bringing its topics into the cluster", other), nil
	})
}

// awaitOwnID returns once no running process can hold a lease under this node's id.
// A matching directory id does not prove that the holder has ended, since this may be a copy.
func (n *Node) awaitOwnID(ctx context.Context) error {
	directory, err := n.dir.id()
	if err != nil {
		return n.dir.refusal(err)
	}
	// A lease is lengthened if etcd elects a leader, and is removed a little late.
	timeout := 2*n.Settings.Broker().Cluster.SessionTimeout + 2*time.Second
	since := time.Now()
	return n.poll(ctx, func() (string, error) {
		holder, registration, err := meta.ReadLiveNode(ctx, n.store, n.self.ID)
		switch {
		case registration.Epoch == 0 || n.dir.wasLockedBy(registration.Incarnation):
			since = time.Now()
			return "", err
		case holder.Directory != directory && time.Since(since) > timeout:
			return "", fmt.Errorf("node id %d is in use by the live node at %s: give this one another --node-id", n.self.ID, holder.Addr())
		}
		return fmt.Sprintf("the lease of the last node %d, at %s, to end", n.self.ID, holder.Addr()), nil
	})
}

// trackUnsynced marks the directory before the first write that is not fsynced. The mark stays
// until the logs are closed cleanly, or the cluster has been told that they may lack records.
func (n *Node) trackUnsynced() error {
	n.lossUnreported = n.dir.member.Unsynced
	if n.Settings.Broker().Fsync {
		return nil
	}
	n.stops = append(n.stops, func() error { return n.dir.markUnsynced(n.lossUnreported || !n.logsDurable) })
	return n.dir.markUnsynced(true)
}

// noteJoined records that the join has told the cluster of any unsynced loss.
func (n *Node) noteJoined() error {
	if !n.lossUnreported {
		return nil
	}
	n.lossUnreported = false
	return n.dir.markUnsynced(!n.Settings.Broker().Fsync)
}

// follow returns a view of the metadata that is up to date.
func (n *Node) follow(ctx context.Context) (cluster *meta.Cluster, err error) {
	err = n.retryUnavailable(ctx, func() error {
		cluster, err = meta.Follow(n.store)
		return err
	})
	return cluster, err
}

// retryUnavailable repeats try for as long as the store is unavailable.
func (n *Node) retryUnavailable(ctx context.Context, try func() error) error {
	return n.poll(ctx, func() (string, error) { return "", try() })
}

// poll repeats try until it names nothing to wait for, and logs each thing that it names.
func (n *Node) poll(ctx context.Context, try func() (awaited string, err error)) error {
	const interval = 100 * time.Millisecond
	logged := ""
	for {
		awaited, err := try()
		if errors.Is(err, meta.ErrUnavailable) {
			awaited = "etcd: " + err.Error()
		} else if awaited == "" {
			return err
		}
		if awaited != logged {
			logged = awaited
			n.Logger.Info("waiting for " + awaited)
		}
		sleep(ctx, n.wheel, interval)
		if ctx.Err() != nil {
			return ctx.Err()
		}
	}
}

func sleep(ctx context.Context, w *wheel.Wheel, d time.Duration) {
	ctx, cancel := w.WithTimeout(ctx, d)
	defer cancel()
	<-ctx.Done()
}
