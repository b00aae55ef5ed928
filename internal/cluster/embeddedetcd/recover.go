package embeddedetcd

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"os"
	"path/filepath"
	"strings"

	"github.com/google/uuid"
	pb "go.etcd.io/etcd/api/v3/etcdserverpb"
	clientv3 "go.etcd.io/etcd/client/v3"
	"go.etcd.io/etcd/server/v3/etcdserver/api/membership"
	"go.etcd.io/etcd/server/v3/etcdserver/txn"
	"go.etcd.io/etcd/server/v3/lease"
	"go.etcd.io/etcd/server/v3/storage/backend"
	"go.etcd.io/etcd/server/v3/storage/datadir"
	"go.etcd.io/etcd/server/v3/storage/mvcc"
	"go.etcd.io/etcd/server/v3/storage/schema"
	"go.etcd.io/etcd/server/v3/storage/wal"
	"go.etcd.io/raft/v3/raftpb"
	"go.uber.org/zap"
	"google.golang.org/protobuf/proto"

	"github.com/pawlmq/pawl/internal/cluster/meta"
	"github.com/pawlmq/pawl/internal/cluster/meta/etcd"
	"github.com/pawlmq/pawl/internal/node"
	"github.com/pawlmq/pawl/internal/storage/vfs"
)

// Recover turns a stopped member's data directory into that of a single node with all the cluster's topics. At
// its next start, the node founds a new cluster without waiting for its peers. With dryRun, Recover only
// reports what would be kept. If it is interrupted, it can be run again.
func Recover(ctx context.Context, dataDir string, dryRun bool, logger *slog.Logger) (salvage meta.Salvage, nodeID int32, err error) {
	stopped, err := node.OpenStoppedMember(vfs.Disk, dataDir)
	if err != nil {
		return salvage, 0, err
	}
	defer func() { err = errors.Join(err, stopped.Close()) }()
	dir := filepath.Join(dataDir, etcdDir)
	known, err := readRecord(dir)
	if err != nil {
		return salvage, 0, err
	}
	if known.Cluster == "" {
		return salvage, 0, fmt.Errorf("%s has no copy of the cluster's metadata: use another "+
			"node's directory, or with --etcd, restore that etcd", dataDir)
	}
	entries, err := readFiles(ctx, dir, logger)
	if err != nil {
		return salvage, 0, fmt.Errorf("reading the cluster's metadata in %s: %w", dir, err)
	}
	if salvage, nodeID, err = stopped.Salvage(ctx, entries); err != nil || dryRun {
		return salvage, nodeID, err
	}
	// This comes first, since it keeps the directory out of the old cluster.
	if !known.Recovered {
		err = writeRecord(dir, record{
			Recovered: true, lineage: lineage{Cluster: uuid.NewString(), Replaces: append(known.Replaces, known.Cluster)},
		})
	}
	if err == nil {
		err = stopped.MakeSingle(salvage)
	}
	if err == nil {
		err = discardFiles(dir)
	}
	return salvage, nodeID, err
}

// readFiles returns the metadata in a stopped member's files, by applying its whole raft log to a copy of its
// database. etcd's force-new-cluster is no substitute. It changes the files, calls the old peers, and drops the
// last entries if it had not yet recorded them as committed, though the node may have acted on them.
func readFiles(ctx context.Context, dir string, to *slog.Logger) (entries []meta.Entry, err error) {
	logger := etcd.Logger(to)
	scratch := filepath.Join(dir, "recovery.db")
	defer os.Remove(scratch) //nolint:errcheck // the next recovery overwrites it
	err = catchPanic(func() error {
		log, err := readLog(logger, dir)
		if err != nil {
			return err
		}
		// A snapshot from the leader may not have taken the database's place yet.
		source := filepath.Join(datadir.ToSnapDir(dir), fmt.Sprintf("%016x.snap.db", log.snapshotIndex))
		if _, err := os.Stat(source); err != nil {
			source = datadir.ToBackendFileName(dir)
		}
		if err := copyFile(source, scratch); err != nil {
			return err
		}
		database := backend.NewDefaultBackend(logger, scratch)
		entries, err = replay(ctx, logger, database, log.snapshotIndex, log.entries)
		return errors.Join(err, database.Close())
	})
	return entries, err
}

// A raftLog has the entries that follow a member's last snapshot.
type raftLog struct {
	owner         *pb.Metadata
	snapshotIndex uint64
	entries       []*raftpb.Entry
}

func (l raftLog) end() uint64 { return l.snapshotIndex + uint64(len(l.entries)) }

func readLog(logger *zap.Logger, dir string) (raftLog, error) {
	snapshots, err := wal.ValidSnapshotEntries(logger, datadir.ToWALDir(dir))
	if err != nil {
		return raftLog{}, err
	}
	last := snapshots[len(snapshots)-1] // a log begins with one
	files, err := wal.OpenForRead(logger, datadir.ToWALDir(dir), last)
	if err != nil {
		return raftLog{}, err
	}
	defer files.Close() //nolint:errcheck // it always fails for a log that was only read
	owner, _, entries, err := files.ReadAll()
	if err != nil {
		return raftLog{}, err
	}
	log := raftLog{owner: &pb.Metadata{}, snapshotIndex: last.GetIndex(), entries: entries}
	return log, proto.Unmarshal(owner, log.owner)
}

func copyFile(from, to string) error {
	source, err := os.Open(from)
	if err != nil {
		return err
	}
	defer source.Close() //nolint:errcheck // it was only read
	target, err := os.OpenFile(to, os.O_WRONLY|os.O_CREATE|os.O_TRUNC, 0o600)
	if err != nil {
		return err
	}
	_, err = io.Copy(target, source)
	return errors.Join(err, target.Close())
}

func replay(
	ctx context.Context, logger *zap.Logger, database backend.Backend, snapshotIndex uint64, log []*raftpb.Entry,
) ([]meta.Entry, error) {
	applied, _ := schema.ReadConsistentIndex(database.ReadTx())
	if applied < snapshotIndex {
		return nil, fmt.Errorf("the database ends at entry %d, and the log begins after %d", applied, snapshotIndex)
	}
	leases := lease.NewLessor(logger, database, membership.NewCluster(logger), lease.LessorConfig{})
	defer leases.Stop()
	keys := mvcc.NewStore(logger, database, leases, mvcc.StoreConfig{})
	defer keys.Close() //nolint:errcheck // it only stops a goroutine
	for _, entry := range log {
		if entry.GetIndex() <= applied || entry.GetType() != raftpb.EntryNormal {
			continue
		}
		var request pb.InternalRaftRequest
		if err := proto.Unmarshal(entry.Data, &request); err != nil {
			return nil, fmt.Errorf("entry %d of the log: %w", entry.GetIndex(), err)
		}
		// A Store makes only these requests. A request that fails here also failed when it was first applied.
		switch {
		case request.Txn != nil:
			_, _, _ = txn.Txn(ctx, logger, request.Txn, false, keys, leases, true)
		case request.LeaseGrant != nil:
			_, _ = leases.Grant(lease.LeaseID(request.LeaseGrant.ID), request.LeaseGrant.TTL)
		case request.LeaseRevoke != nil:
			_ = leases.Revoke(lease.LeaseID(request.LeaseRevoke.ID))
		}
	}
	found, err := keys.Range(ctx, []byte(keyPrefix), []byte(clientv3.GetPrefixRangeEnd(keyPrefix)), mvcc.RangeOptions{})
	if err != nil {
		return nil, err
	}
	var entries []meta.Entry
	for _, kv := range found.KVs {
		entries = append(entries, meta.Entry{Key: strings.TrimPrefix(string(kv.Key), keyPrefix), Revision: kv.ModRevision, Value: kv.Value})
	}
	return entries, ctx.Err()
}
