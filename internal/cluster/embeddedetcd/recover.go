package embeddedetcd

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"path/filepath"

	"github.com/google/uuid"

	"github.com/pawlmq/pawl/internal/cluster/meta"
	"github.com/pawlmq/pawl/internal/node"
	"github.com/pawlmq/pawl/internal/storage/vfs"
)

// Recover makes a stopped member's directory that of a single node with all the
// cluster's topics, which will found a new cluster without waiting for its peers.
// With dryRun it only says what that would save. If it is cut short, it can be run again.
func Recover(ctx context.Context, dataDir string, dryRun bool, logger *slog.Logger) (salvage meta.Salvage, nodeID int32, err error) {
	remnant, err := node.OpenStoppedMember(vfs.Disk, dataDir)
	if err != nil {
		return salvage, 0, err
	}
	defer func() { err = errors.Join(err, remnant.Close()) }()
	dir := filepath.Join(dataDir, etcdDir)
	known, err := readRecord(dir)
	if err != nil {
		return salvage, 0, err
	}
	if known.Cluster == "" {
		return salvage, 0, fmt.Errorf("%s has no copy of the cluster's metadata: use another node's directory, or with --etcd, restore that etcd", dataDir)
	}
	entries, err := readFiles(ctx, dir, logger)
	if err != nil {
		return salvage, 0, fmt.Errorf("reading the cluster's metadata in %s: %w", dir, err)
	}
	if salvage, nodeID, err = remnant.Salvage(ctx, entries); err != nil || dryRun {
		return salvage, nodeID, err
	}
	// This comes first, since it keeps the directory out of the old cluster.
	if !known.Recovered {
		err = writeRecord(dir, record{Recovered: true, lineage: lineage{Cluster: uuid.NewString(), Replaces: append(known.Replaces, known.Cluster)}})
	}
	if err == nil {
		err = remnant.MakeSingle(salvage)
	}
	if err == nil {
		err = discardFiles(dir)
	}
	return salvage, nodeID, err
}
