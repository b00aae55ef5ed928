package commitlog

import (
	"errors"
	"sync/atomic"
)

// IsDamage reports whether err comes of stored bytes that are wrong or missing, rather
// than of a disk that cannot be used.
func IsDamage(err error) bool { return errors.Is(err, errDamaged) }

// health counts what a store's checks have found since it was opened.
type health struct {
	found, healed, scrubbedBytes atomic.Int64
	watcher                      atomic.Pointer[func()]
}

// Health is how much damage a store has met since it was opened.
type Health struct {
	// Found and Healed count damaged ranges of batches, and damaged files of other kinds.
	Found, Healed int64
	ScrubbedBytes int64
}

// Health returns the counts so far.
func (s *Store) Health() Health {
	return Health{s.health.found.Load(), s.health.healed.Load(), s.health.scrubbedBytes.Load()}
}

// WatchDamage has f called whenever a log becomes Damaged. It must not block.
func (s *Store) WatchDamage(f func()) { s.health.watcher.Store(&f) }

func (s *Store) reportDamage(log string, d doubt) {
	s.health.found.Add(1)
	s.options.Logger.Error("found damaged records", "log", log, "from_offset", d.from.offset, "to_offset", d.to.offset, "cause", d.damage)
	if f := s.health.watcher.Load(); f != nil {
		(*f)()
	}
}

// noteRebuilt counts a damaged file that was made again from others.
func (s *Store) noteRebuilt(cause error) {
	s.health.found.Add(1)
	s.health.healed.Add(1)
	s.options.Logger.Warn("rebuilt a damaged file", "cause", cause)
}

// Damaged reports whether the log is known to have batches that cannot be read.
func (l *Log) Damaged() bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, s := range l.segments {
		if len(s.doubts.damaged(l.start)) > 0 {
			return true
		}
	}
	return l.breach != nil
}
