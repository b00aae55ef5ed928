package node

import (
	"context"
	"errors"

	"github.com/pawlmq/pawl/internal/cluster/meta"
	"github.com/pawlmq/pawl/internal/storage/vfs"
)

// A StoppedMember is the locked data directory of a stopped node, from which its
// cluster can be recovered.
type StoppedMember struct{ dir *dataDir }

// OpenStoppedMember locks the directory, and changes nothing in it.
func OpenStoppedMember(files vfs.FS, path string) (StoppedMember, error) {
	d := &dataDir{files: files, path: path}
	return StoppedMember{d}, d.acquire(func() error {
		switch {
		case d.fresh:
			return errors.New("it holds no data of Pawl's")
		case d.member.Identity == "":
			return errors.New("it is not that of a cluster's member, or was recovered already: start it with `pawl serve`")
		}
		return nil
	})
}

// Salvage works out the metadata that can be recovered, given the content of the member's copy of the
// shared store. It changes nothing.
func (m StoppedMember) Salvage(ctx context.Context, entries []meta.Entry) (salvage meta.Salvage, nodeID int32, err error) {
	d := m.dir
	survivor := meta.Survivor{ID: d.nodeID, Unsynced: d.member.Unsynced}
	if survivor.Directory, err = d.id(); err != nil {
		return salvage, 0, d.refusal(err)
	}
	stamp, _, err := readStamp(d.files, d.file(logsDir))
	if err != nil {
		return salvage, 0, d.refusal(err)
	}
	survivor.Stamp = stamp.proposed
	if d.hasJournal && meta.PartlyAdopted(entries) {
		if d.journal, err = meta.OpenFile(d.files, d.file(journalFile)); err == nil {
			entries, err = d.journal.Read(ctx, "")
		}
	}
	if err == nil {
		salvage, err = meta.Recover(entries, survivor)
	}
	if err == nil && salvage.ClusterID == "" {
		err = errors.New("it has none of the cluster's metadata")
	}
	return salvage, d.nodeID, d.refusal(err)
}

// MakeSingle turns the directory into a single node's, with this metadata. The
// removal of its member file is what takes it out of the old cluster.
func (m StoppedMember) MakeSingle(salvage meta.Salvage) error {
	if err := meta.WriteFile(m.dir.files, m.dir.file(journalFile), salvage.Entries); err != nil {
		return err
	}
	return m.dir.remove(memberFile)
}

// Close unlocks the directory.
func (m StoppedMember) Close() error { return m.dir.close() }
