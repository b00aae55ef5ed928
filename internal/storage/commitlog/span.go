package commitlog

import (
	"fmt"
	"io"
	"slices"

	"github.com/pawlmq/pawl/internal/storage/vfs"
)

// Span is a run of whole batches in a segment's file. Until Release it keeps them
// from retention and compaction, but it holds no file descriptor. Once its log is
// removed or closed, or a truncation has cut its segment, reading it fails. The zero
// Span is empty.
type Span struct {
	// Start is where the read began, even if it found nothing.
	Start Position
	// NextOffset is past the last record, and not past any record that follows.
	NextOffset int64

	log            *Log
	segment        *segment
	position, size int64
}

// Len returns the size in bytes.
func (s Span) Len() int { return int(s.size) }

// WriteTo writes the batches to w, with sendfile if w is a *net.TCPConn.
func (s Span) WriteTo(w io.Writer) (int64, error) {
	if s.size == 0 {
		return 0, nil
	}
	n, err := vfs.Send(w, &s.segment.data, s.position, s.size)
	if err != nil {
		return n, fmt.Errorf("sending from log %q: %w", s.log.name, err)
	}
	return n, nil
}

// AppendTo appends the batches to dst.
func (s Span) AppendTo(dst []byte) ([]byte, error) {
	if s.size == 0 {
		return dst, nil
	}
	grown := slices.Grow(dst, s.Len())[:len(dst)+s.Len()]
	if err := vfs.ReadFull(&s.segment.data, grown[len(dst):], s.position); err != nil {
		return dst, s.log.storageError("reading", err)
	}
	return grown, nil
}

// Release empties the span, and lets a later Maintain delete its segment. Of a
// span and its copies, release only one.
func (s *Span) Release() {
	if s.size > 0 {
		s.segment.holds.Add(-1)
		s.log, s.segment, s.size = nil, nil, 0
	}
}
