package commitlog

import (
	"errors"
	"hash/crc32"
	"io"
	"sync"

	"github.com/pawlmq/pawl/internal/storage/batch"
	"github.com/pawlmq/pawl/internal/storage/vfs"
)

const (
	headerScanBytes = 8 << 10 // twice the usual distance between index entries
	wholeScanBytes  = 256 << 10
	// checkBytes stays in the processor's cache between its read and its checksum.
	checkBytes = 128 << 10
	// A batch that claims more than this is verified before memory is taken for it.
	maxUnverifiedBytes = 8 << 20
)

// A scanner steps through a segment's batches, and stops at damage. In an open log it
// has the bytes that are in doubt checked before it relies on them.
type scanner struct {
	batch batch.Batch // the current batch, or its header; valid until next
	at    int64       // its position; after the last, where the scan stopped
	err   error
	// skipTo has damage that lies wholly before that offset stepped over.
	skipTo int64
	// met is the damage that stopped the scan, if the log had it on record.
	met doubt

	view       view
	checked    bool
	start, end int64
	soundTo    int64 // the bytes from at up to here are in no doubt
	low        int64 // the least offset that the next batch may have
	whole      bool
	header     [batch.HeaderSize]byte
	readBytes  int // at a time
	buffer     []byte
	bufferedAt int64
}

var scanners = sync.Pool{New: func() any { return new(scanner) }}

// scanHeaders reads the headers of the batches in bytes [from, to).
func (v *view) scanHeaders(from, to int64) *scanner {
	s := scanners.Get().(*scanner)
	*s = scanner{
		view: *v, checked: v.ofOpenLog, skipTo: v.logStart, start: from, at: from, end: to, low: v.base,
		readBytes: headerScanBytes, buffer: s.buffer[:0],
	}
	return s
}

// scanBatches reads whole batches, and checks their checksums too.
func (v *view) scanBatches(from, to int64) *scanner {
	s := v.scanHeaders(from, to)
	s.whole, s.readBytes = true, wholeScanBytes
	return s
}

func (s *scanner) close() {
	if cap(s.buffer) <= wholeScanBytes {
		s.view, s.batch = view{}, nil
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
	for s.checked && s.at >= s.soundTo && s.at < s.end && s.err == nil {
		s.checkAhead()
	}
	if s.at >= s.end || s.err != nil {
		return false
	}
	if s.batch, s.err = s.read(); s.checked && errors.Is(s.err, errDamaged) {
		// The bytes have changed since they were written or checked. That puts it on record.
		s.err = errors.Join(s.err, s.view.recheck(s.start, s.at+1))
	}
	return s.batch != nil
}

func (s *scanner) checkAhead() {
	first, err := s.view.check(s.at, min(s.at+int64(s.readBytes), s.end))
	switch {
	case err != nil:
		s.err = err
	case first.from.position > s.at:
		s.soundTo = first.from.position
	case first.to.offset <= s.skipTo:
		s.at, s.low = first.to.position, first.to.offset
	default:
		s.met, s.err = first, first.damage
	}
}

func (s *scanner) read() (b batch.Batch, err error) {
	if b, err = s.readHeader(); err != nil || !s.whole {
		return b, err
	}
	if b.Size() > maxUnverifiedBytes {
		if b, err = s.readVerifiedHeader(); err != nil {
			return nil, err
		}
	}
	if b, err = s.bytesAt(s.at, b.Size()); err != nil {
		return nil, err
	}
	if err := b.Verify(); err != nil {
		return nil, s.damaged("%v", err)
	}
	return b, nil
}

func (s *scanner) readHeader() (batch.Batch, error) {
	b, err := s.bytesAt(s.at, batch.HeaderSize)
	switch {
	case err != nil:
		return nil, err
	case b.Size() < batch.HeaderSize || int64(b.Size()) > s.end-s.at:
		return nil, s.damaged("a batch claims %d bytes, with %d left", b.Size(), s.end-s.at)
	case b.Magic() != 2:
		return nil, s.damaged("a batch has magic %d, not 2", b.Magic())
	case !s.inOrder(b):
		return nil, s.damaged("a batch's offsets %d to %d are out of order", b.BaseOffset(), b.LastOffset())
	}
	return b, nil
}

// readVerifiedHeader returns a copy of the header, once the whole batch has passed through
// the buffer and has the right checksum.
func (s *scanner) readVerifiedHeader() (batch.Batch, error) {
	b, err := s.readHeader()
	if err != nil {
		return nil, err
	}
	b = s.header[:copy(s.header[:], b)]
	carried, computed := b.Checksums()
	s.readBytes = max(s.readBytes, min(b.Size(), checkBytes))
	for position, end := s.at+batch.HeaderSize, s.at+int64(b.Size()); position < end; {
		if _, err := s.bytesAt(position, 1); err != nil {
			return nil, err
		}
		buffered := s.buffer[position-s.bufferedAt : min(end-s.bufferedAt, int64(len(s.buffer)))]
		computed, position = crc32.Update(computed, castagnoli, buffered), position+int64(len(buffered))
	}
	if carried != computed {
		return nil, s.damaged("a batch carries checksum %08x but its bytes give %08x", carried, computed)
	}
	return b, nil
}

// inOrder lets a segment's first batch begin before the segment, as it does when a
// follower starts from an offset inside one.
func (s *scanner) inOrder(b batch.Batch) bool {
	base, last := b.BaseOffset(), b.LastOffset()
	return (base >= s.low || s.at == 0 && base >= 0) && last >= max(base, s.low) && last < s.view.next
}

// marker reads the current batch's marker, in a scan of headers too.
func (s *scanner) marker() (m marker, err error) {
	if !s.batch.Control() {
		return marker{}, nil
	}
	if s.batch, err = s.bytesAt(s.at, s.batch.Size()); err != nil {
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

// bytesAt returns the n bytes at a position. They are valid until the next call.
func (s *scanner) bytesAt(position int64, n int) (batch.Batch, error) {
	if int64(n) > s.end-position {
		return nil, s.damaged("a batch is cut short")
	}
	if position < s.bufferedAt || position+int64(n) > s.bufferedAt+int64(len(s.buffer)) {
		size := int(min(int64(max(n, s.readBytes)), s.end-position))
		if cap(s.buffer) < size {
			s.buffer = make([]byte, size)
		}
		s.buffer, s.bufferedAt = s.buffer[:size], position
		if err := vfs.ReadFull(&s.view.segment.data, s.buffer, position); err != nil {
			s.buffer = s.buffer[:0]
			if errors.Is(err, io.ErrUnexpectedEOF) {
				return nil, s.damaged("the file is too short")
			}
			return nil, err
		}
	}
	return s.buffer[position-s.bufferedAt:][:n], nil
}

func (s *scanner) damaged(format string, args ...any) error {
	return damaged(s.view.segment.data.path, s.at, format, args...)
}
