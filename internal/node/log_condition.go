package node

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"time"

	"github.com/pawlmq/pawl/internal/cluster/controller"
	"github.com/pawlmq/pawl/internal/concurrency/worker"
	"github.com/pawlmq/pawl/internal/storage/vfs"
)

// acceptLossFile is created by an operator, and lets a single node start once on logs
// that do not match its journal.
const acceptLossFile = "accept-loss"

// lastStampTimeout is how long a node that is stopping waits to renew its stamp. The
// last nodes of a cluster have no quorum, so their renewal cannot succeed.
const lastStampTimeout = 500 * time.Millisecond

// checkLogs finds out, before any log is opened, whether the logs and the metadata
// are from the same moment.
func (n *Node) checkLogs(context.Context) error {
	file, used, err := readStamp(n.cfg.FS, n.dir.file(logsDir))
	if err != nil {
		return n.dir.refusal(err)
	}
	recorded := n.Cluster.Stamp(n.self.ID)
	condition := file.condition(recorded)
	switch {
	case n.Cluster.Shared():
		condition, err = n.checkMemberLogs(condition, file)
	case !used:
		condition, err = n.checkSingleLogs(controller.LostDisk) // even if the journal is too old to have a stamp
	default:
		condition, err = n.checkSingleLogs(condition)
	}
	if err == nil && !used {
		err = vfs.MakeDir(n.cfg.FS, file.dir)
	}
	if err == nil {
		n.self.Condition = condition
		n.self.Stamp, err = file.propose(recorded)
	}
	if err != nil {
		return n.dir.refusal(err)
	}
	n.startStamper(file)
	return nil
}

func (n *Node) startStamper(file *stampFile) {
	n.stamper = &stamper{
		file: file, cluster: n.Cluster, wheel: n.wheel, logger: n.Logger, nodeID: n.self.ID, incarnation: n.self.Incarnation,
	}
	n.stamper.worker = worker.NewCoalescer(n.stamper.renewIfWanted)
	n.stamper.metadataIsOlder = n.self.Condition == controller.AheadOfMetadata
	n.stamper.ctx, n.stamper.cancel = context.WithCancel(context.Background())
	n.onStop(func() {
		if joined := n.stamper.stop(); joined && n.logsDurable {
			_ = file.markStopped() // without the mark, the next start is treated as after a crash
		}
	})
}

// checkMemberLogs is for a node of a cluster, where other replicas refill logs that are an older copy.
func (n *Node) checkMemberLogs(condition controller.Condition, file *stampFile) (_ controller.Condition, err error) {
	switch {
	case condition == controller.LostDisk:
		if len(file.names) > 0 {
			n.Logger.Warn("this node's logs are an older copy, so they count as a lost disk: they lead nothing until they have caught up")
		}
		// The stamp is about to catch up. If this start is cut short, the next one must
		// still count as a lost disk, which a new directory id ensures.
		n.self.Directory, err = n.dir.renewID()
	case condition == controller.AheadOfMetadata:
		n.Logger.Error("the cluster's metadata is older than this node's logs, as after a restore of etcd: " +
			"its partitions have no leader until you start all nodes, see that none keeps a log " +
			"of a partition that was moved to it, and run `pawl topic elect --unclean --all`")
	case n.lossUnreported:
		condition = controller.CrashedUnsynced
	}
	return condition, err
}

// checkSingleLogs is for a single node, which has no other replica to recover from. It
// refuses to start on a mismatch, unless the operator has accepted the loss.
func (n *Node) checkSingleLogs(condition controller.Condition) (controller.Condition, error) {
	_, err := vfs.ReadFile(n.cfg.FS, n.dir.file(acceptLossFile))
	n.lossAccepted = err == nil
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return condition, err
	}
	switch {
	case condition == controller.LostDisk && n.Cluster.ID() == "":
		return controller.NewNode, nil
	case condition == controller.LostDisk && (n.lossAccepted || n.Cluster.PartitionCount() == 0):
		return controller.CrashedUnsynced, nil
	case condition == controller.LostDisk:
		return condition, fmt.Errorf("%s is missing, empty or older than %s, so topics would lack records and use their offsets again: "+
			"mount or restore it, or accept the loss by creating the empty file %s", logsDir, journalFile, n.dir.file(acceptLossFile))
	case condition == controller.AheadOfMetadata && !n.lossAccepted:
		return condition, fmt.Errorf("%s is older than %s, so it may lack topics and settings: restore the newer journal, "+
			"or go on with this one by creating the empty file %s, which deletes no log", journalFile, logsDir, n.dir.file(acceptLossFile))
	}
	return condition, nil
}

// confirmStamp is called once the join has written the proposed stamp to the metadata.
func (n *Node) confirmStamp() error {
	if n.lossAccepted {
		n.Logger.Warn("starting on the logs as they are, since the file " + acceptLossFile + " says so; it is removed now")
		if err := n.dir.remove(acceptLossFile); err != nil {
			return n.dir.refusal(err)
		}
	}
	return n.dir.refusal(n.stamper.begin())
}

// stampBeforeStop renews the stamp, so that any copy that was taken during this run shows as older.
func (n *Node) stampBeforeStop() {
	timeout, cancel := n.wheel.WithTimeout(n.stamper.ctx, lastStampTimeout)
	defer cancel()
	select {
	case <-n.stamper.Renew():
	case <-timeout.Done():
	}
}
