package node

import (
	"errors"
	"fmt"
	"io"
	"path/filepath"
	"slices"
	"strings"

	"github.com/pawlmq/pawl/internal/cluster/meta"
	"github.com/pawlmq/pawl/internal/storage/vfs"
)

// The top level of a data directory. It has a journal, a member file, or both.
const (
	formatFile  = "pawl.format"
	lockFile    = "pawl.lock"
	journalFile = "metadata.journal"
	memberFile  = "pawl.member"
	runFile     = "pawl.run"
	logsDir     = "logs"
	scheduleDir = "schedule"

	formatName = "pawl data directory "
	formatText = formatName + "1\nnode %d\n"
)

// A dataDir is a data directory that this process has locked.
type dataDir struct {
	files vfs.FS
	path  string
	lock  io.Closer
	// journal is nil once the metadata is in a shared store.
	journal meta.Store
	contents
}

// contents is what inspect finds in a directory.
type contents struct {
	fresh      bool // it is yet to be set up
	hasJournal bool
	nodeID     int32
	member     memberRecord
}

// openDataDir locks a directory, sets it up if it is new, and opens its journal.
// A node without a shared store always has a journal.
func openDataDir(files vfs.FS, path string, nodeID int32, shared bool, journalReserveBytes int64) (*dataDir, error) {
	d := &dataDir{files: files, path: path}
	if err := vfs.MakeDir(files, path); err != nil {
		return nil, d.refusal(err)
	}
	err := d.acquire(func() error {
		switch {
		case !d.fresh && d.nodeID != nodeID:
			return fmt.Errorf("it belongs to node %d, not to node %d", d.nodeID, nodeID)
		case d.member.Identity != "" && !shared:
			return errors.New("it belongs to a cluster: start it with that cluster's --peers or --etcd, or see `pawl cluster recover`")
		}
		return nil
	})
	if err != nil {
		return nil, err
	}
	if err := d.setUp(nodeID, shared, journalReserveBytes); err != nil {
		_ = d.close() // the first error is the one to act on
		return nil, d.refusal(err)
	}
	return d, nil
}

// acquire locks the directory, if its contents pass the check.
func (d *dataDir) acquire(check func() error) error {
	inspect := func() error {
		if err := d.inspect(); err != nil {
			return err
		}
		return check()
	}
	// Inspecting before locking leaves another program's directory untouched.
	err := inspect()
	if err == nil {
		d.lock, err = d.files.Lock(d.file(lockFile))
	}
	if errors.Is(err, vfs.ErrLocked) {
		return fmt.Errorf("the data directory %s is %w: is another Pawl running on it?", d.path, vfs.ErrLocked)
	}
	if err == nil {
		if err = inspect(); err != nil {
			_ = d.lock.Close() // the first error is the one to act on
		}
	}
	return d.refusal(err)
}

func (d *dataDir) setUp(nodeID int32, shared bool, journalReserveBytes int64) (err error) {
	if d.hasJournal || !shared {
		d.journal, err = meta.OpenFileWithReserve(d.files, d.file(journalFile), journalReserveBytes)
	} else if d.fresh {
		err = d.writeMember(memberRecord{})
	}
	if err == nil && shared && !d.fresh {
		// After a kill, the member file may be visible and yet not durable.
		err = d.files.SyncDir(d.path)
	}
	if err != nil || !d.fresh {
		return err
	}
	// The format file comes last, so a directory that has it is completely set up.
	return vfs.ReplaceFile(d.files, d.file(formatFile), fmt.Appendf(nil, formatText, nodeID))
}

func (d *dataDir) file(name string) string { return filepath.Join(d.path, name) }

func (d *dataDir) refusal(cause error) error {
	if cause == nil {
		return nil
	}
	return fmt.Errorf("cannot use the data directory %s: %w", d.path, cause)
}

// inspect fills in the contents, or says why the directory cannot be used.
func (d *dataDir) inspect() error {
	entries, err := d.files.List(d.path)
	if err != nil {
		return err
	}
	has := func(name string) bool {
		return slices.ContainsFunc(entries, func(e vfs.Entry) bool { return e.Name == name })
	}
	d.contents = contents{fresh: !has(formatFile), hasJournal: has(journalFile)}
	switch {
	case d.fresh && has("meta.properties"):
		return errors.New("it holds Apache Kafka's data, which Pawl cannot read")
	case d.fresh && has(logsDir):
		return fmt.Errorf("it has %s but no %s, so it is not Pawl's or is incomplete", logsDir, formatFile)
	case d.fresh:
		return nil
	}
	if err := d.readVersioned(formatFile, formatName, formatText, &d.nodeID); err != nil {
		return err
	}
	if has(memberFile) {
		if err := d.readMember(); err != nil {
			return err
		}
	}
	if !d.hasJournal && d.member.Identity == "" && (has(logsDir) || !has(memberFile)) {
		return fmt.Errorf("%s is missing, and no %s names a cluster that has the metadata", journalFile, memberFile)
	}
	return nil
}

// readVersioned scans a small file whose first line is its kind and its version.
func (d *dataDir) readVersioned(name, kind, layout string, fields ...any) error {
	data, err := vfs.ReadFile(d.files, d.file(name))
	if err != nil {
		return err
	}
	text := string(data)
	if _, err = fmt.Sscanf(text, layout, fields...); err == nil {
		return nil
	}
	if strings.HasPrefix(text, kind) && !strings.HasPrefix(text, kind+"1\n") {
		return fmt.Errorf("the format of %s is not version 1: it needs a newer Pawl", name)
	}
	return fmt.Errorf("%s is damaged", name)
}

func (d *dataDir) close() (err error) {
	if d.journal != nil {
		err = d.journal.Close()
	}
	return errors.Join(err, d.lock.Close())
}
