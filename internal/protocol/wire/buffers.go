package wire

import (
	"math/bits"
	"sync"
)

// Buffers are pooled by powers of two, up to a size that takes a bulk producer's request with full
// batches for a dozen partitions. A new buffer for each would double the CPU that it costs.
const (
	minPooledShift = 11
	maxPooledShift = 24
	maxPooledBytes = 1 << maxPooledShift
)

var bufferPools [maxPooledShift - minPooledShift + 1]sync.Pool

type buffer struct{ bytes []byte }

// bufferCapacity returns how much memory getBuffer(size) holds.
func bufferCapacity(size int) int {
	if size > maxPooledBytes {
		return size
	}
	return 1 << max(bits.Len(uint(size-1)), minPooledShift)
}

func poolFor(capacity int) *sync.Pool {
	return &bufferPools[bits.Len(uint(capacity-1))-minPooledShift]
}

func getBuffer(size int) *buffer {
	capacity := bufferCapacity(size)
	if capacity <= maxPooledBytes {
		if b, ok := poolFor(capacity).Get().(*buffer); ok {
			b.bytes = b.bytes[:size]
			return b
		}
	}
	return &buffer{make([]byte, size, capacity)}
}

func (b *buffer) release() {
	if b != nil && cap(b.bytes) <= maxPooledBytes {
		poolFor(cap(b.bytes)).Put(b)
	}
}
