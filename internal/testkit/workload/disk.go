package workload

import (
	"errors"
	"fmt"
	"log/slog"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"

	"github.com/pawlmq/pawl/internal/storage/batch"
	"github.com/pawlmq/pawl/internal/storage/commitlog"
	"github.com/pawlmq/pawl/internal/storage/vfs"
	"github.com/pawlmq/pawl/internal/testkit/history"
)

var logName = regexp.MustCompile(`^(.+)-(\d{1,9})\.[0-9a-f]{32}$`)

// ReadReplicas returns the logs in the data directory of a node that is not running.
// It recovers them, as a start would. A replica that has never had a record is not
// on disk: see AddMissing.
func ReadReplicas(node int32, files vfs.FS, dataDir string) (replicas []history.Replica, err error) {
	store, err := commitlog.OpenStore(files, filepath.Join(dataDir, "logs"), commitlog.Options{Logger: slog.New(slog.DiscardHandler)})
	if err != nil {
		return nil, err
	}
	defer func() { err = errors.Join(err, store.Close()) }()
	for _, name := range store.Names() {
		parts := logName.FindStringSubmatch(name)
		if parts == nil {
			continue
		}
		index, _ := strconv.Atoi(parts[2]) // the pattern matches only digits
		replica := history.Replica{Node: node, Partition: history.Partition{Topic: parts[1], Index: int32(index)}}
		replica.Compacted = parts[1] == "__consumer_offsets" || parts[1] == "__transaction_state"
		log, err := store.Open(name, commitlog.Config{})
		if err == nil {
			err = readLog(log, &replica)
		}
		if err != nil {
			return nil, fmt.Errorf("reading %s of node %d: %w", replica.Partition, node, err)
		}
		replicas = append(replicas, replica)
	}
	return replicas, nil
}

// AddMissing adds an empty replica for each assigned replica that is not on disk.
func AddMissing(replicas []history.Replica, assigned map[history.Partition][]int32) []history.Replica {
	for p, nodes := range assigned {
		for _, node := range nodes {
			if !slices.ContainsFunc(replicas, func(r history.Replica) bool { return r.Node == node && r.Partition == p }) {
				replicas = append(replicas, history.Replica{Node: node, Partition: p})
			}
		}
	}
	return replicas
}

func readLog(log *commitlog.Log, replica *history.Replica) error {
	replica.Start, replica.End = log.StartOffset(), log.End().Offset
	for offset := replica.Start; offset < replica.End; {
		span, err := log.Read(offset, log.End(), 1<<20, true)
		if err != nil || span.Len() == 0 {
			return err
		}
		batches, err := span.AppendTo(nil)
		offset = span.NextOffset
		span.Release()
		for err == nil && len(batches) > 0 {
			var b batch.Batch
			if b, batches, err = batch.Next(batches); err == nil {
				err = readBatch(b, replica)
			}
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func readBatch(b batch.Batch, replica *history.Replica) error {
	if err := b.Verify(); err != nil {
		return err
	}
	entry := history.Entry{LeaderEpoch: b.LeaderEpoch(), ProducerID: b.ProducerID()}
	if b.Control() && b.Count() > 0 {
		commit, _, err := b.Marker()
		if err != nil {
			return err
		}
		entry.Kind = history.AbortMarker
		if commit {
			entry.Kind = history.CommitMarker
		}
	} else if b.Transactional() {
		entry.Kind = history.Transactional
	}
	for record, err := range b.Records() {
		if err != nil {
			return err
		}
		if record.Offset >= replica.Start {
			entry.Offset, entry.Value, entry.TimestampMs = record.Offset, string(record.Value), record.Timestamp
			replica.Entries = append(replica.Entries, entry)
		}
	}
	return nil
}
