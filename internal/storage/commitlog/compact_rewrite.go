package commitlog

import (
	"slices"
	"strings"

	"github.com/pawlmq/pawl/internal/storage/batch"
)

const (
	rewriteBufferBytes = 256 << 10
	maxPendingRows     = 8192
)

// A segmentWriter writes a compacted segment under a temporary name.
type segmentWriter struct {
	segment *segment
	file    file
	buffer  []byte
}

// newSegmentWriter is called with mu held.
func (l *Log) newSegmentWriter(base, next int64) *segmentWriter {
	l.generation++
	s := l.newSegment(extent{base, next, l.generation})
	s.afterLast = unknown // so that the first batch has a row, which says that the index lists the gaps
	path := strings.TrimSuffix(s.data.path, dataSuffix) + unfinishedSuffix
	return &segmentWriter{segment: s, file: file{cache: l.store.files, path: path, create: true}}
}

func (w *segmentWriter) add(b batch.Batch, indexIntervalBytes int64) error {
	w.segment.add(b, indexIntervalBytes, unknown)
	if w.buffer = append(w.buffer, b...); len(w.buffer) < rewriteBufferBytes {
		return nil
	}
	return w.drain()
}

func (w *segmentWriter) drain() error {
	_, err := w.file.WriteAt(w.buffer, w.segment.size-int64(len(w.buffer)))
	w.buffer = w.buffer[:0]
	// Each batch may follow a gap, so the rows could outgrow memory.
	if index := &w.segment.index; err == nil && len(index.pending) >= maxPendingRows {
		err = index.write(index.written, index.pending)
		index.noteWritten(len(index.pending))
	}
	return err
}

// finishSegment gives the file its real name, durably, once it is whole and synced.
func (l *Log) finishSegment(w *segmentWriter) error {
	if err := w.drain(); err != nil {
		return err
	}
	if err := w.file.sync(); err != nil {
		return err
	}
	w.file.close()
	s := w.segment
	s.syncedSize, s.linked, s.data.create = s.size, true, false
	if err := l.store.fs.Rename(w.file.path, s.data.path); err != nil {
		return err
	}
	err := l.syncDir(l.dir)
	l.failIfSyncError(err)
	return err
}

// discard removes what was written. Whatever it cannot, recovery will.
func (w *segmentWriter) discard() {
	w.file.close()
	_ = w.file.cache.fs.Remove(w.file.path)
	_ = w.segment.delete()
}

// rewrite replaces neighbouring segments with one that holds what is kept of them.
func (c *compaction) rewrite(group []*segment) error {
	l := c.log
	l.mu.Lock()
	w := l.newSegmentWriter(group[0].base, group[len(group)-1].next)
	out, appendedAt := w.segment, group[len(group)-1].appendedAt
	l.mu.Unlock()

	c.removedTo = 0
	changed, err := c.copyKept(group, w)
	if err != nil || !changed && len(group) == 1 {
		w.discard()
		return err
	}
	out.appendedAt = appendedAt
	for _, s := range group {
		if out.size > 0 && out.firstTime == unknown { // its records have no timestamps
			out.firstTime = s.firstTime
		}
	}
	if err = l.finishSegment(w); err == nil {
		err = l.replace(group, out, c.removedTo)
	}
	if err != nil {
		w.discard()
		return err
	}
	if err := l.save(); err != nil {
		return err
	}
	return l.sweep()
}

func (c *compaction) copyKept(group []*segment, w *segmentWriter) (changed bool, err error) {
	for _, s := range group {
		err := c.eachBatch(s, func(b batch.Batch, aborted *entry) error {
			kept, err := c.filter(b, aborted != nil)
			changed = changed || kept == nil || &kept[0] != &b[0]
			if kept == nil {
				return err
			}
			// An entry lasts exactly as long as its marker: without the marker, a
			// consumer would go on skipping that producer's records.
			if aborted != nil && kept.Control() && kept.Count() > 0 {
				w.segment.addAborted(*aborted)
			}
			return w.add(kept, c.config.IndexIntervalBytes)
		})
		if err != nil {
			return false, err
		}
	}
	return changed, nil
}

// replace puts a compacted segment in the place of its inputs, whose files stay
// until a checkpoint has recorded that.
func (l *Log) replace(group []*segment, with *segment, removedTo int64) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	i := slices.Index(l.segments, group[0])
	if i < 0 {
		return errOvertaken
	}
	l.segments = slices.Replace(l.segments, i, i+len(group), with)
	l.placeSegments()
	l.noteRemoved(removedTo)
	l.changed()
	for _, s := range group {
		s.obsoleteAt = l.version
	}
	l.obsolete = append(l.obsolete, group...)
	return nil
}
