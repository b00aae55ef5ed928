package commitlog

import "slices"

// PositionAt returns the last place between batches at or before offset, but not
// one outside [StartOffset, End]. It does no I/O for an offset at which a recent
// Read or AppendReplicated ended.
func (l *Log) PositionAt(offset int64) (at Position, err error) {
	err = l.betweenCuts(func() (err error) {
		at, err = l.positionAt(offset)
		return err
	})
	return at, l.storageError("finding an offset in", err)
}

func (l *Log) positionAt(offset int64) (Position, error) {
	l.mu.Lock()
	start := l.start
	if offset = max(offset, start); offset >= l.end.Offset {
		defer l.mu.Unlock()
		return l.end, nil
	}
	s := l.segmentsFrom(offset)[0]
	if known := l.findBookmark(offset, s); known != unknown {
		defer l.mu.Unlock()
		return Position{offset, s.startBytes + known}, nil
	}
	v, startBytes := s.view(), s.startBytes
	l.mu.Unlock()
	defer v.release()
	from, err := l.seek(&v, indexOffset, offset+1)
	if err != nil {
		return Position{}, err
	}
	found, err := v.boundary(from, offset)
	return Position{max(found.offset, start), startBytes + found.position}, err
}

// betweenCuts runs a lookup again until no truncation has overtaken it.
func (l *Log) betweenCuts(lookup func() error) error {
	for {
		cuts := l.cuts.Load()
		if err := lookup(); l.cuts.Load() == cuts {
			return err
		}
	}
}

// findBookmark returns where offset falls in s, the segment that holds it, if that
// is known. The caller holds mu.
func (l *Log) findBookmark(offset int64, s *segment) int64 {
	if offset == s.base {
		return 0
	}
	if position := l.bookmarks.find(offset, s.generation); position != unknown {
		return position
	}
	return l.frontier.find(offset, s.generation)
}

const maxBookmarks = 32

// bookmarks are the places where the latest reads ended, and so where the next
// are likely to start. They spare a consumer that keeps up any use of the index.
type bookmarks []bookmark

// A bookmark is the position of an offset in the segment that holds it.
type bookmark struct{ offset, generation, position int64 }

func (bs bookmarks) find(offset, generation int64) int64 {
	for _, b := range slices.Backward(bs) {
		if b.offset == offset && b.generation == generation {
			return b.position
		}
	}
	return unknown
}

func (bs *bookmarks) add(b bookmark) {
	if bs.find(b.offset, b.generation) != unknown {
		return
	}
	if len(*bs) == maxBookmarks {
		*bs = slices.Delete(*bs, 0, 1)
	}
	*bs = append(*bs, b)
}

func (bs *bookmarks) dropAfter(offset int64) {
	*bs = slices.DeleteFunc(*bs, func(b bookmark) bool { return b.offset > offset })
}
