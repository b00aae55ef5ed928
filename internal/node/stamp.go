package node

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"github.com/pawlmq/pawl/internal/cluster/controller"
	"github.com/pawlmq/pawl/internal/storage/vfs"
)

// A stamp is a counter that a node raises both in its logs directory and in the metadata, to detect
// when either is restored from an older copy. It is stored as the name of an empty file, since
// a rename is atomic and needs no space.
type stamp struct {
	// A renewal writes proposed here, then the same number to the metadata, and then
	// confirmed here. So wherever a crash falls, the metadata's number lies between the
	// two, unless the logs or the metadata are an older copy.
	confirmed, proposed int64
	// stopped says that the logs were closed cleanly under this stamp.
	stopped bool
}

const (
	stampPrefix = "@stamp-"
	stampLayout = stampPrefix + "v1-%d-%d-%t"
)

func (s stamp) fileName() string { return fmt.Sprintf(stampLayout, s.confirmed, s.proposed, s.stopped) }

// condition compares the logs' stamp with the number in the metadata.
func (s stamp) condition(recorded int64) controller.Condition {
	switch {
	case recorded > s.proposed:
		return controller.LostDisk
	case recorded < s.confirmed:
		return controller.AheadOfMetadata
	case s.stopped:
		return controller.Intact
	}
	return controller.Crashed
}

// A stampFile is the stamp on disk.
type stampFile struct {
	files vfs.FS
	dir   string
	stamp
	// names is empty before the first stamp. It has several if a copy was restored on
	// top of newer files, and then the oldest counts.
	names []string
}

// readStamp finds the stamp in dir. used is false if dir is missing or empty.
func readStamp(files vfs.FS, dir string) (f *stampFile, used bool, err error) {
	f = &stampFile{files: files, dir: dir}
	entries, err := files.List(dir)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, false, err
	}
	for _, entry := range entries {
		used = used || entry.Name != "lost+found"
		if !strings.HasPrefix(entry.Name, stampPrefix) {
			continue
		}
		var found stamp
		if _, err := fmt.Sscanf(entry.Name, stampLayout, &found.confirmed, &found.proposed, &found.stopped); err != nil {
			return nil, false, fmt.Errorf("%s is not a stamp of version 1: it needs a newer Pawl", filepath.Join(dir, entry.Name))
		}
		if len(f.names) == 0 || found.proposed < f.proposed {
			f.stamp = found
		}
		f.names = append(f.names, entry.Name)
	}
	f.stopped = f.stopped && len(f.names) == 1
	return f, used, nil
}

// propose durably takes a number above both the file's and the one recorded in the metadata.
func (f *stampFile) propose(recorded int64) (int64, error) {
	next := stamp{confirmed: f.confirmed, proposed: max(f.proposed, recorded) + 1}
	return next.proposed, f.write(next)
}

// confirm notes that the metadata has the number that was proposed last.
func (f *stampFile) confirm() error {
	return f.write(stamp{confirmed: f.proposed, proposed: f.proposed})
}

func (f *stampFile) markStopped() error { return f.write(stamp{f.confirmed, f.proposed, true}) }

func (f *stampFile) write(next stamp) error {
	if err := f.rename(next.fileName()); err != nil {
		return err
	}
	f.stamp = next
	return f.files.SyncDir(f.dir)
}

func (f *stampFile) rename(name string) error {
	if len(f.names) == 0 {
		file, err := f.files.OpenFile(filepath.Join(f.dir, name), os.O_RDWR|os.O_CREATE)
		if err != nil {
			return err
		}
		f.names = []string{name}
		return file.Close()
	}
	for ; len(f.names) > 1; f.names = f.names[1:] {
		if err := f.files.Remove(filepath.Join(f.dir, f.names[0])); err != nil {
			return err
		}
	}
	err := f.files.Rename(filepath.Join(f.dir, f.names[0]), filepath.Join(f.dir, name))
	if errors.Is(err, fs.ErrNotExist) {
		f.names = nil // somebody has deleted the empty file
		return f.rename(name)
	}
	if err == nil {
		f.names[0] = name
	}
	return err
}
