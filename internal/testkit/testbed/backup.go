package testbed

import (
	"context"
	"encoding/json"
	"errors"
	"io/fs"
	"math"
	"path/filepath"
	"slices"

	"github.com/pawlmq/pawl/internal/cluster/meta"
	"github.com/pawlmq/pawl/internal/storage/vfs"
)

// Backup returns what a node's disk holds at this instant, whether the node runs or not.
func (b *Bed) Backup(id int32) *vfs.Memory { return b.Disk(id).Kill() }

// Restore kills a node if it is running, and replaces a file or directory in its DataDir with the copy in a
// backup. An empty name stands for the whole DataDir. It also removes any limit on the disk's size.
func (b *Bed) Restore(id int32, backup *vfs.Memory, name string) (err error) {
	b.update(func() {
		h := b.host(id)
		b.kill(h)
		h.disk = h.disk.Kill()
		h.disk.SetCapacity(math.MaxInt64 / 2)
		path := filepath.Join(DataDir, name)
		err = errors.Join(vfs.MakeDir(h.disk, DataDir), h.disk.RemoveAll(path),
			h.disk.SyncDir(filepath.Dir(path)), copyTree(backup, h.disk, path))
	})
	return err
}

func copyTree(from, to *vfs.Memory, path string) error {
	if data, err := vfs.ReadFile(from, path); err == nil {
		return vfs.ReplaceFile(to, path, data)
	} else if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	entries, err := from.List(path)
	err = errors.Join(err, vfs.MakeDir(to, path))
	for _, entry := range entries {
		err = errors.Join(err, copyTree(from, to, filepath.Join(path, entry.Name)))
	}
	return err
}

// BackupStore returns what the store holds, but for the keys that are leased.
func (b *Bed) BackupStore(ctx context.Context) ([]meta.Entry, error) {
	store := b.store.Connect(0)
	entries, err := store.Read(ctx, "")
	return slices.DeleteFunc(entries, func(entry meta.Entry) bool { return entry.Leased }), errors.Join(err, store.Close())
}

// RestoreStore replaces the store's content with a backup, like an etcd restore that keeps the revision from
// going back. The backup must fit in one commit.
func (b *Bed) RestoreStore(ctx context.Context, backup []meta.Entry) error {
	current, err := b.BackupStore(ctx)
	if err != nil {
		return err
	}
	txn := meta.Txn{Put: map[string]json.RawMessage{}}
	for _, entry := range current {
		txn.Put[entry.Key] = nil
	}
	for _, entry := range backup {
		txn.Put[entry.Key] = entry.Value
	}
	store := b.store.Connect(0)
	_, err = store.Commit(ctx, txn)
	return errors.Join(err, store.Close())
}
