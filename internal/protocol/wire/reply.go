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

var replyPool = sync.Pool{New: func() any { return new(Reply) }}

func (r *Reply) release() {
	for _, a := range r.attachments {
		a.Release()
	}
	clear(r.attachments)
	r.Bytes, r.attachments = r.Bytes[:0], r.attachments[:0]
	if cap(r.Bytes) <= 2*strideBytes {
		replyPool.Put(r)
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

// claimFlush reports whether there is a reply to send and nobody is sending; if
// so, the caller must call flush. c.mu is held.
func (c *conn) claimFlush() bool {
	if c.flushing || !c.headAnswered() {
		return false
	}
	c.flushing = true
	return true
}

func (c *conn) headAnswered() bool {
	return !c.closed && len(c.pending) > 0 && c.pending[0].answered && c.pending[0] != c.serving
}

// flush sends replies in request order for as long as the next one is ready.
func (c *conn) flush() {
	c.mu.Lock()
	defer c.mu.Unlock()
	for c.headAnswered() {
		reply := replyPool.Get().(*Reply)
		var err error
		var reserved *loan // only a request that is alone in its connection has one
		// Replies that became ready together share one write.
		for err == nil && len(reply.Bytes) < freeBytes && c.headAnswered() {
			req := c.pending[0]
			encode, loan := req.encode, req.loan
			c.mu.Unlock()
			if encode != nil {
				if err = reply.add(req, encode); err != nil {
					c.abort(fmt.Errorf("answering %s v%d: %w", req.rules.Name, req.Version, err))
				}
			}
			if observe := c.server.cfg.Observe; observe != nil {
				replyBytes := 0
				if encode != nil {
					replyBytes = reply.Len()
				}
				observe(req.Key, c.server.age()-req.began, req.SizeBytes, replyBytes)
			}
			loan.repay()
			c.mu.Lock()
			reserved = req.replyLoan
			c.pending, c.unlentBytes = slices.Delete(c.pending, 0, 1), c.unlentBytes-req.unlentBytes
		}
		c.sending, c.sendBegan = true, c.server.age()
		c.mu.Unlock()
		if err == nil && len(reply.Bytes) > 0 {
			c.send(reply, reserved)
		}
		reply.release()
		reserved.repay()
		c.mu.Lock()
		c.sending = false
		c.wakeReader()
	}
	c.flushing = false
	c.wakeReader()
}

// send writes r, whose memory is counted in loan unless that is nil.
func (c *conn) send(r *Reply, loan *loan) {
	if loan != nil {
		loan.resize(cap(r.Bytes))
	} else if len(r.Bytes) > freeBytes {
		loan = c.server.replies.open(c.recall)
		loan.seize(cap(r.Bytes))
		defer loan.repay()
	}
	sent := 0
	sendUpTo := func(end int) error {
		for sent < end {
			loan.awaitPeer()
			n, err := c.socket.Write(r.Bytes[sent:min(end, sent+strideBytes)])
			if err != nil {
				return err
			}
			sent += n
		}
		return nil
	}
	var err error
	for _, a := range r.attachments {
		if err = sendUpTo(a.at); err == nil {
			_, err = a.WriteTo(c.socket)
		}
		if err != nil {
			break
		}
	}
	if err == nil {
		err = sendUpTo(len(r.Bytes))
	}
	if err != nil {
		// The frame is cut short, so the connection is of no more use.
		c.abort(unlessPeerLeft(err))
	}
}

// unlessPeerLeft drops the errors that only say that the socket is gone.
func unlessPeerLeft(err error) error {
	if _, socket := errors.AsType[*net.OpError](err); socket || errors.Is(err, io.ErrClosedPipe) ||
		errors.Is(err, syscall.EPIPE) || errors.Is(err, syscall.ECONNRESET) {
		return nil
	}
	return err
}
