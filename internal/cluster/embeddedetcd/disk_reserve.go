package embeddedetcd

import (
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"syscall"

	"go.etcd.io/etcd/client/pkg/v3/fileutil"
	"go.etcd.io/etcd/server/v3/storage/datadir"
	"go.etcd.io/etcd/server/v3/storage/wal"

	"github.com/pawlmq/pawl/internal/storage/vfs"
)

const (
	// walSegmentBytes is the size of each file of etcd's log. It allocates the next in advance.
	walSegmentBytes = 8 << 20
	// growthBytes are allocated past the end of the database, which is a sparse file.
	growthBytes = 8 << 20
	// With less than lowBytes free, etcd may not be able to begin a file, or to restart.
	lowBytes     = 2 * walSegmentBytes
	ballastBytes = 2 * lowBytes
	ballastFile  = "ballast"
)

// etcd has no option for this, only a package variable. Its default of 64 MB would need a far larger reserve.
func init() { wal.SegmentSizeBytes = walSegmentBytes }

// A diskReserve keeps disk space for etcd, which cannot continue after a failed write. Produces stop before the
// disk is full, but another program may still fill it.
type diskReserve struct {
	dir    string
	logger *slog.Logger

	// database is the file whose blocks are allocated up to allocated. etcd sometimes replaces the file.
	database  os.FileInfo
	allocated int64
}

// freeBytes reports false if the file system does not tell.
func freeBytes(dir string) (int64, bool) {
	_, usable, err := vfs.Disk.Space(dir)
	return usable, err == nil
}

// adjustBallast deletes the ballast file when the disk is nearly full, and recreates it when there is plenty of
// space.
func (r *diskReserve) adjustBallast() {
	path := filepath.Join(r.dir, ballastFile)
	free, known := freeBytes(r.dir)
	info, err := os.Stat(path)
	switch {
	case known && free < lowBytes && err == nil:
		if os.Remove(path) == nil {
			r.logger.Error("the disk is nearly full, so etcd has given up its ballast file to go on: free some space",
				"dir", r.dir, "free_bytes", free)
		}
	case known && free > ballastBytes+2*lowBytes && (err != nil || info.Size() < ballastBytes):
		_ = allocate(path, os.O_CREATE, ballastBytes, true) // the next round tries again
	}
}

// extendDatabase allocates the blocks to which the next commits will be written.
func (r *diskReserve) extendDatabase(size int64) {
	path := datadir.ToBackendFileName(r.dir)
	info, err := os.Stat(path)
	if err != nil || os.SameFile(info, r.database) && size+growthBytes/2 <= r.allocated {
		return
	}
	if allocate(path, 0, size+growthBytes, false) == nil {
		r.database, r.allocated = info, size+growthBytes
	}
}

func allocate(path string, flags int, size int64, extend bool) error {
	file, err := os.OpenFile(path, os.O_WRONLY|flags, 0o600)
	if err != nil {
		return err
	}
	return errors.Join(fileutil.Preallocate(file, size, extend), file.Close())
}

// canDefragment reports whether a second copy of the database would fit.
func canDefragment(dir string) bool {
	free, known := freeBytes(dir)
	info, err := os.Stat(datadir.ToBackendFileName(dir))
	return !known || err != nil || free > info.Size()+lowBytes
}

// adviceFor says what to do about an error of etcd's. It checks the free space too, since some of etcd's
// libraries drop the ENOSPC.
func adviceFor(dir string, cause error) string {
	if free, known := freeBytes(dir); errors.Is(cause, syscall.ENOSPC) || known && free < walSegmentBytes {
		return fmt.Sprintf("the disk of %s is full: free %d MiB there, and start the node again", dir, (ballastBytes+2*lowBytes)>>20)
	}
	return repairAdvice(dir)
}
