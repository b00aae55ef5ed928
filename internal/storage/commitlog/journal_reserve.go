package commitlog

import (
	"errors"
	"os"
	"path/filepath"
	"slices"
)

// The journal ends in zeros, which later records overwrite. So on a full disk a log can still
// record the producers of the segments that it is about to delete.

// makeRoom grows the file to hold the snapshots. If it cannot, the journal is as good as it
// was, and their logs are due for the next checkpoint. The caller holds writing.
func (j *journal) makeRoom(snapshots []snapshot) error {
	var unsaved []*Log
	needed := j.size
	for _, s := range snapshots {
		if l := s.log; l != nil {
			l.mu.Lock()
			if !l.closed && s.version > l.savedVersion {
				unsaved, needed = append(unsaved, l), needed+int64(recordOverhead+len(l.name)+len(s.state))
			}
			l.mu.Unlock()
		}
	}
	if len(unsaved) == 0 {
		return nil
	}
	err := j.grow(needed)
	if err != nil {
		for _, l := range unsaved {
			l.mu.Lock()
			l.changed()
			l.mu.Unlock()
		}
	}
	return err
}

// grow fails only if the file stays shorter than needed. The reserve is as much as there is room for.
func (j *journal) grow(needed int64) error {
	if j.reserveBytes == 0 || j.stale || j.allocated >= needed+j.reserveBytes/2 {
		return nil
	}
	f, err := j.fs.OpenFile(j.path, os.O_RDWR)
	if err != nil {
		return err
	}
	j.allocated = max(j.allocated, j.size)
	n, err := f.WriteAt(make([]byte, needed+j.reserveBytes-j.allocated), j.allocated)
	j.allocated += int64(n)
	err = errors.Join(err, f.Close())
	if j.allocated < needed {
		return err
	}
	return nil
}

// hasRoomToRewrite keeps a full disk from failing a commit for which there is room in the file.
func (j *journal) hasRoomToRewrite() bool {
	_, usable, err := j.fs.Space(filepath.Dir(j.path))
	return err != nil || usable > 2*(j.liveBytes+j.reserveBytes)
}

func allZeros(data []byte) bool {
	return !slices.ContainsFunc(data, func(b byte) bool { return b != 0 })
}
