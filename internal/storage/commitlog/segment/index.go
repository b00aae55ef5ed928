package segment

import (
	"cmp"
	"errors"
	"slices"

	"github.com/pawlmq/pawl/internal/storage/commitlog/fileformat"
	"github.com/pawlmq/pawl/internal/storage/commitlog/producer"
	"github.com/pawlmq/pawl/internal/storage/vfs"
)

// The fields of an index row, which describes one batch. None of them ever decreases, so the one
// index serves lookups by offset, by size and by time.
const (
	ByOffset   Field = iota // the batch's base offset
	ByPosition              // where it starts in the segment
	ByTime                  // the greatest timestamp of the batches before it
)

// Seek returns the boundary before the last indexed batch whose field is below bound, or the
// segment's start. With an error it returns an earlier boundary, which is still right to scan from.
func (v *View) Seek(field Field, bound int64) (Boundary, error) {
	_, last, err := v.Index.search(field, bound)
	if last[ByPosition] == 0 {
		return v.Start(), err
	}
	return Boundary{last[ByOffset], last[ByPosition]}, err
}

// Find scans from a position for the first batch that ends at or after offset, and returns the
// boundary before that batch. The boundary's offset is no more than offset. A damaged range counts
// as one batch.
func (v *View) Find(from, offset int64) (Boundary, error) {
	scan := v.ScanHeaders(from, v.Size)
	defer scan.Close()
	scan.skipDamageBefore = offset
	for scan.Next() {
		if scan.Batch.LastOffset() >= offset {
			offset = min(offset, scan.Batch.BaseOffset())
			break
		}
	}
	if damage := scan.StoppedAt; damage.Damage != nil {
		return Boundary{min(offset, damage.From.Offset), damage.From.Position}, nil
	}
	return Boundary{offset, scan.At}, scan.Err
}

// Locate returns the position of the first batch that ends at or after offset. If the index is
// damaged it only scans further, so it suits a caller that cannot wait for a rebuild.
func (v *View) Locate(offset int64) (int64, error) {
	from, err := v.Seek(ByOffset, offset+1)
	if vfs.Ignore(err, fileformat.ErrDamaged) != nil {
		return 0, err
	}
	found, err := v.Find(from.Position, offset)
	return found.Position, err
}

// resumeAt makes s what it was just before the batch of an index row was added, but with that row
// already in its index.
func (s *Segment) resumeAt(r row) {
	s.Size, s.indexedAt, s.MaxTimestamp = r[ByPosition], r[ByPosition], r[ByTime]
	s.Next, s.afterLast = r[ByOffset], r[ByOffset]
}

// RebuildIndex rewrites the index's file from its first damaged block on, for the batches in the
// first syncedSize bytes. It returns how many rows the file now has.
func (v *View) RebuildIndex(syncedSize, maxTimestamp, intervalBytes int64) (rows int64, err error) {
	rebuilt := Segment{Extent: Extent{Next: v.Base, Generation: v.Generation}, afterLast: unknown, MaxTimestamp: unknown}
	err = TableView{v.Index.Table, v.Index.written, nil}.each(0, func(r row) bool {
		rebuilt.resumeAt(r)
		rows++
		return true
	})
	if vfs.Ignore(err, fileformat.ErrDamaged) != nil {
		return 0, err
	}
	end := min(v.Size, syncedSize)
	if v.Index.HasPending() {
		end = min(end, v.Index.pending[0][ByPosition])
	}
	scan := v.ScanHeaders(rebuilt.Size, end)
	defer scan.Close()
	scan.skipDamageBefore = never
	for scan.Next() {
		if scan.At != rebuilt.Size { // it stepped over damaged batches, which may have had any timestamp
			rebuilt.Size, rebuilt.MaxTimestamp = scan.At, maxTimestamp
		}
		rebuilt.Add(scan.Batch, intervalBytes, unknown)
	}
	if scan.Err != nil {
		return 0, scan.Err
	}
	return rows + rebuilt.Index.len(), v.Index.Table.write(rows, rebuilt.Index.pending)
}

// MeasureBefore makes the empty segment kept describe the batches that end before offset.
func (v *View) MeasureBefore(offset int64, kept *Segment) error {
	size, err := v.Locate(offset)
	if err != nil {
		return err
	}
	rows, last, err := v.Index.search(ByPosition, size)
	if vfs.Ignore(err, fileformat.ErrDamaged) != nil {
		return err
	}
	kept.Index.takeFirst(rows, v.Index)
	if rows > 0 {
		kept.resumeAt(last)
	}
	scan := v.ScanHeaders(kept.Size, size)
	defer scan.Close()
	for scan.Next() {
		kept.Size = scan.At // it may have stepped over damage before the log start offset
		kept.Add(scan.Batch, never, unknown)
	}
	return scan.Err
}

// A row of the aborted table has the fields of a producer.Abort, and the table is sorted by this one.
const byMarker Field = 2

func abortRow(a producer.Abort) row {
	return row{a.ProducerID, a.FirstOffset, a.MarkerOffset, a.StableOffset}
}

// AddAbort records a transaction that a marker at the segment's end aborts.
func (s *Segment) AddAbort(a producer.Abort) {
	s.Aborted.pending = append(s.Aborted.pending, abortRow(a))
	s.AbortedFrom, s.AbortedTo = min(s.AbortedFrom, a.FirstOffset), a.MarkerOffset
}

// EachAbort visits an aborted table's transactions whose markers are at or after from, until visit
// returns false.
func (v TableView) EachAbort(from int64, visit func(producer.Abort) bool) error {
	first, _, err := v.search(byMarker, from)
	if err != nil {
		return err
	}
	return v.each(first, func(r row) bool {
		return visit(producer.Abort{ProducerID: r[0], FirstOffset: r[1], MarkerOffset: r[2], StableOffset: r[3]})
	})
}

// KeepAbortsBefore gives kept the aborted transactions whose markers are before offset.
func (v *View) KeepAbortsBefore(offset, abortedFrom int64, kept *Segment) error {
	rows, last, err := v.Aborted.search(byMarker, offset)
	if err == nil && rows > 0 {
		kept.Aborted.takeFirst(rows, v.Aborted)
		kept.AbortedFrom, kept.AbortedTo = abortedFrom, last[byMarker]
	}
	return err
}

// RebuildAborted rewrites the damaged rows of the aborted table, given the transactions that the
// segment's markers abort. The valid rows and their number stay as they are. So it needs no lock,
// and a crash may interrupt it at any point.
func (v *View) RebuildAborted(aborts []producer.Abort) error {
	t := v.Aborted.Table
	if _, err := t.File.WriteAt(t.kind.Header(), 0); err != nil {
		return err
	}
	b := blocks.Get().(*block)
	defer blocks.Put(b)
	firstDamaged, lastMarker := int64(0), v.Base-1
	for i := int64(0); i <= v.Aborted.written; i++ {
		marker := v.Next
		if i < v.Aborted.written {
			rows, err := t.read(b, i, i+1)
			if errors.Is(err, fileformat.ErrDamaged) {
				continue
			} else if err != nil {
				return err
			}
			marker = rows[0][byMarker]
		} else if v.Aborted.HasPending() {
			marker = v.Aborted.pending[0][byMarker]
		}
		if i > firstDamaged {
			if err := t.fillAborted(firstDamaged, i, aborts, lastMarker, marker); err != nil {
				return err
			}
		}
		firstDamaged, lastMarker = i+1, marker
	}
	return nil
}

// fillAborted writes rows [from, to), whose markers lie strictly between two offsets. A transaction
// whose batches have all been deleted leaves a row that matches no lookup.
func (t *Table) fillAborted(from, to int64, aborts []producer.Abort, after, before int64) error {
	compare := func(a producer.Abort, offset int64) int { return cmp.Compare(a.MarkerOffset, offset) }
	first, _ := slices.BinarySearchFunc(aborts, after+1, compare)
	end, _ := slices.BinarySearchFunc(aborts, before, compare)
	spare := int(to-from) - (end - first)
	if spare < 0 {
		return fileformat.Damaged(t.File.Path, t.position(from),
			"the segment has more aborted transactions than the table has rows")
	}
	unused := producer.Abort{ProducerID: unknown, FirstOffset: never, MarkerOffset: after}
	rows := slices.Repeat([]row{abortRow(unused)}, spare)
	for _, a := range aborts[first:end] {
		rows = append(rows, abortRow(a))
	}
	return t.write(from, rows)
}
