package commitlog

import (
	"errors"
	"fmt"
)

// seedVersion is the version of what ProducersBefore returns.
const seedVersion = 1

// ProducersBefore returns what the log knows of its producers from the batches before
// offset. A replica that copies the log from there on cannot learn that from the batches,
// and passes it to ResetWith. docs/internals/replication.md gives the format.
func (l *Log) ProducersBefore(offset int64) []byte {
	l.mu.Lock()
	defer l.mu.Unlock()
	seed := producers{byID: map[int64]*producer{}}
	for id, p := range l.producers.byID {
		old := new(*p)
		if p.wroteTo > offset {
			old = p.before(offset)
		}
		// The replica has none of that transaction's records so far, and must not wait for its
		// marker. Each node goes by its own clock, so the producer is as good as new there.
		old.txnStart, old.seenAt = unknown, unknown
		if old.wroteTo > 0 {
			seed.byID[id] = old
		}
	}
	var c codec
	code(&c, new(seedVersion))
	seed.walkByID(&c)
	return c.data
}

func decodeSeed(data []byte, start int64) (seed producers, err error) {
	c, version := codec{data: data, decoding: true}, 0
	code(&c, &version)
	if version != seedVersion {
		return seed, fmt.Errorf("the leader's producers have the %w %d", errVersion, version)
	}
	seed.walkByID(&c)
	for _, p := range seed.byID {
		c.require(p.txnStart == unknown && p.wroteTo <= start)
		seed.wroteTo = max(seed.wroteTo, p.wroteTo)
	}
	if c.failed || len(c.data) > 0 {
		return seed, errors.New("the leader's producers make no sense")
	}
	seed.oldestSeen = unknown
	return seed, nil
}

// ResetWith is Reset for a log that is to have the producers of ProducersBefore(startOffset).
func (l *Log) ResetWith(startOffset int64, before []byte) error {
	seed, err := decodeSeed(before, startOffset)
	if err == nil {
		err = l.exclusively(func() error { return l.reset(startOffset, func(ps *producers) { *ps = seed }) })
	}
	return l.storageError("resetting", err)
}
