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

// A record says whose etcd's files are. It is written only once they are whole, so
// files without one are discarded, and a record without files counts for nothing.
type record struct {
	Version int `json:"version"`
	lineage
	// Address is the one that the other members have for this one.
	Address string `json:"address,omitempty"`
	TLS     bool   `json:"tls,omitempty"`
	// Recovered says that the cluster is yet to be founded, by this node alone.
	Recovered bool `json:"recovered,omitempty"`
}

// A lineage tells one etcd cluster from all others.
type lineage struct {
	// Cluster is "" for a node that is in none.
	Cluster string `json:"cluster,omitempty"`
	// Replaces lists those from which it was recovered.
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

// discardFiles removes all that etcd remembers. Its log goes first and at once, so
// a crash cannot leave a member that has forgotten only a part.
func discardFiles(dir string) error {
	doomed := filepath.Join(dir, "discarded")
	if err := os.RemoveAll(doomed); err != nil {
		return err
	}
	if err := os.Rename(datadir.ToMemberDir(dir), doomed); errors.Is(err, fs.ErrNotExist) {
		return nil
	} else if err != nil {
		return err
	}
	if err := vfs.Disk.SyncDir(dir); err != nil {
		return err
	}
	return os.RemoveAll(doomed)
}

// forget makes the directory that of a node in no cluster.
func (m *Member) forget() error {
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

// remember records that etcd's files are whole, and whose they are.
func (m *Member) remember(of lineage) error {
	r := record{lineage: of, Address: m.address, TLS: m.cfg.TLS != nil}
	err := writeRecord(m.dir, r)
	if err == nil {
		m.record.Store(&r)
	}
	return err
}
