package batch

import (
	"errors"
	"runtime"
	"sync"
	"weak"

	"github.com/twmb/franz-go/pkg/kerr"

	"github.com/pawlmq/pawl/internal/protocol/errcode"
)

// Records are decompressed whole, into the buffer of a workspace. A caller must hold a slot to use a
// workspace, and the number of slots is fixed. So however many callers there are, the buffers in use
// never pass smallBytes for each small slot, plus maxDecompressedBytes. A batch that outgrows a small
// buffer gives up its slot before it waits for the one large buffer. A decompression bomb therefore
// holds up only other huge batches.
const (
	smallBytes           = 8 << 20
	maxDecompressedBytes = 256 << 20
)

// A buffer that proves too short is replaced by one of the next size.
var (
	smallSizes = []int{256 << 10, 2 << 20, smallBytes}
	largeSizes = []int{64 << 20, maxDecompressedBytes}
)

// The slots are channels made outside any synctest bubble, so every bubble may share them.
var (
	smallSlots = make(chan struct{}, max(8, runtime.GOMAXPROCS(0)))
	largeSlot  = make(chan struct{}, 1)

	smallWorkspaces = sync.Pool{New: func() any { return &workspace{sizes: smallSizes} }}
	// The large workspace is reused while huge batches keep coming, and the next garbage collection
	// after them frees it. largeSlot guards it.
	largeWorkspace weak.Pointer[workspace]
)

// errNoRoom says that the decompressed data is longer than the buffer.
var errNoRoom = errors.New("decompressed data does not fit its buffer")

type workspace struct {
	decoders
	buffer []byte
	sizes  []int // that buffer may have, in rising order
}

func (w *workspace) maxBytes() int { return w.sizes[len(w.sizes)-1] }

// withWorkspace calls use while it holds a slot. If use returns errNoRoom it is called
// once more, with the large workspace.
func withWorkspace(use func(*workspace) error) error {
	err := withSmall(use)
	if errors.Is(err, errNoRoom) {
		err = withLarge(use)
	}
	if errors.Is(err, errNoRoom) {
		return tooLarge("records decompress to more than the limit of %d bytes", maxDecompressedBytes)
	}
	return err
}

func withSmall(use func(*workspace) error) error {
	smallSlots <- struct{}{}
	defer func() { <-smallSlots }()
	w := smallWorkspaces.Get().(*workspace)
	defer smallWorkspaces.Put(w)
	return use(w)
}

func withLarge(use func(*workspace) error) error {
	largeSlot <- struct{}{}
	defer func() { <-largeSlot }()
	w := largeWorkspace.Value()
	if w == nil {
		w = &workspace{sizes: largeSizes}
		largeWorkspace = weak.Make(w)
	}
	defer runtime.KeepAlive(w)
	return use(w)
}

// decompress returns data that is valid until the next call, or until the slot is released.
func (w *workspace) decompress(codec Codec, magic int8, src []byte, allowance *Allowance) ([]byte, error) {
	if err := allowance.check(w.maxBytes() > smallBytes); err != nil {
		return nil, err
	}
	for _, size := range w.sizes {
		if size < len(w.buffer) {
			continue
		}
		if size > len(w.buffer) {
			w.buffer = nil // collectable while its successor is made
			w.buffer = make([]byte, size)
		}
		n, err := w.decode(w.buffer, src, codec, magic)
		if err == nil {
			allowance.spend(n)
			return w.buffer[:n:n], nil
		}
		if !errors.Is(err, errNoRoom) {
			allowance.spend(size) // the fault may have been at the very end
			return nil, corrupt("decompressing records as %v: %w", codec, err)
		}
	}
	allowance.spend(w.maxBytes())
	return nil, errNoRoom
}

// maxRequestExpansion is how many bytes a request may decompress for each of its
// own, beyond what one batch may have.
const maxRequestExpansion = 64

var errAbandoned = errcode.Errorf(kerr.RequestTimedOut, "the client hung up before its records were decompressed")

// An Allowance bounds the decompression that the batches of one request cause
// together. A nil Allowance bounds nothing.
type Allowance struct {
	// RequestBytes is the size of the request as it was sent.
	RequestBytes int
	// Request, if not nil, says whether the client has stopped waiting for the answer.
	Request interface{ Abandoned() bool }

	usedBytes int64
}

// check returns an error if the request may decompress nothing more. huge says that the next
// batch is known to need the large workspace.
func (a *Allowance) check(huge bool) error {
	if a == nil {
		return nil
	}
	limit := maxDecompressedBytes + maxRequestExpansion*int64(a.RequestBytes)
	if a.usedBytes >= limit {
		return tooLarge("the request's earlier batches decompress to %d bytes or more, which is its limit: "+
			"send fewer batches in one request", limit)
	}
	// Asking costs a system call, so ordinary requests do not ask.
	costly := huge || a.usedBytes > smallBytes
	if costly && a.Request != nil && a.Request.Abandoned() {
		return errAbandoned
	}
	return nil
}

func (a *Allowance) spend(bytes int) {
	if a != nil {
		a.usedBytes += int64(bytes)
	}
}
