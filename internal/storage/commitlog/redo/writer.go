package redo

import (
	"os"
	"slices"

	"github.com/pawlmq/pawl/internal/storage/vfs"
)

const (
	// A small append that extends the file adds zeros, which later appends overwrite. An fsync takes half
	// the time when it need not record a new size or new blocks. For a large append that would not pay.
	maxSmallAppend = 128 << 10
	maxZeros       = 1 << 20
)

// A writer appends to a file durably, in whole blocks, so that it can bypass the page cache.
type writer struct {
	file      vfs.File // nil until it is needed
	size      int64    // of what was appended
	allocated int64    // with the zeros after it
	lastBlock []byte   // what the last block holds so far, which the next append writes again
	buffer    []byte
}

// writerAfter returns a writer for a file that holds data.
func writerAfter(data []byte) writer {
	size := int64(len(data))
	return writer{size: size, allocated: size, lastBlock: slices.Clone(data[size-size%vfs.BlockBytes:])}
}

func (w *writer) append(fsys vfs.FS, path string, data []byte) (err error) {
	if w.file == nil {
		if w.file, err = fsys.OpenFile(path, os.O_RDWR|os.O_CREATE|vfs.Direct); err != nil {
			return err
		}
	}
	zeros := 0
	if len(data) < maxSmallAppend && w.size+int64(len(data)) > w.allocated {
		zeros = int(min(w.size, maxZeros)) // a file that stays small stays cheap
	}
	for len(data) > 0 {
		n := min(len(data), vfs.HugePageBytes-len(w.lastBlock))
		if err := w.write(data[:n], zeros); err != nil {
			return err
		}
		data = data[n:]
	}
	return w.file.Sync()
}

// write adds data, and at least so many zeros after it.
func (w *writer) write(data []byte, zeros int) error {
	used := len(w.lastBlock) + len(data)
	blocks := w.blocks(used + zeros)
	copy(blocks, w.lastBlock)
	copy(blocks[len(w.lastBlock):], data)
	clear(blocks[used:])
	position := w.size - int64(len(w.lastBlock))
	if _, err := w.file.WriteAt(blocks, position); err != nil {
		return err
	}
	w.size, w.allocated = position+int64(used), max(w.allocated, position+int64(len(blocks)))
	w.lastBlock = append(w.lastBlock[:0], blocks[used-used%vfs.BlockBytes:used]...)
	return nil
}

// blocks returns a buffer of whole blocks for so many bytes.
func (w *writer) blocks(bytes int) []byte {
	if bytes > len(w.buffer) {
		size := vfs.BlockBytes
		for size < bytes {
			size *= 2
		}
		w.buffer = vfs.AlignedBuffer(size)
	}
	return w.buffer[:(bytes+vfs.BlockBytes-1)/vfs.BlockBytes*vfs.BlockBytes]
}

func (w *writer) close() {
	if w.file != nil {
		_ = w.file.Close() // every append was synced, or has been reported as failed
		w.file, w.buffer = nil, nil
	}
}
