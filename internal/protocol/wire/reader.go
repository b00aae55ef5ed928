package wire

import (
	"bufio"
	"encoding/binary"
	"errors"
	"fmt"
	"io"

	"github.com/twmb/franz-go/pkg/kbin"
	"github.com/twmb/franz-go/pkg/kmsg"
)

const (
	sizeBytes = 4
	// minFrameBytes holds a key, a version, a correlation id and a null client id.
	minFrameBytes = 10
	// readAheadBytes is all the buffer that an idle connection holds. A small request
	// fits in it, and a larger one is read straight into its frame.
	readAheadBytes = 1 << 10
)

// A protocolError is worth a line in the log. Most are the client's fault.
type protocolError struct{ error }

// A reader is the reading half of a connection. It turns the socket's bytes into Requests,
// and knows who sends them. Only the connection's goroutine uses it, so it has no lock.
type reader struct {
	server   *Server
	socket   *socket
	in       *bufio.Reader
	login    login
	clientID string // of the last request, so that the next need not allocate it again
}

func (r *reader) init(s *Server, socket *socket) {
	r.server, r.socket, r.in = s, socket, bufio.NewReaderSize(socket.stream, readAheadBytes)
}

// readPrefix checks the next frame's size, key and version, and consumes only its size.
func (r *reader) readPrefix() (size int, rules Rules, err error) {
	prefix, err := r.in.Peek(sizeBytes)
	if err != nil {
		return 0, rules, err
	}
	size = int(int32(binary.BigEndian.Uint32(prefix)))
	switch limit := r.server.cfg.MaxRequestBytes; {
	case size < 0:
		return 0, rules, refuse(prefix, fmt.Errorf("a frame's size is negative (%d): this is not the Kafka protocol", size))
	case size < minFrameBytes:
		return 0, rules, refuse(prefix, fmt.Errorf("a frame of %d bytes is too short for a Kafka request", size))
	case size > limit:
		return 0, rules, refuse(prefix, fmt.Errorf("a frame of %d bytes is over socket.request.max.bytes (%d)", size, limit))
	}
	if prefix, err = r.in.Peek(sizeBytes + 4); err != nil {
		return 0, rules, err
	}
	key, version := binary.BigEndian.Uint16(prefix[sizeBytes:]), binary.BigEndian.Uint16(prefix[sizeBytes+2:])
	if rules, err = r.server.cfg.Handler.Admit(int16(key), int16(version)); err != nil {
		return 0, rules, refuse(prefix[:sizeBytes], err)
	}
	if !r.login.admitted {
		if err := r.login.checkRequest(size, rules); err != nil {
			return 0, rules, protocolError{err}
		}
	}
	if size > rules.MaxBytes {
		err := fmt.Errorf("a %s request of %d bytes is over its limit of %d", rules.Name, size, rules.MaxBytes)
		return 0, rules, protocolError{err}
	}
	_, err = r.in.Discard(sizeBytes)
	return size, rules, err
}

func refuse(start []byte, err error) error {
	if guess := guessProtocol(start); guess != "" {
		err = errors.New(guess)
	}
	return protocolError{err}
}

// A frame is a request's bytes, and the memory that they hold.
type frame struct {
	bytes       []byte
	buffer      *buffer
	reservation *reservation
}

func (f *frame) release() {
	f.buffer.release()
	f.reservation.release()
}

// readFrame fills f, which the caller releases even after an error. Memory
// follows the bytes that arrive, not the size that was claimed.
func (r *reader) readFrame(f *frame, size int) (err error) {
	if size <= r.in.Size() {
		// These bytes stay in place until the next read.
		if f.bytes, err = r.in.Peek(size); err == nil {
			_, err = r.in.Discard(size)
		}
		return err
	}
	for read := 0; read < size; {
		if read == len(f.bytes) {
			if err := r.extend(f, size); err != nil {
				return err
			}
		}
		f.reservation.awaitPeer()
		n, err := io.ReadFull(r.in, f.bytes[read:min(len(f.bytes), read+progressBytes)])
		read += n
		if err != nil {
			return err
		}
	}
	f.reservation.awaitServer()
	return nil
}

// hugeFrameBytes takes a batch of Kafka's default limit with its request around it. Larger frames have a
// budget of their own, so that they cannot hold up the rest.
const hugeFrameBytes = 2 << 20

// extend moves f to a larger buffer. Once a frame's first smallBytes have arrived, it reserves
// memory for its whole size, so that no frame waits for more while it holds a part.
func (r *reader) extend(f *frame, size int) error {
	length := min(size, smallBytes)
	if len(f.bytes) > 0 {
		const growth = 4
		if length = max(hugeFrameBytes, growth*len(f.bytes)); size < 2*length {
			length = size // a last small step would copy it all again
		}
	}
	if length > smallBytes && f.reservation == nil {
		from := r.server.frames
		if size > hugeFrameBytes {
			from = r.server.hugeFrames
		}
		f.reservation = from.open(r.socket.abortAsTooSlow)
		if err := f.reservation.grow(bufferCapacity(size), r.socket.aborted); err != nil {
			return err
		}
	}
	larger := getBuffer(length)
	copy(larger.bytes, f.bytes)
	f.buffer.release()
	f.buffer, f.bytes = larger, larger.bytes
	return nil
}

// readRequest reads the frame that readPrefix accepted into f, and parses its header.
func (r *reader) readRequest(f *frame, size int, rules Rules) (*Request, error) {
	if err := r.readFrame(f, size); err != nil {
		return nil, err
	}
	in := kbin.Reader{Src: f.bytes}
	req := &Request{rules: rules, SizeBytes: sizeBytes + size, began: r.server.age()}
	req.Key, req.Version, req.correlationID = in.Int16(), in.Int16(), in.Int32()
	if id := in.Span(max(0, int(in.Int16()))); string(id) != r.clientID {
		r.clientID = string(id)
	}
	if rules.RequestTags {
		SkipTags(&in)
	}
	if !in.Ok() {
		return nil, protocolError{fmt.Errorf("the header of a %s request is cut short", rules.Name)}
	}
	req.ClientID, req.Body = r.clientID, in.Src
	req.Identity, req.Listener = r.login.identity, r.login.listener.Name
	return req, nil
}

// answerBareToken reads and answers one SASL token that has no request header, as they come
// after SaslHandshake v0. The only way to report a failure is to close the connection.
func (r *reader) answerBareToken() (err error) {
	var size uint32
	if err := binary.Read(r.in, binary.BigEndian, &size); err != nil {
		return err
	}
	if size > maxLoginFrameBytes {
		return protocolError{fmt.Errorf("a SASL token of %d bytes is over the limit of %d", size, maxLoginFrameBytes)}
	}
	var f frame
	defer f.release()
	if err := r.readFrame(&f, int(size)); err != nil {
		return err
	}
	defer recoverAsError(&err)
	reply, err := r.login.step(f.bytes)
	if err != nil {
		return r.login.sasl.failure
	}
	_, err = r.socket.stream.Write(kbin.AppendBytes(nil, reply))
	return err
}

// awaitHangup blocks until the client hangs up or the read deadline passes. It consumes nothing.
func (r *reader) awaitHangup() error {
	for r.in.Buffered() < r.in.Size() {
		if _, err := r.in.Peek(r.in.Buffered() + 1); err != nil {
			return err
		}
	}
	return awaitHangup(r.socket.raw)
}

// SkipTags is kmsg.SkipTags, without an allocation if there are none.
func SkipTags(in *kbin.Reader) {
	if len(in.Src) > 0 && in.Src[0] == 0 {
		in.Src = in.Src[1:]
		return
	}
	rest := *in // only this copy escapes to the heap
	kmsg.SkipTags(&rest)
	*in = rest
}
