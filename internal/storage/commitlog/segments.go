package commitlog

import (
	"slices"
	"sort"

	"github.com/pawlmq/pawl/internal/invariant"
	"github.com/pawlmq/pawl/internal/storage/commitlog/segment"
)

// A segmentList is a log's segments, and the offsets that they cover.
type segmentList struct {
	start int64 // the log start offset
	end   Position
	// segments is never empty, and each starts where the one before ends. The last is the active segment.
	segments    []*segment.Segment
	generation  int64              // of the latest segment that was rewritten
	rewrittenTo int64              // below this offset, compaction has outdated Position.Bytes
	obsolete    []*segment.Segment // out of the log, but not deleted yet
}

func (sl *segmentList) sizeBytes() int64 { return sl.end.Bytes - sl.segments[0].StartBytes }

func (sl *segmentList) active() *segment.Segment { return sl.segments[len(sl.segments)-1] }

// segmentsFrom returns the segment that holds offset, and those after it.
func (sl *segmentList) segmentsFrom(offset int64) []*segment.Segment {
	return sl.segments[sort.Search(len(sl.segments), func(i int) bool { return sl.segments[i].Next > offset }):]
}

// placeSegments sets each segment's StartBytes. It counts back from the log's end, so that positions
// after the last rewritten segment keep their meaning.
func (sl *segmentList) placeSegments() {
	at := sl.end.Bytes
	for _, s := range slices.Backward(sl.segments) {
		at -= s.Size
		s.StartBytes = at
		if s.Generation > 0 {
			sl.rewrittenTo = max(sl.rewrittenTo, s.Next)
		}
	}
}

// contiguous reports whether the segments cover [start, end) with no gap, and the last can be appended to.
func (sl *segmentList) contiguous() bool {
	for i := 1; i < len(sl.segments); i++ {
		if sl.segments[i].Base != sl.segments[i-1].Next {
			return false
		}
	}
	return len(sl.segments) > 0 && sl.active().Generation == 0 && sl.active().Next == sl.end.Offset &&
		sl.segments[0].Base <= sl.start && sl.start <= sl.end.Offset
}

// view returns a view of one of the log's segments. The caller releases it.
func (st *logState) view(s *segment.Segment) segment.View { return s.View(st.checker, st.start) }

// viewAt takes mu, and returns a view of the segment that holds offset, unless the log ends before.
func (st *logState) viewAt(offset int64) (v segment.View, ok bool) {
	st.mu.Lock()
	defer st.mu.Unlock()
	if later := st.segmentsFrom(offset); len(later) > 0 {
		return st.view(later[0]), true
	}
	return v, false
}

func (st *logState) newSegment(e segment.Extent) *segment.Segment {
	s := segment.New(st.store.files, st.dir, e)
	s.Data.CloseUnsynced = !st.fsyncs()
	return s
}

// startSegment adds an empty active segment.
func (st *logState) startSegment(e segment.Extent) {
	s := st.newSegment(e)
	s.StartBytes = st.end.Bytes
	st.segments = append(st.segments, s)
}

func emptyAt(offset int64) segment.Extent { return segment.Extent{Base: offset, Next: offset} }

// roll starts a new segment, unless the active one is empty. It does no I/O: the first write makes
// the file, and Sync covers both segments. The caller also holds the appender's lock.
func (st *logState) roll() {
	if st.active().Size > 0 {
		invariant.Check(st.active().Next == st.end.Offset, "the active segment ends where the log does")
		st.startSegment(emptyAt(st.end.Offset))
		st.changed()
	}
}

// dropBefore moves the log start offset in memory. The caller also holds the appender's lock.
func (st *logState) dropBefore(offset int64) {
	invariant.Check(st.start < offset && offset <= st.end.Offset, "the log start offset moves forward, within the log")
	if offset == st.end.Offset {
		st.roll()
	}
	n := min(len(st.segments)-len(st.segmentsFrom(offset)), len(st.segments)-1)
	st.obsolete = append(st.obsolete, st.segments[:n]...)
	st.segments = slices.Delete(st.segments, 0, n)
	st.start = offset
	st.epochs.trim(offset)
	st.changed()
}

// newWriter starts the next generation of the segments for offsets [base, next).
func (st *logState) newWriter(base, next, indexIntervalBytes int64) *segment.Writer {
	st.generation++
	s := st.newSegment(segment.Extent{Base: base, Next: next, Generation: st.generation})
	return segment.NewWriter(s, indexIntervalBytes)
}

// finishWriter makes a written segment durable under its real name, or else discards it. It is
// called without mu.
func (st *logState) finishWriter(w *segment.Writer) error {
	err := w.Finish()
	if err == nil {
		err = st.failIfSyncError(st.syncDir())
	}
	if err != nil {
		w.Discard()
	}
	return err
}

// replace takes mu, and puts a finished segment in the place of its inputs. Their files stay until a
// checkpoint has recorded that. Unless removedTo is 0, tombstones or markers before it were dropped.
func (st *logState) replace(inputs []*segment.Segment, with *segment.Segment, removedTo int64) error {
	st.mu.Lock()
	defer st.mu.Unlock()
	i := slices.Index(st.segments, inputs[0])
	if i < 0 {
		return errOvertaken
	}
	st.segments = slices.Replace(st.segments, i, i+len(inputs), with)
	st.placeSegments()
	invariant.Check(st.contiguous(), "a rewritten segment covers the same offsets as its inputs")
	if removedTo > 0 {
		st.compaction.removedTo = max(st.compaction.removedTo, removedTo)
		st.compaction.removalCount++
	}
	st.changed()
	for _, s := range inputs {
		s.ObsoleteAt = st.version
	}
	st.obsolete = append(st.obsolete, inputs...)
	return nil
}
