package commitlog

import (
	"errors"

	"github.com/pawlmq/pawl/internal/storage/batch"
)

// A surveyor steps through a segment whose bytes may be damaged anywhere. Each step
// finds either a sound batch, or a damaged range that ends at the next sound batch.
//
// No checksum covers a base offset. One is right if it is where the batch before ended.
// After a gap, which compaction leaves, it needs a witness: the index, the batch
// after it, or the segment's end.
type surveyor struct {
	batch    batch.Batch // the header of the sound batch, or nil; valid until next
	position int64       // of that batch
	damaged  doubt       // if there is no batch
	at       place       // after either
	err      error

	view view
	scan *scanner
	// mayHaveGaps has the index consulted for every batch, since damage could have moved
	// one from after a gap to before it.
	mayHaveGaps bool
	noGapsFrom  int64   // an offset from which each batch must start where the last ended
	rows        []entry // of the index, from position rowsFrom up to rowsTo
	rowsFrom    int64
	rowsTo      int64
	noIndex     bool // it could not be read
}

// survey starts at a place that is known to be right. It expects to read up to the
// position until.
func (v *view) survey(from place, until int64) *surveyor {
	s := &surveyor{view: *v, at: from, noGapsFrom: never, mayHaveGaps: v.generation > 0, noIndex: v.index.table == nil}
	s.scan = v.scanHeaders(from.position, v.size)
	s.scan.checked = false
	s.scan.readBytes = int(min(max(until-from.position, 0)+headerScanBytes, checkBytes))
	return s
}

func (s *surveyor) close() { s.scan.close() }

func (s *surveyor) next() bool {
	s.batch = nil
	if s.at.position >= s.view.size || s.err != nil {
		return false
	}
	from := s.at
	err := s.read(from, false)
	if errors.Is(err, errDamaged) {
		s.damaged = doubt{from: from, damage: err}
		s.damaged.to, err = s.findNextSound(from)
		s.at, s.batch = s.damaged.to, nil
	}
	s.err = err
	return err == nil
}

// read takes the batch at a place, if it is sound. After damage, it must have a witness.
func (s *surveyor) read(at place, afterDamage bool) error {
	scan := s.scan
	scan.at, scan.low = at.position, at.offset
	b, err := scan.readVerifiedHeader()
	if err != nil {
		return err
	}
	if err := s.judgeOffset(b, at, afterDamage); err != nil {
		return err
	}
	s.batch, s.position = b, at.position
	s.at = place{b.LastOffset() + 1, at.position + int64(b.Size())}
	return nil
}

func (s *surveyor) judgeOffset(b batch.Batch, at place, afterDamage bool) error {
	base := b.BaseOffset()
	follows := base == at.offset && !afterDamage
	if follows && !s.mayHaveGaps {
		return nil
	} else if !follows && !afterDamage && at.offset >= s.noGapsFrom {
		return s.scan.damaged("a batch starts at offset %d, where %d was due", base, at.offset)
	}
	if row, ok := s.rowAt(at.position); ok && row[indexOffset] != base {
		return s.scan.damaged("a batch starts at offset %d, but the index says %d", base, row[indexOffset])
	} else if ok || follows {
		return nil
	}
	end := b.LastOffset() + 1
	following, err := s.offsetAt(at.position+int64(b.Size()), end)
	if err != nil || following == end {
		return err
	}
	// A follower's first batch may begin before its segment, but the index then has it.
	early := base < at.offset && !s.noIndex && !s.mayHaveGaps
	if afterDamage || early || following < end || s.indexListsGaps() {
		return s.scan.damaged("a batch starts at offset %d, where %d was due", base, at.offset)
	}
	return nil
}

// offsetAt returns the base offset that the batch at a position claims. At the end of
// the segment it returns the segment's next offset or, if that is not known, assumed.
func (s *surveyor) offsetAt(position, assumed int64) (int64, error) {
	if position == s.view.size {
		if s.view.next == never {
			return assumed, nil
		}
		return s.view.next, nil
	}
	header, err := s.scan.bytesAt(position, batch.HeaderSize)
	if errors.Is(err, errDamaged) {
		return never, nil // it is no witness either way
	} else if err != nil {
		return 0, err
	}
	return header.BaseOffset(), nil
}

// indexListsGaps reports whether the index has a row for every batch that follows a gap.
// That of a compacted segment says so by a row for the first batch.
func (s *surveyor) indexListsGaps() bool {
	if s.view.generation == 0 || s.noIndex {
		return false
	}
	n, _, err := s.view.index.search(indexPosition, 1)
	return err == nil && n > 0
}

// rowAt returns the index's row for the batch at a position, if it has one.
func (s *surveyor) rowAt(position int64) (entry, bool) {
	if !s.noIndex && (position < s.rowsFrom || position >= s.rowsTo) {
		s.loadRows(position)
	}
	for len(s.rows) > 0 && s.rows[0][indexPosition] < position {
		s.rows = s.rows[1:]
	}
	s.rowsFrom = position
	if len(s.rows) > 0 && s.rows[0][indexPosition] == position {
		return s.rows[0], true
	}
	return entry{}, false
}

func (s *surveyor) loadRows(position int64) {
	s.rows, s.rowsTo = nil, never
	first, _, err := s.view.index.search(indexPosition, position)
	if err == nil {
		err = s.view.index.each(first, func(row entry) bool {
			if s.rows = append(s.rows, row); len(s.rows) == blockEntries {
				s.rowsTo = row[indexPosition] + 1
			}
			return len(s.rows) < blockEntries
		})
	}
	s.noIndex = err != nil
}

// findNextSound returns the place of the first sound batch after a damaged one. The
// damaged batch's length may be wrong, so every byte is tried if that leads nowhere.
func (s *surveyor) findNextSound(damaged place) (place, error) {
	s.scan.readBytes = checkBytes
	last := s.view.size - batch.HeaderSize
	if header, err := s.scan.bytesAt(damaged.position, batch.HeaderSize); err == nil && header.Size() >= batch.HeaderSize {
		if found, ok, err := s.tryAt(damaged.position+int64(header.Size()), damaged.offset+1); ok || err != nil {
			return found, err
		}
	}
	for position := damaged.position + batch.HeaderSize; position <= last; position++ {
		header, err := s.scan.bytesAt(position, batch.HeaderSize)
		if errors.Is(err, errDamaged) {
			break // the file is too short
		} else if err != nil {
			return place{}, err
		}
		if header.Magic() != 2 || header.BaseOffset() <= damaged.offset || header.BaseOffset() >= s.view.next {
			continue
		}
		if found, ok, err := s.tryAt(position, damaged.offset+1); ok || err != nil {
			return found, err
		}
	}
	return place{s.view.next, s.view.size}, nil
}

func (s *surveyor) tryAt(position, lowestOffset int64) (found place, ok bool, err error) {
	if err := s.read(place{lowestOffset, position}, true); errors.Is(err, errDamaged) {
		return place{}, false, nil
	} else if err != nil {
		return place{}, false, err
	}
	return place{s.batch.BaseOffset(), position}, true, nil
}

// whole returns all of the current batch. The header in s.batch stays valid.
func (s *surveyor) whole() (batch.Batch, error) { return s.scan.bytesAt(s.position, s.batch.Size()) }
