package vfs

import "unsafe"

// Direct is a flag of OpenFile for a file that is synced after each write, and is not read while it is
// open. Where the system allows, its writes bypass the page cache. Each must be of whole blocks, at a
// multiple of BlockBytes, from the start of an AlignedBuffer.
const Direct = 1 << 30

const (
	// BlockBytes is a multiple of any disk's sector.
	BlockBytes = 4 << 10
	// HugePageBytes is the size of AlignedBuffer from which the kernel writes at the least cost.
	HugePageBytes = 2 << 20
)

// AlignedBuffer returns a buffer for a Direct file. Its size must be a power of two, of at least BlockBytes.
func AlignedBuffer(size int) []byte {
	memory := make([]byte, 2*size)
	skip := size - int(uintptr(unsafe.Pointer(&memory[0]))%uintptr(size))
	buffer := memory[skip:][:size:size]
	if size >= HugePageBytes {
		adviseHugePages(buffer)
	}
	return buffer
}
