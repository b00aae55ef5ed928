package commitlog

import (
	"os"
	"sync"

	"github.com/pawlmq/pawl/internal/storage/vfs"
)

// A fileCache keeps a store's open files under a limit, by closing the least
// recently used. Nobody holds one file while asking for another, or while
// waiting for a socket, so a wait for room always ends.
type fileCache struct {
	fs    vfs.FS
	limit int

	mu      sync.Mutex
	changed sync.Cond
	open    int
	// The rings of open files that nobody is using, oldest first, by whether
	// closing one takes an fsync.
	clean, unsynced file
	unsyncedCount   int
}

func newFileCache(fsys vfs.FS, limit int) *fileCache {
	c := &fileCache{fs: fsys, limit: limit}
	c.changed.L = &c.mu
	for _, ring := range []*file{&c.clean, &c.unsynced} {
		ring.prev, ring.next = ring, ring
	}
	return c
}

// A file is a path that is opened when used. It is a vfs.Source.
type file struct {
	cache *fileCache
	path  string

	// The rest is under the cache's mutex.

	// A lax file may be closed without an fsync. Any other is synced first, since
	// the kernel may forget a write-back error once no descriptor is open.
	lax        bool
	create     bool // the next open may create it
	busy       bool // being opened or closed
	dirty      bool
	closed     bool // for good
	counted    bool // in unsyncedCount
	users      int32
	handle     vfs.File
	syncErr    error
	prev, next *file
}

// setLax applies from the next write on.
func (f *file) setLax(lax bool) {
	f.cache.mu.Lock()
	defer f.cache.mu.Unlock()
	f.lax = lax
}

func (f *file) unlist() {
	if f.next != nil {
		f.prev.next, f.next.prev = f.next, f.prev
		f.prev, f.next = nil, nil
	}
	if f.counted {
		f.counted = false
		f.cache.unsyncedCount--
	}
}

// mayStayUnsynced reports whether the file is open, and enough others can be closed
// without an fsync. If none could, each open would wait for one.
func (f *file) mayStayUnsynced() bool {
	c := f.cache
	c.mu.Lock()
	defer c.mu.Unlock()
	return f.handle != nil && !f.busy && c.unsyncedCount <= c.limit/2
}

// unlocked runs an open or close of f without the cache's mutex.
func (f *file) unlocked(operation func()) {
	f.busy = true
	f.cache.mu.Unlock()
	operation()
	f.cache.mu.Lock()
	f.busy = false
	f.cache.changed.Broadcast()
}

// Acquire opens the file if need be, and keeps it open until Release.
func (f *file) Acquire() (vfs.File, error) {
	c := f.cache
	c.mu.Lock()
	defer c.mu.Unlock()
	for {
		switch {
		case f.closed:
			return nil, errClosed
		case f.busy:
			c.changed.Wait()
		case f.handle != nil:
			f.unlist()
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

func (f *file) openHandle() (err error) {
	flag := os.O_RDWR
	if f.create {
		flag |= os.O_CREATE
	}
	var handle vfs.File
	f.cache.open++
	f.unlocked(func() { handle, err = f.cache.fs.OpenFile(f.path, flag) })
	if err != nil {
		f.cache.open--
		return err
	}
	f.handle, f.create = handle, false
	return nil
}

func (f *file) closeHandle(sync bool) {
	f.unlist()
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
		f.noteSync(closeErr) // some file systems report write-back errors here
	}
	f.handle = nil
	f.cache.open--
}

func (f *file) noteSync(err error) {
	if f.syncErr == nil && err != nil {
		f.syncErr = syncError{err}
	}
}

// Release ends an Acquire.
func (f *file) Release() { f.release(false) }

func (f *file) release(wrote bool) {
	c := f.cache
	c.mu.Lock()
	defer c.mu.Unlock()
	f.dirty = f.dirty || wrote
	f.users--
	if f.users > 0 {
		return
	}
	ring := &c.clean
	if f.dirty && !f.lax {
		ring, f.counted = &c.unsynced, true
		c.unsyncedCount++
	}
	f.prev, f.next = ring.prev, ring
	f.prev.next, ring.prev = f, f
	c.changed.Broadcast()
}

func (f *file) WriteAt(p []byte, position int64) (int, error) {
	handle, err := f.Acquire()
	if err != nil {
		return 0, err
	}
	defer f.release(true)
	return handle.WriteAt(p, position)
}

func (f *file) truncate(size int64) error {
	handle, err := f.Acquire()
	if err != nil {
		return err
	}
	defer f.release(true)
	return handle.Truncate(size)
}

// A syncError is a failed fsync. What it was to save may be gone even if a retry
// succeeds.
type syncError struct{ error }

func (e syncError) Unwrap() error { return e.error }

// sync makes the writes that have returned durable. Once an fsync has failed it
// always returns that syncError. Calls must not overlap.
func (f *file) sync() error {
	c := f.cache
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
	if f.dirty && f.syncErr == nil { // unless it was closed, and so synced, meanwhile
		f.dirty = false
		c.mu.Unlock()
		err = handle.Sync()
		c.mu.Lock()
		f.noteSync(err)
	}
	return f.syncErr
}

// takeOver closes old, which has the same path, and answers for its unsynced writes.
func (f *file) takeOver(old *file) {
	old.close()
	f.cache.mu.Lock()
	defer f.cache.mu.Unlock()
	f.dirty, f.syncErr = old.dirty, old.syncErr
}

// close closes the file for good, without an fsync.
func (f *file) close() {
	c := f.cache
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
