package batch

import (
	"github.com/twmb/franz-go/pkg/kerr"

	"github.com/pawlmq/pawl/internal/protocol/errcode"
)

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

// check says why nothing more is to be decompressed, if so. huge says that the next
// batch is known to need the large workspace.
func (a *Allowance) check(huge bool) error {
	if a == nil {
		return nil
	}
	limit := maxDecompressedBytes + maxRequestExpansion*int64(a.RequestBytes)
	if a.usedBytes >= limit {
		return tooLarge("the request's earlier batches decompress to %d bytes or more, which is its limit: send fewer batches in one request", limit)
	}
	// Asking costs a system call, which ordinary requests are spared.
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
