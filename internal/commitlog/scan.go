package commitlog

import (
	"errors"
	"io"
	"sync"

	"github.com/pawlmq/pawl/internal/batch"
	"github.com/pawlmq/pawl/internal/vfs"
)

const (
	headerScanBytes = 8 << 10 // twice the usual distance between index entries
	wholeScanBytes  = 256 << 10
)

// A scanner steps through a segment's batches, and checks what it reads.
type scanner struct {
	batch batch.Batch // the current batch, or its header; valid until next
	at    int64       // its position; after the last, where the scan stopped
	err   error

	file       *file
	end        int64
	low, high  int64 // the offsets that the next batch must lie between
	whole      bool
	buffer     []byte
	bufferedAt int64
}

var scanners = sync.Pool{New: func() any { return new(scanner) }}

// scanHeaders reads the headers of the batches in bytes [from, to).
func (v *view) scanHeaders(from, to int64) *scanner {
	s := scanners.Get().(*scanner)
	*s = scanner{at: from, file: &v.segment.data, end: to, low: v.base, high: v.next, buffer: s.buffer[:0]}
	return s
}

// scanBatches reads whole batches, and checks their checksums too.
func (v *view) scanBatches(from, to int64) *scanner {
	s := v.scanHeaders(from, to)
	s.whole = true
	return s
}

func (s *scanner) close() {
	if cap(s.buffer) <= wholeScanBytes {
		s.file, s.batch = nil, nil
		scanners.Put(s)
	}
}

// after returns the position after the current batch.
func (s *scanner) after() int64 { return s.at + int64(s.batch.Size()) }

func (s *scanner) next() bool {
	if s.batch != nil {
		s.at, s.low = s.after(), s.batch.LastOffset()+1
	}
	s.batch = nil
	if s.at < s.end && s.err == nil {
		s.batch, s.err = s.read()
	}
	return s.batch != nil
}

func (s *scanner) read() (batch.Batch, error) {
	b, err := s.load(batch.HeaderSize)
	switch {
	case err != nil:
		return nil, err
	case b.Size() < batch.HeaderSize || int64(b.Size()) > s.end-s.at:
		return nil, s.damaged("a batch claims %d bytes, with %d left", b.Size(), s.end-s.at)
	case b.Magic() != 2:
		return nil, s.damaged("a batch has magic %d, not 2", b.Magic())
	case !s.inOrder(b):
		return nil, s.damaged("a batch's offsets %d to %d are out of order", b.BaseOffset(), b.LastOffset())
	case !s.whole:
		return b, nil
	}
	if b, err = s.load(b.Size()); err != nil {
		return nil, err
	}
	if err := b.Verify(); err != nil {
		return nil, s.damaged("%v", err)
	}
	return b, nil
}

// inOrder lets a segment's first batch begin before the segment, as it does when a
// follower starts from an offset inside one.
func (s *scanner) inOrder(b batch.Batch) bool {
	base, last := b.BaseOffset(), b.LastOffset()
	return (base >= s.low || s.at == 0 && base >= 0) && last >= max(base, s.low) && last < s.high
}

// marker reads the current batch's marker, in a scan of headers too.
func (s *scanner) marker() (m marker, err error) {
	if !s.batch.Control() {
		return marker{}, nil
	}
	if s.batch, err = s.load(s.batch.Size()); err != nil {
		return marker{}, err
	}
	if err = s.batch.Verify(); err == nil {
		m, err = markerOf(s.batch)
	}
	if err != nil {
		return marker{}, s.damaged("%v", err)
	}
	return m, nil
}

// load returns the n bytes at the current position.
func (s *scanner) load(n int) (batch.Batch, error) {
	if int64(n) > s.end-s.at {
		return nil, s.damaged("a batch is cut short")
	}
	if s.at+int64(n) > s.bufferedAt+int64(len(s.buffer)) {
		size := max(n, headerScanBytes)
		if s.whole {
			size = max(n, wholeScanBytes)
		}
		size = int(min(int64(size), s.end-s.at))
		if cap(s.buffer) < size {
			s.buffer = make([]byte, size)
		}
		s.buffer, s.bufferedAt = s.buffer[:size], s.at
		if err := vfs.ReadFull(s.file, s.buffer, s.at); errors.Is(err, io.ErrUnexpectedEOF) {
			return nil, s.damaged("the file is too short")
		} else if err != nil {
			return nil, err
		}
	}
	return s.buffer[s.at-s.bufferedAt:][:n], nil
}

func (s *scanner) damaged(format string, args ...any) error {
	return damaged(s.file.path, s.at, format, args...)
}
