package node

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/google/uuid"

	"github.com/pawlmq/pawl/internal/storage/vfs"
)

const (
	memberName = "pawl member "
	memberText = memberName + "1\nidentity %q\nunsynced %t\n"

	// idFile is in the logs directory, so that it is lost when they are.
	idFile = logsDir + "/directory.id"
	idText = "pawl directory id 1\n%s\n"
)

// A memberRecord is what a directory knows of its place in a cluster.
type memberRecord struct {
	// Identity identifies the shared store, and is "" until the node has reached one.
	Identity string
	// Unsynced says that the logs may lack records that the cluster believes they have.
	Unsynced bool
}

func (d *dataDir) readMember() error {
	return d.readVersioned(memberFile, memberName, memberText, &d.member.Identity, &d.member.Unsynced)
}

func (d *dataDir) writeMember(record memberRecord) error {
	err := vfs.ReplaceFile(d.files, d.file(memberFile), fmt.Appendf(nil, memberText, record.Identity, record.Unsynced))
	if err == nil {
		d.member = record
	}
	return err
}

func (d *dataDir) markUnsynced(unsynced bool) error {
	if unsynced == d.member.Unsynced {
		return nil
	}
	return d.refusal(d.writeMember(memberRecord{Identity: d.member.Identity, Unsynced: unsynced}))
}

// id returns the id of the directory's logs, or uuid.Nil if they have none yet. A damaged
// id counts as none, so the logs then count as a new disk.
func (d *dataDir) id() (uuid.UUID, error) {
	data, err := vfs.ReadFile(d.files, d.file(filepath.FromSlash(idFile)))
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return uuid.Nil, err
	}
	var text string
	_, _ = fmt.Sscanf(string(data), idText, &text) // on failure, text is not a valid id
	if id, err := uuid.Parse(text); err == nil {
		return id, nil
	}
	return uuid.Nil, nil
}

// bind ties the directory to a shared store, and returns its id. It writes nothing
// after the first time, so a node can start on a full disk.
func (d *dataDir) bind(identity string) (uuid.UUID, error) {
	if d.member.Identity != identity {
		if err := d.writeMember(memberRecord{Identity: identity}); err != nil {
			return uuid.Nil, err
		}
	}
	if err := vfs.MakeDir(d.files, d.file(logsDir)); err != nil {
		return uuid.Nil, err
	}
	id, err := d.id()
	if err != nil {
		return uuid.Nil, err
	}
	if id != uuid.Nil {
		return id, d.files.SyncDir(d.file(logsDir))
	}
	return d.renewID()
}

// renewID makes the logs count as a new disk.
func (d *dataDir) renewID() (uuid.UUID, error) {
	id := uuid.New()
	return id, vfs.ReplaceFile(d.files, d.file(idFile), fmt.Appendf(nil, idText, id))
}

// runText names a run with its host and path, so that a copy of the directory does not match.
func (d *dataDir) runText(incarnation uuid.UUID) []byte {
	host, _ := os.Hostname() // without one, the path must do
	return fmt.Appendf(nil, "pawl run 1\n%s %q %q\n", incarnation, host, d.path)
}

// noteLockedBy lets the next start skip the wait for this run's lease to expire.
// It is only an optimization, so errors are ignored.
func (d *dataDir) noteLockedBy(incarnation uuid.UUID) {
	if file, err := d.files.OpenFile(d.file(runFile), os.O_RDWR|os.O_CREATE|os.O_TRUNC); err == nil {
		_, _ = file.WriteAt(d.runText(incarnation), 0)
		_ = file.Close()
	}
}

// wasLockedBy reports whether a run held this directory's lock. If so it has ended, since we hold it now.
func (d *dataDir) wasLockedBy(incarnation uuid.UUID) bool {
	text, _ := vfs.ReadFile(d.files, d.file(runFile)) // an unreadable file proves nothing
	return bytes.Equal(text, d.runText(incarnation))
}

// dropJournal removes the journal, once the shared store has all that it held.
func (d *dataDir) dropJournal() error {
	if d.journal == nil {
		return nil
	}
	err := d.journal.Close()
	d.journal = nil
	if err != nil {
		return err
	}
	return d.remove(journalFile)
}

func (d *dataDir) remove(name string) error {
	if err := d.files.Remove(d.file(name)); err != nil {
		return err
	}
	return d.files.SyncDir(d.path)
}
