package vfs

import (
	"errors"
	"io"
	"net"
	"os"
	"sync"

	"golang.org/x/sys/unix"
)

// Sync uses fdatasync, which saves writing the modification time.
func (f *diskFile) Sync() error {
	for {
		if err := unix.Fdatasync(int(f.Fd())); !errors.Is(err, unix.EINTR) {
			return pathError("sync", f.Name(), err)
		}
	}
}

func (f *diskFile) Allocate(offset, n int64) error {
	for {
		err := unix.Fallocate(int(f.Fd()), unix.FALLOC_FL_KEEP_SIZE, offset, n)
		if errors.Is(err, unix.EINVAL) { // POSIX lets a file system give this for an unsupported call
			err = errors.ErrUnsupported
		}
		if !errors.Is(err, unix.EINTR) {
			return pathError("allocate", f.Name(), err)
		}
	}
}

// adviseSequential doubles the kernel's read-ahead, for consumers of records that have left the page cache.
func adviseSequential(f *os.File) {
	_ = unix.Fadvise(int(f.Fd()), 0, 0, unix.FADV_SEQUENTIAL) // it is only advice
}

func openDirect(path string, flag int) (File, error) {
	f, err := os.OpenFile(path, flag|unix.O_DIRECT|unix.O_DSYNC, fileMode)
	if errors.Is(err, unix.EINVAL) { // this file system has no direct I/O
		return Disk.OpenFile(path, flag)
	} else if err != nil {
		return nil, err
	}
	return syncedFile{&diskFile{f}}, nil
}

// A syncedFile is open with O_DSYNC, so that a write and its fsync are one system call.
type syncedFile struct{ *diskFile }

func (syncedFile) Sync() error { return nil }

// WriteAt goes on through the page cache if a direct write is refused. A file system may accept O_DIRECT
// at the open, and then demand a larger alignment than BlockBytes.
func (f syncedFile) WriteAt(p []byte, offset int64) (int, error) {
	n, err := f.diskFile.WriteAt(p, offset)
	if !errors.Is(err, unix.EINVAL) {
		return n, err
	}
	// This clears O_DIRECT. Linux does not let it change O_DSYNC.
	if _, err := unix.FcntlInt(f.Fd(), unix.F_SETFL, unix.O_DSYNC); err != nil {
		return n, pathError("fcntl", f.Name(), err)
	}
	return f.diskFile.WriteAt(p, offset)
}

func adviseHugePages(p []byte) { _ = unix.Madvise(p, unix.MADV_HUGEPAGE) } // a refusal only costs speed

// A transfer is the state of one sendDirect, pooled with its callback so that
// sending allocates neither.
type transfer struct {
	src         Source
	offset, end int64
	err         error
	step        func(socket uintptr) bool
}

var transfers = sync.Pool{New: func() any {
	t := new(transfer)
	t.step = t.advance
	return t
}}

// sendDirect sends with sendfile. It stops short without an error if this kind
// of file or socket does not support sendfile.
func sendDirect(conn *net.TCPConn, src Source, offset, n int64) (int64, error) {
	raw, err := conn.SyscallConn()
	if err != nil {
		return 0, err
	}
	t := transfers.Get().(*transfer)
	defer transfers.Put(t)
	t.src, t.offset, t.end = src, offset, offset+n
	if err = raw.Write(t.step); err == nil {
		err = t.err
	}
	t.src, t.err = nil, nil
	return t.offset - offset, err
}

// advance sends what the socket takes without waiting, and reports whether the
// transfer is over.
func (t *transfer) advance(socket uintptr) bool {
	file, err := t.src.Acquire()
	if err != nil {
		t.err = err
		return true
	}
	defer t.src.Release()
	f, ok := file.(*diskFile)
	for ok && t.offset < t.end && t.err == nil {
		n, err := unix.Sendfile(int(socket), int(f.Fd()), &t.offset, int(min(t.end-t.offset, 1<<30)))
		switch {
		case errors.Is(err, unix.EAGAIN):
			return false
		case errors.Is(err, unix.EINTR):
		case errors.Is(err, unix.EINVAL), errors.Is(err, errors.ErrUnsupported):
			return true
		case err != nil:
			t.err = pathError("sendfile", f.Name(), err)
		case n == 0:
			t.err = pathError("sendfile", f.Name(), io.ErrUnexpectedEOF)
		}
	}
	return true
}
