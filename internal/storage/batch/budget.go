package batch

import (
	"errors"
	"runtime"
	"sync"
	"weak"
)

// Records are decompressed whole, into the buffer of a workspace, and callers
// take turns at a fixed number of workspaces. So the buffers in use never pass
// smallBytes for each small turn plus maxDecompressedBytes, however many callers
// there are. A batch that outgrows a small buffer gives up its turn before it
// queues for the one large buffer, so bombs hold up only other huge batches.
const (
	smallBytes           = 8 << 20
	maxDecompressedBytes = 256 << 20
)

// A buffer that proves too short is replaced by one of the next size.
var (
	smallSizes = []int{256 << 10, 2 << 20, smallBytes}
	largeSizes = []int{64 << 20, maxDecompressedBytes}
)

// The turns are channels made outside any synctest bubble, which every bubble
// may therefore share. A sync.Cond may not be.
var (
	smallTurns = make(chan struct{}, max(8, runtime.GOMAXPROCS(0)))
	largeTurn  = make(chan struct{}, 1)

	smallWorkspaces = sync.Pool{New: func() any { return &workspace{sizes: smallSizes} }}
	// The large workspace serves a run of huge batches, yet the next collection
	// after them frees it. largeTurn guards this.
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

// withWorkspace calls use during a turn. If use returns errNoRoom it is called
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
	smallTurns <- struct{}{}
	defer func() { <-smallTurns }()
	w := smallWorkspaces.Get().(*workspace)
	defer smallWorkspaces.Put(w)
	return use(w)
}

func withLarge(use func(*workspace) error) error {
	largeTurn <- struct{}{}
	defer func() { <-largeTurn }()
	w := largeWorkspace.Value()
	if w == nil {
		w = &workspace{sizes: largeSizes}
		largeWorkspace = weak.Make(w)
	}
	defer runtime.KeepAlive(w)
	return use(w)
}

// decompress returns data that is valid until the next call or the turn's end.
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
