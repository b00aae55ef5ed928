package wire

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"math"
	"net"
	"slices"
	"sync"
	"syscall"
)

// A Reply gathers the bytes of one or more responses.
type Reply struct {
	// Bytes is appended to by encoders, which must leave alone what is there.
	Bytes []byte

	start         int // of the response being encoded
	attachedBytes int // to that response
	attachments   []attachment
	grown         bool // Grow has been called
}

// An Attachment is part of a reply that writes itself to the socket, so that it
// need not pass through memory.
type Attachment interface {
	io.WriterTo
	Len() int
	Release()
}

type attachment struct {
	Attachment
	at int
}

// Attach sends a after the Bytes so far, and releases it whatever happens.
func (r *Reply) Attach(a Attachment) {
	r.attachments = append(r.attachments, attachment{a, len(r.Bytes)})
	r.attachedBytes += a.Len()
}

// Len returns the size so far of the response being encoded.
func (r *Reply) Len() int { return len(r.Bytes) - r.start + r.attachedBytes }

// maxKeptBytes is the largest buffer that stays with a pooled Reply, which a small response may take next.
const maxKeptBytes = 2 * progressBytes

var (
	replyPool = sync.Pool{New: func() any { return new(Reply) }}
	// grownBuffers holds the larger buffers that Grow has made, since clients ask for the same large response again.
	grownBuffers sync.Pool
)

// Grow makes room for that many more Bytes. It reuses an earlier large reply's buffer if that has about the right size.
func (r *Reply) Grow(bytes int) {
	if size := len(r.Bytes) + bytes; size > maxKeptBytes {
		if b, ok := grownBuffers.Get().(*buffer); ok && size <= cap(b.bytes) && cap(b.bytes) <= 2*size {
			r.Bytes = append(b.bytes, r.Bytes...)
		}
	}
	r.Bytes, r.grown = slices.Grow(r.Bytes, bytes), true
}

func (r *Reply) release() {
	for _, a := range r.attachments {
		a.Release()
	}
	clear(r.attachments)
	r.Bytes, r.attachments = r.Bytes[:0], r.attachments[:0]
	switch {
	case cap(r.Bytes) <= maxKeptBytes:
		r.grown = false
		replyPool.Put(r)
	case r.grown:
		grownBuffers.Put(&buffer{r.Bytes})
	}
}

// add appends the whole frame that answers req.
func (r *Reply) add(req *Request, encode func(*Reply) error) (err error) {
	defer recoverAsError(&err)
	r.start, r.attachedBytes = len(r.Bytes), 0
	r.Bytes = binary.BigEndian.AppendUint32(append(r.Bytes, 0, 0, 0, 0), uint32(req.correlationID))
	if req.rules.ReplyTags {
		r.Bytes = append(r.Bytes, 0)
	}
	if err := encode(r); err != nil {
		return err
	}
	if r.Len() > math.MaxInt32 {
		return fmt.Errorf("a reply of %d bytes does not fit in a frame", r.Len())
	}
	binary.BigEndian.PutUint32(r.Bytes[r.start:], uint32(r.Len()-sizeBytes))
	return nil
}

// writeTo sends the bytes and the attachments in order, and notes each step of progress in memory.
func (r *Reply) writeTo(stream net.Conn, memory *reservation) error {
	sent := 0
	sendUpTo := func(end int) error {
		for sent < end {
			memory.awaitPeer()
			n, err := stream.Write(r.Bytes[sent:min(end, sent+progressBytes)])
			if err != nil {
				return err
			}
			sent += n
		}
		return nil
	}
	for _, a := range r.attachments {
		if err := sendUpTo(a.at); err != nil {
			return err
		}
		if _, err := a.WriteTo(stream); err != nil {
			return err
		}
	}
	return sendUpTo(len(r.Bytes))
}

// unlessPeerLeft drops the errors that only say that the socket is gone.
func unlessPeerLeft(err error) error {
	if _, socket := errors.AsType[*net.OpError](err); socket || errors.Is(err, io.ErrClosedPipe) ||
		errors.Is(err, syscall.EPIPE) || errors.Is(err, syscall.ECONNRESET) {
		return nil
	}
	return err
}
