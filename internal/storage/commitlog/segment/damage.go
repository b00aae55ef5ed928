package segment

import (
	"errors"
	"slices"
	"sort"

	"github.com/pawlmq/pawl/internal/storage/batch"
	"github.com/pawlmq/pawl/internal/storage/commitlog/fileformat"
)

// A Boundary is a point between two batches of a segment. The batches after it have no lower
// offset, and the batches before it have only lower ones.
type Boundary struct{ Offset, Position int64 }

// NoEnd is the end of a range that has no known end.
var NoEnd = Boundary{never, never}

// A Range is bytes of a segment that must not be served as they are. Either they are damaged, or an
// earlier process wrote them and this one has yet to verify them.
type Range struct {
	From, To Boundary
	Damage   error // nil while they are only unverified
}

// Size returns the length in bytes.
func (r Range) Size() int64 { return r.To.Position - r.From.Position }

// MayBeTorn reports whether a power cut could explain the damaged range's bytes. It disregards the
// zeros that belong at the front of a base offset.
func (r Range) MayBeTorn(data batch.Batch) bool {
	const baseOffsetBytes = 8
	toUnit := int(-r.From.Position & (fileformat.TornUnitBytes - 1))
	if data.Verify() == nil { // so only the base offset is wrong
		data = data[:min(toUnit+fileformat.TornUnitBytes, len(data))]
	}
	// Every offset in the range is below the next batch's, so it has at least as many leading zeros.
	if toUnit <= baseOffsetBytes && r.To.Offset>>(8*(baseOffsetBytes-toUnit)) == 0 {
		return fileformat.MayBeTorn(data[toUnit:], r.From.Position+int64(toUnit))
	}
	return fileformat.MayBeTorn(data, r.From.Position)
}

// Ranges are sorted, and do not overlap.
type Ranges []Range

// Full reports whether the list is at its limit, so that no range should be split.
func (rs Ranges) Full() bool { return len(rs) >= 1024 }

// After returns the ranges that end after position.
func (rs Ranges) After(position int64) Ranges {
	return rs[sort.Search(len(rs), func(i int) bool { return rs[i].To.Position > position }):]
}

// Clear removes the bytes between two boundaries from the list.
func (rs *Ranges) Clear(from, to Boundary) {
	first := len(*rs) - len(rs.After(from.Position))
	end := first
	var rest []Range
	for ; end < len(*rs) && (*rs)[end].From.Position < to.Position; end++ {
		r := (*rs)[end]
		if r.From.Position < from.Position {
			rest = append(rest, Range{r.From, from, r.Damage})
		}
		if r.To.Position > to.Position {
			rest = append(rest, Range{to, r.To, r.Damage})
		}
	}
	*rs = slices.Replace(*rs, first, end, rest...)
}

// AddDamage reports whether the damage is new. In a Full list, it is joined to the range before it.
func (rs *Ranges) AddDamage(r Range) (isNew bool) {
	later := rs.After(r.From.Position)
	isNew = len(later) == 0 || later[0].Damage == nil || later[0].From.Position > r.From.Position
	if earlier := len(*rs) - len(later); isNew && rs.Full() && earlier > 0 {
		r.From = (*rs)[earlier-1].From
	}
	rs.Clear(r.From, r.To)
	*rs = slices.Insert(*rs, len(*rs)-len(rs.After(r.From.Position)), r)
	return isNew
}

// Damaged returns the damaged ranges that hold offsets from start on.
func (rs Ranges) Damaged(start int64) (found []Range) {
	for _, r := range rs {
		if r.Damage != nil && r.To.Offset > start {
			found = append(found, r)
		}
	}
	return found
}

// A DamageScanner steps through a segment whose bytes may be damaged anywhere. Each step finds
// either a valid batch, or a damaged range that ends at the next valid batch.
//
// No checksum covers a base offset. It is right if the batch before ended there. After a gap, which
// compaction leaves, something else must confirm it: the index, the next batch, or the segment's end.
type DamageScanner struct {
	Batch    batch.Batch // the valid batch's header, or nil; valid until Next
	Position int64       // of that batch
	Damaged  Range       // if there is no batch
	At       Boundary    // after the batch or the range
	Err      error

	// MayHaveGaps has the index consulted for every batch, since damage could have moved a batch from
	// after a gap to before it.
	MayHaveGaps bool
	// NoGapsFrom is an offset from which on each batch must start where the last one ended.
	NoGapsFrom int64

	scan             *Scanner
	rows             []row // of the index, for positions [rowsFrom, rowsTo)
	rowsFrom, rowsTo int64
	noIndex          bool // there is none, or it could not be read
}

// ScanForDamage starts at a boundary that is known to be right. The position until only sizes the reads.
func (v *View) ScanForDamage(from Boundary, until int64) *DamageScanner {
	s := &DamageScanner{At: from, NoGapsFrom: never, MayHaveGaps: v.Generation > 0, noIndex: v.Index.Table == nil}
	s.scan = v.ScanHeaders(from.Position, v.Size)
	s.scan.readBytes = int(min(max(until-from.Position, 0)+headerScanBytes, verifyBytes))
	return s
}

// Close lets the buffer be reused.
func (s *DamageScanner) Close() { s.scan.Close() }

// Next takes a step. It returns false at the end, or once Err is set.
func (s *DamageScanner) Next() bool {
	s.Batch = nil
	if s.At.Position >= s.scan.view.Size || s.Err != nil {
		return false
	}
	from := s.At
	err := s.read(from, false)
	if errors.Is(err, fileformat.ErrDamaged) {
		s.Damaged = Range{From: from, Damage: err}
		s.Damaged.To, err = s.findNextValid(from)
		s.At, s.Batch = s.Damaged.To, nil
	}
	s.Err = err
	return err == nil
}

// Whole returns all of the current batch, until the next call. The header in Batch stays valid.
func (s *DamageScanner) Whole() (batch.Batch, error) {
	return s.scan.bytesAt(s.Position, s.Batch.Size())
}

// NextHeader returns the header at At, unverified.
func (s *DamageScanner) NextHeader() (batch.Batch, error) {
	return s.scan.bytesAt(s.At.Position, batch.HeaderSize)
}

// DamagedBytes returns the bytes of the current range, or nil if they are very many or less than a header.
func (s *DamageScanner) DamagedBytes() (batch.Batch, error) {
	if size := s.Damaged.Size(); size < batch.HeaderSize || size > maxUnverifiedBytes {
		return nil, nil
	}
	return s.scan.bytesAt(s.Damaged.From.Position, int(s.Damaged.Size()))
}

// NextHasEpoch reports whether a valid batch of that leader epoch follows the current one.
func (s *DamageScanner) NextHasEpoch(epoch int32) bool {
	ahead := s.scan.view.ScanForDamage(s.At, s.At.Position)
	defer ahead.Close()
	return ahead.Next() && ahead.Batch != nil && ahead.Batch.LeaderEpoch() == epoch
}

// read moves past the batch at a boundary, if that batch is valid.
func (s *DamageScanner) read(at Boundary, afterDamage bool) error {
	s.scan.At, s.scan.minOffset = at.Position, at.Offset
	b, err := s.scan.readVerifiedHeader()
	if err != nil {
		return err
	}
	if err := s.checkBaseOffset(b, at, afterDamage); err != nil {
		return err
	}
	s.Batch, s.Position = b, at.Position
	s.At = Boundary{b.LastOffset() + 1, at.Position + int64(b.Size())}
	return nil
}

func (s *DamageScanner) checkBaseOffset(b batch.Batch, at Boundary, afterDamage bool) error {
	base := b.BaseOffset()
	follows := base == at.Offset && !afterDamage
	if follows && !s.MayHaveGaps {
		return nil
	} else if !follows && !afterDamage && at.Offset >= s.NoGapsFrom {
		return s.scan.damaged("a batch starts at offset %d, where %d was due", base, at.Offset)
	}
	if r, ok := s.rowAt(at.Position); ok && r[ByOffset] != base {
		return s.scan.damaged("a batch starts at offset %d, but the index says %d", base, r[ByOffset])
	} else if ok || follows {
		return nil
	}
	end := b.LastOffset() + 1
	following, err := s.offsetAt(at.Position+int64(b.Size()), end)
	if err != nil || following == end {
		return err
	}
	// A follower's first batch may begin before its segment, but then the index has it.
	early := base < at.Offset && !s.noIndex && !s.MayHaveGaps
	if afterDamage || early || following < end || s.indexListsGaps() {
		return s.scan.damaged("a batch starts at offset %d, where %d was due", base, at.Offset)
	}
	return nil
}

// offsetAt returns the base offset that the batch at a position claims. At the end of the segment it
// returns the segment's next offset, or assumed if that is not known.
func (s *DamageScanner) offsetAt(position, assumed int64) (int64, error) {
	if v := &s.scan.view; position == v.Size && v.Next == never {
		return assumed, nil
	} else if position == v.Size {
		return v.Next, nil
	}
	header, err := s.scan.bytesAt(position, batch.HeaderSize)
	if errors.Is(err, fileformat.ErrDamaged) {
		return never, nil // this neither confirms nor contradicts any offset
	} else if err != nil {
		return 0, err
	}
	return header.BaseOffset(), nil
}

// indexListsGaps reports whether the index has a row for every batch that follows a gap. The index
// of a compacted segment says so with a row for the first batch.
func (s *DamageScanner) indexListsGaps() bool {
	if s.scan.view.Generation == 0 || s.noIndex {
		return false
	}
	n, _, err := s.scan.view.Index.search(ByPosition, 1)
	return err == nil && n > 0
}

// rowAt returns the index's row for the batch at a position, if there is one.
func (s *DamageScanner) rowAt(position int64) (row, bool) {
	if !s.noIndex && (position < s.rowsFrom || position >= s.rowsTo) {
		s.loadRows(position)
	}
	for len(s.rows) > 0 && s.rows[0][ByPosition] < position {
		s.rows = s.rows[1:]
	}
	s.rowsFrom = position
	if len(s.rows) > 0 && s.rows[0][ByPosition] == position {
		return s.rows[0], true
	}
	return row{}, false
}

func (s *DamageScanner) loadRows(position int64) {
	s.rows, s.rowsTo = nil, never
	first, _, err := s.scan.view.Index.search(ByPosition, position)
	if err == nil {
		err = s.scan.view.Index.each(first, func(r row) bool {
			s.rows = append(s.rows, r)
			if len(s.rows) == blockRows {
				s.rowsTo = r[ByPosition] + 1
			}
			return len(s.rows) < blockRows
		})
	}
	s.noIndex = err != nil
}

// findNextValid returns the boundary before the first valid batch after a damaged one. The damaged
// batch's length may be wrong, so if that leads nowhere, every later byte is tried.
func (s *DamageScanner) findNextValid(damaged Boundary) (Boundary, error) {
	v := &s.scan.view
	s.scan.readBytes = verifyBytes
	header, err := s.scan.bytesAt(damaged.Position, batch.HeaderSize)
	if err == nil && header.Size() >= batch.HeaderSize {
		if found, ok, err := s.tryAt(damaged.Position+int64(header.Size()), damaged.Offset+1); ok || err != nil {
			return found, err
		}
	}
	for position := damaged.Position + batch.HeaderSize; position <= v.Size-batch.HeaderSize; position++ {
		header, err := s.scan.bytesAt(position, batch.HeaderSize)
		if errors.Is(err, fileformat.ErrDamaged) {
			break // the file is too short
		} else if err != nil {
			return Boundary{}, err
		}
		if header.Magic() != 2 || header.BaseOffset() <= damaged.Offset || header.BaseOffset() >= v.Next {
			continue
		}
		if found, ok, err := s.tryAt(position, damaged.Offset+1); ok || err != nil {
			return found, err
		}
	}
	return Boundary{v.Next, v.Size}, nil
}

func (s *DamageScanner) tryAt(position, minOffset int64) (found Boundary, ok bool, err error) {
	if err := s.read(Boundary{minOffset, position}, true); errors.Is(err, fileformat.ErrDamaged) {
		return Boundary{}, false, nil
	} else if err != nil {
		return Boundary{}, false, err
	}
	return Boundary{s.Batch.BaseOffset(), position}, true, nil
}
