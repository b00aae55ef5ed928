package embeddedetcd

import (
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"go.etcd.io/etcd/server/v3/storage/datadir"
	"go.etcd.io/etcd/server/v3/storage/wal"

	"github.com/pawlmq/pawl/internal/storage/vfs"
)

const (
	recordFile    = "member.json"
	recordVersion = 1
)

// A record says which cluster etcd's files belong to. It is written only once they are complete, so files
// without a record are discarded, and a record without files is ignored.
type record struct {
	Version int `json:"version"`
	lineage
	// Address is this member's address in etcd's membership.
	Address string `json:"address,omitempty"`
	TLS     bool   `json:"tls,omitempty"`
	// Recovered says that the cluster is yet to be founded, by this node alone.
	Recovered bool `json:"recovered,omitempty"`
}

// A lineage identifies an etcd cluster.
type lineage struct {
	// Cluster is "" for a node that is in none.
	Cluster string `json:"cluster,omitempty"`
	// Replaces lists the clusters from which it was recovered.
	Replaces []string `json:"replaces,omitempty"`
}

func readRecord(dir string) (r record, err error) {
	path := filepath.Join(dir, recordFile)
	data, err := os.ReadFile(path)
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return record{}, nil
	case err != nil:
		return record{}, err
	case json.Unmarshal(data, &r) != nil || r.Version == 0:
		return record{}, fmt.Errorf("%s is damaged: %s", path, repairAdvice(dir))
	case r.Version != recordVersion:
		return record{}, fmt.Errorf("the format of %s is not version %d: it needs a newer Pawl", path, recordVersion)
	case !r.Recovered && !wal.Exist(datadir.ToWALDir(dir)):
		return record{}, nil
	}
	return r, nil
}

func repairAdvice(dir string) string {
	return fmt.Sprintf("if the other nodes have a quorum, delete %s, and they will refill it", dir)
}

func writeRecord(dir string, r record) error {
	r.Version = recordVersion
	data, err := json.Marshal(r)
	if err == nil {
		// etcd syncs its own folders, but not the one above them.
		err = vfs.MakeDir(vfs.Disk, dir)
	}
	if err == nil {
		err = vfs.ReplaceFile(vfs.Disk, filepath.Join(dir, recordFile), append(data, '\n'))
	}
	return err
}

// discardFiles removes all of etcd's files. It renames their directory first, so that a crash cannot leave a
// member with only a part of them.
func discardFiles(dir string) error {
	discarded := filepath.Join(dir, "discarded")
	if err := os.RemoveAll(discarded); err != nil {
		return err
	}
	if err := os.Rename(datadir.ToMemberDir(dir), discarded); errors.Is(err, fs.ErrNotExist) {
		return nil
	} else if err != nil {
		return err
	}
	if err := vfs.Disk.SyncDir(dir); err != nil {
		return err
	}
	return os.RemoveAll(discarded)
}

// discardState removes the record and etcd's files, which leaves a node that is in no cluster.
func (m *Member) discardState() error {
	m.record.Store(&record{})
	if err := os.Remove(filepath.Join(m.dir, recordFile)); err == nil {
		if err := vfs.Disk.SyncDir(m.dir); err != nil {
			return err
		}
	} else if !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return discardFiles(m.dir)
}

// saveRecord records that etcd's files are complete, and which cluster they belong to.
func (m *Member) saveRecord(of lineage) error {
	r := record{lineage: of, Address: m.address, TLS: m.cfg.TLS != nil}
	err := writeRecord(m.dir, r)
	if err == nil {
		m.record.Store(&r)
	}
	return err
}
