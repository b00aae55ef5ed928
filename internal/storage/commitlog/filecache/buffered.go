package filecache

import (
	"errors"
	"io"
	"math/bits"
	"sync"

	"github.com/pawlmq/pawl/internal/concurrency/iolock"
	"github.com/pawlmq/pawl/internal/storage/vfs"
)

const (
	// PieceBytes is the default and the limit of Cache.PieceBytes. In such pieces a byte costs the kernel
	// a quarter of what it does in writes of 8 KB, and larger pieces gain nothing more.
	PieceBytes = 64 << 10
	// maxBufferedBytes bounds the buffers of all a cache's files together.
	maxBufferedBytes = 32 << 20

	maxAllocatedAhead = 1 << 20
)

// A Buffered is a File whose end may still be in memory. Its methods act as if all of it had been
// written, but a crash of the process loses that end.
type Buffered struct {
	File

	// writeLock is held to change the buffer, and while it is written. It guards these three.
	writeLock      iolock.Mutex
	allocatedTo    int64 // the file has disk space up to here
	cannotAllocate bool  // the file system cannot allocate ahead
	failing        bool  // the last write of the buffer failed

	mu       sync.Mutex // guards changes to these two, for readers
	buffer   []byte
	position int64 // of the buffer in the file
}

// NewBuffered returns a Buffered for the file at path.
func NewBuffered(c *Cache, path string) *Buffered {
	return &Buffered{File: File{Cache: c, Path: path}, writeLock: iolock.New()}
}

// Buffer is WriteAt for bytes at the file's end. It keeps them in memory until they fill a piece, but
// takes their disk space now, so that a disk which fills up meanwhile can still be synced and freed.
// Where space cannot be taken ahead, it keeps nothing in memory.
//
// After an error it has kept none of p, though the file may have some.
func (f *Buffered) Buffer(p []byte, position int64) (written int, err error) {
	f.writeLock.Lock()
	defer f.writeLock.Unlock()
	if f.failing { // bytes that cannot be written must not pile up unnoticed
		if err := f.write(f.buffer); err != nil {
			return 0, err
		}
	}
	err = f.allocate(position, position+int64(len(p)))
	if f.cannotAllocate {
		return len(p), f.writeWith(p, position)
	}
	for written < len(p) && err == nil {
		room := f.Cache.PieceBytes - int(position%int64(f.Cache.PieceBytes))
		part := p[written:min(written+room, len(p))]
		if len(part) == room || !f.keep(part, position) {
			err = f.writeWith(part, position)
		}
		written, position = written+len(part), position+int64(len(part))
	}
	return written, err
}

// Append is WriteAt for bytes at the file's end.
func (f *Buffered) Append(p []byte, position int64) (int, error) {
	if position > 0 && len(p) >= vfs.BlockBytes {
		f.writeLock.Lock()
		// The kernel writes to allocated blocks at a fifth less CPU. If none are left, the write says so.
		_ = f.allocate(position, position+int64(len(p)))
		f.writeLock.Unlock()
	}
	return f.WriteAt(p, position)
}

// allocate takes the space for some bytes, up to the next power of two or multiple of maxAllocatedAhead.
// Smaller or unaligned steps fragment the file, and ext4 then takes half as much CPU again to read it.
func (f *Buffered) allocate(from, to int64) error {
	if to <= f.allocatedTo || f.cannotAllocate {
		return nil
	}
	handle, err := f.File.Acquire()
	if err != nil {
		return err
	}
	defer f.Release()
	step := min(max(int64(1)<<bits.Len64(uint64(to-1)), vfs.BlockBytes), maxAllocatedAhead)
	to = (to + step - 1) / step * step
	if err = handle.Allocate(from, to-from); err == nil {
		f.allocatedTo = to
	}
	f.cannotAllocate = errors.Is(err, errors.ErrUnsupported)
	return err
}

// Finish is Flush for a file of that size which will not grow again. It gives back the space past its end.
func (f *Buffered) Finish(size int64) error {
	if err := f.Flush(); err != nil {
		return err
	}
	f.writeLock.Lock()
	spare := f.allocatedTo - size
	f.writeLock.Unlock()
	if spare < vfs.BlockBytes {
		return nil
	}
	return f.Truncate(size)
}

// keep adds p to the buffer, unless the cache has no memory to spare.
func (f *Buffered) keep(p []byte, position int64) bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	if size := len(f.buffer) + len(p); size > cap(f.buffer) {
		if f.Cache.bufferedBytes.Load() > maxBufferedBytes {
			return false
		}
		f.replaceBuffer(append(make([]byte, 0, min(2*size, f.Cache.PieceBytes)), f.buffer...))
	}
	f.buffer, f.position = append(f.buffer, p...), position-int64(len(f.buffer))
	return true
}

// replaceBuffer is called with mu held.
func (f *Buffered) replaceBuffer(with []byte) {
	f.Cache.bufferedBytes.Add(int64(cap(with) - cap(f.buffer)))
	f.buffer = with
}

// writeWith writes the buffer and then p, which follows it. If both fit in the buffer, that takes one write.
func (f *Buffered) writeWith(p []byte, position int64) error {
	if len(f.buffer) == 0 || len(f.buffer)+len(p) > cap(f.buffer) {
		if err := f.write(f.buffer); err != nil {
			return err
		}
		_, err := f.File.WriteAt(p, position)
		return err
	}
	return f.write(append(f.buffer, p...)) // readers do not look past the buffer's length
}

// write writes data, which starts with the buffer, and empties the buffer.
func (f *Buffered) write(data []byte) error {
	if len(data) == 0 {
		return nil
	}
	_, err := f.File.WriteAt(data, f.position)
	f.failing = err != nil
	if err != nil {
		return err
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	f.buffer = f.buffer[:0]
	return nil
}

// Flush writes the buffer, and frees it.
func (f *Buffered) Flush() error {
	f.writeLock.Lock()
	defer f.writeLock.Unlock()
	if err := f.write(f.buffer); err != nil {
		return err
	}
	f.free()
	return nil
}

func (f *Buffered) free() {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.replaceBuffer(nil)
}

// InFile returns how many of the n bytes at a position are not in memory. They come first.
func (f *Buffered) InFile(position, n int64) int64 {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.inFile(position, n)
}

func (f *Buffered) inFile(position, n int64) int64 {
	if len(f.buffer) == 0 {
		return n
	}
	return min(max(f.position-position, 0), n)
}

// ReadFull fills p from a position. A file that is too short gives io.ErrUnexpectedEOF.
func (f *Buffered) ReadFull(p []byte, position int64) error {
	f.mu.Lock()
	inFile, copied := f.inFile(position, int64(len(p))), 0
	if from := position + inFile - f.position; inFile < int64(len(p)) && from < int64(len(f.buffer)) {
		copied = copy(p[inFile:], f.buffer[from:])
	}
	f.mu.Unlock()
	if int(inFile)+copied < len(p) {
		return io.ErrUnexpectedEOF
	} else if inFile == 0 {
		return nil
	}
	return vfs.ReadFull(&f.File, p[:inFile], position)
}

var pieces = sync.Pool{New: func() any { return new([PieceBytes]byte) }}

// Send is vfs.Send, but leaves the buffer unwritten.
func (f *Buffered) Send(w io.Writer, position, n int64) (sent int64, err error) {
	if inFile := f.InFile(position, n); inFile > 0 {
		if sent, err = vfs.Send(w, &f.File, position, inFile); err != nil || sent == n {
			return sent, err
		}
	}
	if n-sent > PieceBytes {
		return sent, io.ErrUnexpectedEOF
	}
	piece := pieces.Get().(*[PieceBytes]byte)
	defer pieces.Put(piece)
	if err := f.ReadFull(piece[:n-sent], position+sent); err != nil {
		return sent, err
	}
	written, err := w.Write(piece[:n-sent])
	return sent + int64(written), err
}

// Acquire is File.Acquire after a Flush.
func (f *Buffered) Acquire() (vfs.File, error) {
	if err := f.Flush(); err != nil {
		return nil, err
	}
	return f.File.Acquire()
}

// WriteAt is File.WriteAt after a Flush.
func (f *Buffered) WriteAt(p []byte, position int64) (int, error) {
	if err := f.Flush(); err != nil {
		return 0, err
	}
	return f.File.WriteAt(p, position)
}

// Truncate sets the size. It writes nothing, so that it works on a full disk.
func (f *Buffered) Truncate(size int64) error {
	f.writeLock.Lock()
	defer f.writeLock.Unlock()
	f.mu.Lock()
	inFile := f.inFile(0, size)
	f.buffer = f.buffer[:min(size-inFile, int64(len(f.buffer)))]
	f.mu.Unlock()
	f.allocatedTo = 0
	return f.File.Truncate(inFile)
}

// TruncateAndSync sets the file's size, durably.
func (f *Buffered) TruncateAndSync(size int64) error {
	if err := f.Truncate(size); err != nil {
		return err
	}
	return f.Sync()
}

// Sync is File.Sync after a Flush.
func (f *Buffered) Sync() error {
	if err := f.Flush(); err != nil {
		return err
	}
	return f.File.Sync()
}

// Close writes the buffer if it can, and closes the file for good, without an fsync.
func (f *Buffered) Close() {
	f.writeLock.Lock()
	defer f.writeLock.Unlock()
	_ = f.write(f.buffer) // whoever needs the bytes has called Sync
	f.File.Close()
	f.free()
}
