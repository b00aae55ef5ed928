// Package filecache keeps a store's open files under a limit, and remembers which of them have
// unsynced writes or a failed fsync. Of Pawl's packages it may import vfs and iolock.
package filecache

import (
	"errors"
	"io/fs"
	"os"
	"sync"
	"sync/atomic"
	"syscall"

	"github.com/pawlmq/pawl/internal/storage/vfs"
)

// ErrClosed is the error for a file, or a log, that has been closed for good.
var ErrClosed = errors.New("it is closed")

// A syncError is a failed fsync.
type syncError struct{ error }

func (e syncError) Unwrap() error { return e.error }

// IsSyncError reports whether err comes from a failed fsync. The data may be lost even if a retry succeeds.
func IsSyncError(err error) bool {
	_, ok := errors.AsType[syncError](err)
	return ok
}

// SyncDir syncs a directory. A failure to open it, as when descriptors run out, is not a sync
// error: it loses nothing, and can be retried.
func SyncDir(fsys vfs.FS, dir string) error {
	err := fsys.SyncDir(dir)
	failed, hasOp := errors.AsType[*fs.PathError](err)
	if err == nil || hasOp && failed.Op == "open" || errors.Is(err, syscall.EMFILE) {
		return err
	}
	return syncError{err}
}

// A Cache closes the least recently used file to make room for another. No caller holds one file
// while it asks for another or waits for a socket, so a wait for room always ends.
type Cache struct {
	FS vfs.FS
	// PieceBytes is the size and the alignment of the writes that Buffered.Buffer makes.
	PieceBytes int
	limit      int

	bufferedBytes atomic.Int64 // the capacity of the Buffered files' buffers
	unsyncedCount atomic.Int64 // of the files in the ring unsynced

	mu      sync.Mutex
	changed sync.Cond
	open    int
	// The heads of two rings of idle open files, oldest first. Closing an unsynced file takes an fsync.
	clean, unsynced File
}

// New returns a Cache of at most limit open files.
func New(fsys vfs.FS, limit int) *Cache {
	c := &Cache{FS: fsys, PieceBytes: PieceBytes, limit: limit}
	c.changed.L = &c.mu
	c.clean.prev, c.clean.next = &c.clean, &c.clean
	c.unsynced.prev, c.unsynced.next = &c.unsynced, &c.unsynced
	return c
}

// Crowded reports whether over half of the permitted files have unsynced writes. If all had, every
// open would wait for an fsync.
func (c *Cache) Crowded() bool { return c.unsyncedCount.Load() > int64(c.limit/2) }

// Touch creates an empty file, unless it exists.
func (c *Cache) Touch(path string) error {
	f := File{Cache: c, Path: path, Create: true}
	defer f.Close()
	if _, err := f.Acquire(); err != nil {
		return err
	}
	f.Release()
	return nil
}

// A File is a path that is opened whenever it is used. It is a vfs.Source. Set the exported fields
// before its first use.
type File struct {
	Cache  *Cache
	Path   string
	Create bool // the first open may create it
	// CloseUnsynced lets the cache close the file without an fsync. Other files are synced first,
	// because the kernel may forget a write-back error once no descriptor is open.
	CloseUnsynced bool

	// The cache's mutex guards the rest.
	busy       bool // it is being opened or closed
	dirty      bool
	closed     bool // for good
	counted    bool // in unsyncedCount
	users      int32
	handle     vfs.File
	syncErr    error
	prev, next *File
}

// SetCloseUnsynced changes CloseUnsynced from the next write on.
func (f *File) SetCloseUnsynced(allowed bool) {
	f.Cache.mu.Lock()
	defer f.Cache.mu.Unlock()
	f.CloseUnsynced = allowed
}

// Acquire opens the file if need be, and keeps it open until Release.
func (f *File) Acquire() (vfs.File, error) {
	c := f.Cache
	c.mu.Lock()
	defer c.mu.Unlock()
	for {
		switch {
		case f.closed:
			return nil, ErrClosed
		case f.busy:
			c.changed.Wait()
		case f.handle != nil:
			f.leaveRing()
			f.users++
			return f.handle, nil
		case c.open < c.limit:
			if err := f.openHandle(); err != nil {
				return nil, err
			}
		case c.clean.next != &c.clean:
			c.clean.next.closeHandle(false)
		case c.unsynced.next != &c.unsynced:
			c.unsynced.next.closeHandle(true)
		default:
			c.changed.Wait()
		}
	}
}

// Release ends an Acquire.
func (f *File) Release() { f.release(false) }

func (f *File) release(wrote bool) {
	c := f.Cache
	c.mu.Lock()
	defer c.mu.Unlock()
	f.dirty = f.dirty || wrote
	f.users--
	if f.users > 0 {
		return
	}
	ring := &c.clean
	if f.dirty && !f.CloseUnsynced {
		ring, f.counted = &c.unsynced, true
		c.unsyncedCount.Add(1)
	}
	f.prev, f.next = ring.prev, ring
	f.prev.next, ring.prev = f, f
	c.changed.Broadcast()
}

func (f *File) leaveRing() {
	if f.next != nil {
		f.prev.next, f.next.prev = f.next, f.prev
		f.prev, f.next = nil, nil
	}
	if f.counted {
		f.counted = false
		f.Cache.unsyncedCount.Add(-1)
	}
}

// unlocked runs an open or a close of f without the cache's mutex.
func (f *File) unlocked(operation func()) {
	f.busy = true
	f.Cache.mu.Unlock()
	operation()
	f.Cache.mu.Lock()
	f.busy = false
	f.Cache.changed.Broadcast()
}

func (f *File) openHandle() (err error) {
	flag := os.O_RDWR
	if f.Create {
		flag |= os.O_CREATE
	}
	var handle vfs.File
	f.Cache.open++
	f.unlocked(func() { handle, err = f.Cache.FS.OpenFile(f.Path, flag) })
	if err != nil {
		f.Cache.open--
		return err
	}
	f.handle, f.Create = handle, false
	return nil
}

func (f *File) closeHandle(sync bool) {
	f.leaveRing()
	handle := f.handle
	var syncErr, closeErr error
	f.unlocked(func() {
		if sync {
			syncErr = handle.Sync()
		}
		closeErr = handle.Close()
	})
	if sync {
		f.noteSync(syncErr)
		f.dirty = false
	} else if f.dirty {
		f.noteSync(closeErr) // some file systems report write-back errors at a close
	}
	f.handle = nil
	f.Cache.open--
}

func (f *File) noteSync(err error) {
	if f.syncErr == nil && err != nil {
		f.syncErr = syncError{err}
	}
}

// WriteAt implements io.WriterAt.
func (f *File) WriteAt(p []byte, position int64) (int, error) {
	handle, err := f.Acquire()
	if err != nil {
		return 0, err
	}
	defer f.release(true)
	return handle.WriteAt(p, position)
}

// Truncate sets the file's size.
func (f *File) Truncate(size int64) error {
	handle, err := f.Acquire()
	if err != nil {
		return err
	}
	defer f.release(true)
	return handle.Truncate(size)
}

// TruncateAndSync sets the file's size, durably.
func (f *File) TruncateAndSync(size int64) error {
	if err := f.Truncate(size); err != nil {
		return err
	}
	return f.Sync()
}

// Sync makes the writes that have returned durable. Once an fsync has failed, it always returns
// that error. Calls must not overlap.
func (f *File) Sync() error {
	c := f.Cache
	c.mu.Lock()
	needed, err := f.dirty && !f.closed, f.syncErr
	c.mu.Unlock()
	if !needed || err != nil {
		return err
	}
	handle, err := f.Acquire()
	if err != nil {
		return err
	}
	defer f.Release()
	c.mu.Lock()
	defer c.mu.Unlock()
	if f.dirty && f.syncErr == nil { // the cache may have synced and closed it meanwhile
		f.dirty = false
		c.mu.Unlock()
		err = handle.Sync()
		c.mu.Lock()
		f.noteSync(err)
	}
	return f.syncErr
}

// TakeOver closes old, which has the same path, and inherits its unsynced writes and its sync error.
func (f *File) TakeOver(old *File) {
	old.Close()
	f.Cache.mu.Lock()
	defer f.Cache.mu.Unlock()
	f.dirty, f.syncErr = old.dirty, old.syncErr
}

// Close closes the file for good, without an fsync.
func (f *File) Close() {
	c := f.Cache
	c.mu.Lock()
	defer c.mu.Unlock()
	f.closed = true
	for f.busy || f.users > 0 {
		c.changed.Wait()
	}
	if f.handle != nil {
		f.closeHandle(false)
	}
}
