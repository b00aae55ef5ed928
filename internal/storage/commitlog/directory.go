package commitlog

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"
	"slices"

	"github.com/twmb/franz-go/pkg/kerr"

	"github.com/pawlmq/pawl/internal/protocol/errcode"
	"github.com/pawlmq/pawl/internal/storage/commitlog/aside"
	"github.com/pawlmq/pawl/internal/storage/commitlog/filecache"
	"github.com/pawlmq/pawl/internal/storage/commitlog/fileformat"
	"github.com/pawlmq/pawl/internal/storage/commitlog/segment"
	"github.com/pawlmq/pawl/internal/storage/vfs"
)

// repairingName is an empty file that exists while recovery or a truncation changes a log. If the
// process is killed, it tells the next recovery that those changes may be visible and yet not durable.
const repairingName = "repairing"

// A directory is where one log's files are.
type directory struct {
	store     *services
	name, dir string
}

func (s *services) directory(name string) directory {
	return directory{s, name, filepath.Join(s.dir, name)}
}

func (d *directory) pathOf(name string) string { return filepath.Join(d.dir, name) }

func (d *directory) syncDir() error { return filecache.SyncDir(d.store.fs, d.dir) }

// syncParent makes the directory's own entry durable.
func (d *directory) syncParent() error { return filecache.SyncDir(d.store.fs, d.store.dir) }

// storageError says what was being done to which log. It passes nil through.
func (d *directory) storageError(doing string, err error) error {
	if err == nil {
		return nil
	}
	return errcode.Errorf(kerr.KafkaStorageError, "%s log %q: %w", doing, d.name, err)
}

func startFileName(offset int64) string { return emptyAt(offset).FileName(segment.StartSuffix) }

func (d *directory) touchStart(offset int64) error {
	return d.store.files.Touch(d.pathOf(startFileName(offset)))
}

// create makes the directory, and the file that recordStart will rename while there is likely to be room for it.
func (d *directory) create(start int64) error {
	if err := d.store.fs.MkdirAll(d.dir); err != nil {
		return err
	}
	_ = d.touchStart(start) // if it fails, recordStart tries again
	return nil
}

// recordStart records the log start offset as the name of an empty file. Renaming the old file takes
// neither a block nor an inode, so retention can free a disk that is full.
func (d *directory) recordStart(old, offset int64) error {
	err := d.store.fs.Rename(d.pathOf(startFileName(old)), d.pathOf(startFileName(offset)))
	if errors.Is(err, fs.ErrNotExist) {
		err = d.touchStart(offset)
	}
	if err != nil {
		return err
	}
	return d.syncDir()
}

// A listing is the files of a log that its directory has.
type listing struct {
	sizes       map[string]int64 // by name
	found       []segment.Extent // the segments, except empty appended ones, by base offset and newest first
	listedStart int64            // the greatest log start offset that a file names
}

func (d *directory) list() (l listing, err error) {
	entries, err := d.store.fs.List(d.dir)
	if err != nil {
		return l, err
	}
	l.sizes = make(map[string]int64, len(entries))
	for _, e := range entries {
		named, suffix, ours := parseEntry(e)
		if !ours {
			continue
		} else if e.Dangling {
			return l, danglingLink(d.pathOf(e.Name))
		}
		l.sizes[e.Name] = e.Size
		if suffix == segment.StartSuffix {
			l.listedStart = max(l.listedStart, named.Base)
		} else if suffix == segment.DataSuffix && (named.Generation > 0 || e.Size > 0) {
			l.found = append(l.found, named)
		}
	}
	slices.SortFunc(l.found, func(a, b segment.Extent) int {
		return cmp.Or(cmp.Compare(a.Base, b.Base), cmp.Compare(b.Generation, a.Generation))
	})
	return l, nil
}

// parseEntry reads a name in a log's directory. Files that are not ours are left alone.
func parseEntry(e vfs.Entry) (named segment.Extent, suffix string, ours bool) {
	named, suffix, ours = segment.ParseFileName(e.Name)
	return named, suffix, !e.Dir && (ours || e.Name == repairingName || e.Name == aside.PinName)
}

func danglingLink(path string) error {
	return fmt.Errorf("%s is a symbolic link whose target cannot be reached: mount or restore the target", path)
}

func (l *listing) sizeOf(f *filecache.File) int64 { return l.sizes[filepath.Base(f.Path)] }

// shortSegments returns the recorded segments whose files lack some of their bytes. It ignores the
// tables, since a lookup that fails rebuilds them.
func (l *listing) shortSegments(recorded *segmentList) (short []*segment.Segment) {
	for _, s := range recorded.segmentsFrom(l.listedStart) {
		if l.sizeOf(&s.Data.File) < s.Size {
			short = append(short, s)
		}
	}
	return short
}

func (l *listing) shortError(s *segment.Segment) error {
	return fileformat.Damaged(s.Data.Path, l.sizeOf(&s.Data.File),
		"the file is missing or cut short: %d bytes of it were synced", s.Size)
}

// withoutReplaced drops, from a listing's segments, those that compaction has replaced but not yet deleted.
func withoutReplaced(found []segment.Extent) []segment.Extent {
	end := int64(0)
	return slices.DeleteFunc(found, func(e segment.Extent) bool {
		replaced := e.Base < end
		end = max(end, e.Next)
		return replaced
	})
}
