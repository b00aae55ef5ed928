package commitlog

// age returns how long ago a stamp surely was. All that expires goes by it.
func (l *Log) age(stamp, now int64) int64 { return l.store.options.Age(stamp, now) }

// impossible reports a timestamp that lies further ahead than a producer's may. It was
// made or accepted by a clock that was ahead, and must not switch retention off.
func (c *Config) impossible(timestamp, now int64) bool { return timestamp-now > c.TimestampAfterMaxMs }

// lastTime is what a segment's age is counted from. The caller holds mu.
func (l *Log) lastTime(s *segment, now int64) int64 {
	switch {
	case s.maxTimestamp >= 0 && !l.config.impossible(s.maxTimestamp, now):
		return s.maxTimestamp
	case s.appendedAt >= 0:
		return s.appendedAt
	}
	return now
}

// segmentAge returns the age of a segment's newest record. The caller holds mu.
func (l *Log) segmentAge(s *segment, now int64) int64 {
	last := l.lastTime(s, now)
	age := l.age(last, now)
	// All the times in a period that the node did not see pass have the same age. A producer's
	// timestamp is there if the node's clock is ahead, so the append tells more.
	if unseen := l.age(last-1, now) == age; unseen && s.appendedAt != unknown {
		age = min(age, l.age(s.appendedAt, now))
	}
	return age
}

// limitStamps gives the present time to the segments that need a time of the broker's,
// and have none or one in the future. Recovery, for one, has no clock. The caller holds mu.
func (l *Log) limitStamps(now int64) {
	for _, s := range l.segments {
		needed := s.size > 0 && (s.maxTimestamp < 0 || l.config.impossible(s.maxTimestamp, now))
		if needed && (s.appendedAt == unknown || s.appendedAt > now) {
			s.appendedAt = now
			l.changed()
		}
		if l.config.impossible(s.firstTime, now) { // or it would never roll by time
			s.firstTime = now
			l.changed()
		}
	}
}

// horizonHasPassed reports whether the time of a tombstone or a marker is up. A horizon
// is DeleteRetentionMs after the pass that set it, and it is that pass's age that counts.
func (l *Log) horizonHasPassed(horizon, keptMs, now int64) bool {
	keptMs = min(max(keptMs, 0), horizon)
	return horizon != never && l.age(horizon-keptMs, now) >= keptMs
}
