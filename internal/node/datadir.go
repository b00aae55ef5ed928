package node

import (
	"errors"
	"fmt"
	"io"
	"path/filepath"
	"slices"
	"strings"

	"github.com/pawlmq/pawl/internal/meta"
	"github.com/pawlmq/pawl/internal/vfs"
)

// The top level of a data directory.
const (
	formatFile  = "pawl.format"
	lockFile    = "pawl.lock"
	journalFile = "metadata.journal"
	logsDir     = "logs"

	formatName = "pawl data directory "
	formatText = formatName + "1\nnode %d\n"
)

// openDataDir locks dir, sets it up if it is new, and opens its metadata.
func openDataDir(files vfs.FS, dir string, nodeID int32) (lock io.Closer, store meta.Store, err error) {
	if err = vfs.MakeDir(files, dir); err == nil {
		// Looking before locking leaves another program's directory untouched.
		_, err = inspect(files, dir, nodeID)
	}
	if err == nil {
		lock, err = files.Lock(filepath.Join(dir, lockFile))
	}
	if errors.Is(err, vfs.ErrLocked) {
		return nil, nil, fmt.Errorf("the data directory %s is %w: is another Pawl running on it?", dir, vfs.ErrLocked)
	}
	if err == nil {
		if store, err = openLocked(files, dir, nodeID); err != nil {
			_ = lock.Close() // the first error is the one to act on
		}
	}
	if err != nil {
		return nil, nil, fmt.Errorf("cannot use the data directory %s: %w", dir, err)
	}
	return lock, store, nil
}

func openLocked(files vfs.FS, dir string, nodeID int32) (meta.Store, error) {
	fresh, err := inspect(files, dir, nodeID)
	if err != nil {
		return nil, err
	}
	store, err := meta.OpenFile(files, filepath.Join(dir, journalFile))
	if err != nil || !fresh {
		return store, err
	}
	// The format file comes last, so a directory that has one is whole.
	if err := vfs.ReplaceFile(files, filepath.Join(dir, formatFile), fmt.Appendf(nil, formatText, nodeID)); err != nil {
		_ = store.Close() // nothing was committed
		return nil, err
	}
	return store, nil
}

// inspect reports whether dir is yet to be set up, or why it cannot be used.
func inspect(files vfs.FS, dir string, nodeID int32) (fresh bool, err error) {
	entries, err := files.List(dir)
	if err != nil {
		return false, err
	}
	has := func(name string) bool {
		return slices.ContainsFunc(entries, func(e vfs.Entry) bool { return e.Name == name })
	}
	switch {
	case !has(formatFile) && has("meta.properties"):
		return false, errors.New("it holds Apache Kafka's data, which Pawl cannot read")
	case !has(formatFile) && has(logsDir):
		return false, fmt.Errorf("it has %s but no %s, so it is not Pawl's or is incomplete", logsDir, formatFile)
	case !has(formatFile):
		return true, nil
	}
	format, err := vfs.ReadFile(files, filepath.Join(dir, formatFile))
	if err != nil {
		return false, err
	}
	var owner int32
	_, err = fmt.Sscanf(string(format), formatText, &owner)
	switch {
	case err != nil && strings.HasPrefix(string(format), formatName) && !strings.HasPrefix(string(format), formatName+"1\n"):
		return false, errors.New("its format is not version 1: it needs a newer Pawl")
	case err != nil:
		return false, fmt.Errorf("%s is damaged", formatFile)
	case owner != nodeID:
		return false, fmt.Errorf("it belongs to node %d, not to node %d", owner, nodeID)
	case !has(journalFile):
		// Starting afresh would take every log for a deleted topic's.
		return false, fmt.Errorf("%s is missing", journalFile)
	}
	return false, nil
}
