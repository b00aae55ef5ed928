package vfs

import (
	"errors"
	"io"
	"net"
	"sync"
)

// A Source is a file that is held open only between Acquire and Release.
type Source interface {
	// Acquire returns the file, which stays open until Release.
	Acquire() (File, error)
	Release()
}

const copyBytes = 64 << 10

var copyBuffers = sync.Pool{New: func() any { return new([copyBytes]byte) }}

// Send writes n bytes of src, from offset on, to w: with sendfile where the
// system has it and w is a *net.TCPConn, and otherwise by copying. It never holds
// the file while it waits for w, so a slow reader costs no file descriptor.
func Send(w io.Writer, src Source, offset, n int64) (sent int64, err error) {
	if conn, ok := w.(*net.TCPConn); ok && n > 0 {
		if sent, err = sendDirect(conn, src, offset, n); err != nil || sent == n {
			return sent, err
		}
	}
	buffer := copyBuffers.Get().(*[copyBytes]byte)
	defer copyBuffers.Put(buffer)
	for sent < n {
		chunk := buffer[:min(n-sent, copyBytes)]
		if err := ReadFull(src, chunk, offset+sent); err != nil {
			return sent, err
		}
		written, err := w.Write(chunk)
		sent += int64(written)
		if err != nil {
			return sent, err
		}
	}
	return sent, nil
}

// ReadFull fills p from src at offset. A file that is too short gives
// io.ErrUnexpectedEOF.
func ReadFull(src Source, p []byte, offset int64) error {
	f, err := src.Acquire()
	if err != nil {
		return err
	}
	defer src.Release()
	n, err := f.ReadAt(p, offset)
	switch {
	case n == len(p):
		return nil
	case errors.Is(err, io.EOF):
		return io.ErrUnexpectedEOF
	}
	return err
}
