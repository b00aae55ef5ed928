package segment

import (
	"errors"
	"iter"
	"sync"

	"github.com/pawlmq/pawl/internal/storage/batch"
	"github.com/pawlmq/pawl/internal/storage/commitlog/fileformat"
	"github.com/pawlmq/pawl/internal/storage/commitlog/producer"
)

const (
	headerScanBytes = 8 << 10 // twice the usual distance between index rows
	wholeScanBytes  = 256 << 10
	// verifyBytes stays in the processor's cache between its read and its checksum.
	verifyBytes = 128 << 10
	// A batch that claims more than this is verified before memory is taken for it.
	maxUnverifiedBytes = 8 << 20
)

// A Scanner steps through a segment's batches, and stops at damage. In an open log it has the
// view's Checker verify suspect bytes before it relies on them.
type Scanner struct {
	Batch batch.Batch // the current batch, or its header; valid until Next
	At    int64       // its position; after the last batch, where the scan stopped
	Err   error
	// skipDamageBefore has the scan step over damage that lies wholly before that offset. The default
	// is the log start offset.
	skipDamageBefore int64
	// StoppedAt is the damaged range that stopped the scan, if the Checker reported one.
	StoppedAt Range

	view       View
	start, end int64
	verifiedTo int64 // the bytes from At up to here are not suspect
	minOffset  int64 // the least offset that the next batch may have
	whole      bool
	header     [batch.HeaderSize]byte
	readBytes  int // at a time
	buffer     []byte
	bufferedAt int64
}

var scanners = sync.Pool{New: func() any { return new(Scanner) }}

// ScanHeaders reads the headers of the batches in bytes [from, to).
func (v *View) ScanHeaders(from, to int64) *Scanner {
	s := scanners.Get().(*Scanner)
	*s = Scanner{
		view: *v, skipDamageBefore: v.LogStart, start: from, At: from, end: to, minOffset: v.Base,
		readBytes: headerScanBytes, buffer: s.buffer[:0],
	}
	return s
}

// ScanHeadersFrom reads the headers of the batches that end at or after offset. It starts with Locate.
func (v *View) ScanHeadersFrom(offset int64) *Scanner {
	position, err := v.Locate(offset)
	s := v.ScanHeaders(position, v.Size)
	s.Err = err
	return s
}

// ScanBatches reads the whole batches in bytes [from, to), and verifies their checksums.
func (v *View) ScanBatches(from, to int64) *Scanner {
	s := v.ScanHeaders(from, to)
	s.whole, s.readBytes = true, wholeScanBytes
	return s
}

// Close lets the scanner be reused.
func (s *Scanner) Close() {
	if cap(s.buffer) <= wholeScanBytes {
		s.view, s.Batch = View{}, nil
		scanners.Put(s)
	}
}

// After returns the position after the current batch.
func (s *Scanner) After() int64 { return s.At + int64(s.Batch.Size()) }

// Next moves to the next batch. It returns false at the end, or once Err is set.
func (s *Scanner) Next() bool {
	if s.Batch != nil {
		s.At, s.minOffset = s.After(), s.Batch.LastOffset()+1
	}
	s.Batch = nil
	checker := s.view.Checker
	for checker != nil && s.At >= s.verifiedTo && s.At < s.end && s.Err == nil {
		s.checkAhead()
	}
	if s.At >= s.end || s.Err != nil {
		return false
	}
	s.Batch, s.Err = s.read()
	if checker != nil && errors.Is(s.Err, fileformat.ErrDamaged) {
		// The bytes have changed since they were written or verified. Have the log record the damage.
		s.Err = errors.Join(s.Err, checker.Recheck(&s.view, s.start, s.At+1))
	}
	return s.Batch != nil
}

func (s *Scanner) checkAhead() {
	first, err := s.view.Checker.Check(&s.view, s.At, min(s.At+int64(s.readBytes), s.end))
	switch {
	case err != nil:
		s.Err = err
	case first.From.Position > s.At:
		s.verifiedTo = first.From.Position
	case first.To.Offset <= s.skipDamageBefore:
		s.At, s.minOffset = first.To.Position, first.To.Offset
	default:
		s.StoppedAt, s.Err = first, first.Damage
	}
}

func (s *Scanner) read() (b batch.Batch, err error) {
	if b, err = s.readHeader(); err != nil || !s.whole {
		return b, err
	}
	if b.Size() > maxUnverifiedBytes {
		if b, err = s.readVerifiedHeader(); err != nil {
			return nil, err
		}
	}
	return s.readWhole(b.Size())
}

func (s *Scanner) readWhole(size int) (batch.Batch, error) {
	b, err := s.bytesAt(s.At, size)
	if err != nil {
		return nil, err
	} else if err := b.Verify(); err != nil {
		return nil, s.damaged("%v", err)
	}
	return b, nil
}

func (s *Scanner) readHeader() (batch.Batch, error) {
	b, err := s.bytesAt(s.At, batch.HeaderSize)
	switch {
	case err != nil:
		return nil, err
	case b.Size() < batch.HeaderSize || int64(b.Size()) > s.end-s.At:
		return nil, s.damaged("a batch claims %d bytes, with %d left", b.Size(), s.end-s.At)
	case b.Magic() != 2:
		return nil, s.damaged("a batch has magic %d, not 2", b.Magic())
	case !s.inOrder(b):
		return nil, s.damaged("a batch's offsets %d to %d are out of order", b.BaseOffset(), b.LastOffset())
	}
	return b, nil
}

// readVerifiedHeader passes the whole batch through the buffer, and returns a copy of the header if
// the checksum is right.
func (s *Scanner) readVerifiedHeader() (batch.Batch, error) {
	b, err := s.readHeader()
	if err != nil {
		return nil, err
	}
	b = s.header[:copy(s.header[:], b)]
	carried, computed := b.Checksums()
	s.readBytes = max(s.readBytes, min(b.Size(), verifyBytes))
	for position, end := s.At+batch.HeaderSize, s.At+int64(b.Size()); position < end; {
		if _, err := s.bytesAt(position, 1); err != nil {
			return nil, err
		}
		buffered := s.buffer[position-s.bufferedAt : min(end-s.bufferedAt, int64(len(s.buffer)))]
		computed, position = fileformat.Checksum(computed, buffered), position+int64(len(buffered))
	}
	if carried != computed {
		return nil, s.damaged("a batch carries checksum %08x but its bytes give %08x", carried, computed)
	}
	return b, nil
}

// inOrder lets a segment's first batch begin before the segment. That happens when a follower
// starts from an offset inside a batch.
func (s *Scanner) inOrder(b batch.Batch) bool {
	base, last := b.BaseOffset(), b.LastOffset()
	return (base >= s.minOffset || s.At == 0 && base >= 0) && last >= max(base, s.minOffset) && last < s.view.Next
}

// Marker reads the current batch's marker, even in a scan of headers.
func (s *Scanner) Marker() (m producer.Marker, err error) {
	if !s.Batch.Control() {
		return m, nil
	} else if s.Batch, err = s.readWhole(s.Batch.Size()); err != nil {
		return m, err
	} else if m, err = producer.MarkerOf(s.Batch); err != nil {
		return m, s.damaged("%v", err)
	}
	return m, nil
}

// Records yields the current batch's records from an offset on, even in a scan of headers. If they cannot
// be read, it sets Err.
func (s *Scanner) Records(from int64) iter.Seq[batch.Record] {
	return func(yield func(batch.Record) bool) {
		if !s.rereadWhole() {
			return
		}
		for r, err := range s.Batch.Records() {
			s.Err = err
			if err != nil || r.Offset >= from && !yield(r) {
				return
			}
		}
	}
}

// rereadWhole makes Batch the whole of the current batch. A small one is usually in the buffer already.
func (s *Scanner) rereadWhole() bool {
	defer func(whole bool) { s.whole = whole }(s.whole)
	s.Batch, s.whole = nil, true
	return s.Next()
}

// bytesAt returns the n bytes at a position. They are valid until the next call.
func (s *Scanner) bytesAt(position int64, n int) (batch.Batch, error) {
	if int64(n) > s.end-position {
		return nil, s.damaged("a batch is cut short")
	}
	if position < s.bufferedAt || position+int64(n) > s.bufferedAt+int64(len(s.buffer)) {
		size := int(min(int64(max(n, s.readBytes)), s.end-position))
		if cap(s.buffer) < size {
			s.buffer = make([]byte, size)
		}
		s.buffer, s.bufferedAt = s.buffer[:size], position
		if err := s.view.Segment.readFull(s.buffer, position, s.At); err != nil {
			s.buffer = s.buffer[:0]
			return nil, err
		}
	}
	return s.buffer[position-s.bufferedAt:][:n], nil
}

func (s *Scanner) damaged(format string, args ...any) error {
	return fileformat.Damaged(s.view.Segment.Data.Path, s.At, format, args...)
}

// HeaderAt returns a header's worth of unverified bytes, or nil if the file ends before them.
func (s *Segment) HeaderAt(position int64) (batch.Batch, error) {
	header := make(batch.Batch, batch.HeaderSize)
	err := s.readFull(header, position, position)
	if errors.Is(err, fileformat.ErrDamaged) {
		return nil, nil
	}
	return header, err
}

func (s *Segment) readFull(p []byte, position, damagedAt int64) error {
	return shortIsDamage(s.Data.ReadFull(p, position), s.Data.Path, damagedAt)
}
