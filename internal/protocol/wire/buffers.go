package wire

import (
	"math/bits"
	"sync"
)

// Buffers are pooled up to a size that takes a bulk producer's request with full batches for a dozen
// partitions, since a new buffer for each would double its cost. Their sizes are powers of two up to
// stepBytes, and multiples of it from there on.
const (
	minPooledShift = 11
	stepShift      = 21
	stepBytes      = 1 << stepShift
	maxPooledBytes = 8 * stepBytes
)

var (
	smallPools [stepShift - minPooledShift + 1]sync.Pool
	largePools [maxPooledBytes/stepBytes + 1]sync.Pool
)

type buffer struct{ bytes []byte }

// bufferCapacity returns how much memory getBuffer(size) holds.
func bufferCapacity(size int) int {
	if size > maxPooledBytes {
		return size
	} else if size > stepBytes {
		return (size + stepBytes - 1) / stepBytes * stepBytes
	}
	return 1 << max(bits.Len(uint(size-1)), minPooledShift)
}

func poolFor(capacity int) *sync.Pool {
	if capacity > stepBytes {
		return &largePools[capacity/stepBytes]
	}
	return &smallPools[bits.Len(uint(capacity-1))-minPooledShift]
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
