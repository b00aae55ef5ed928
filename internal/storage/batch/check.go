package batch

import (
	"errors"
	"fmt"
	"math"

	"github.com/twmb/franz-go/pkg/kerr"

	"github.com/pawlmq/pawl/internal/protocol/errcode"
)

// maxRecordErrors keeps a small batch of many bad records from causing a huge
// response.
const maxRecordErrors = 100

// RecordError says why one record of a batch was refused.
type RecordError struct {
	Index   int32
	Message string
}

// RecordErrors returns the records to blame for an error from Accept, at most
// the first 100. It is nil if the fault lies with the batch as a whole.
func RecordErrors(err error) []RecordError {
	if refused, ok := errors.AsType[*refusedRecords](err); ok {
		return refused.first
	}
	return nil
}

type refusedRecords struct {
	first        []RecordError
	total        int
	badTimestamp bool
}

func (r *refusedRecords) Error() string {
	return fmt.Sprintf("record %d %s (%d refused in all)", r.first[0].Index, r.first[0].Message, r.total)
}

// checker checks each record of one partition's data against the topic's rules.
type checker struct {
	requireKeys, logAppendTime bool
	earliest, latest           int64
	// falseAppendTime says that the records that follow are wrongly flagged as LogAppendTime.
	falseAppendTime bool

	maxTimestamp int64
	refused      *refusedRecords
}

func newChecker(rules *Rules) checker {
	k := checker{
		requireKeys:   rules.RequireKeys,
		logAppendTime: rules.LogAppendTime,
		earliest:      math.MinInt64,
		latest:        math.MaxInt64,
		maxTimestamp:  noTimestamp,
	}
	if !rules.LogAppendTime {
		// A limit that would overflow is no limit.
		if earliest := rules.Now - rules.TimestampBeforeMaxMs; earliest <= rules.Now {
			k.earliest = earliest
		}
		if latest := rules.Now + rules.TimestampAfterMaxMs; latest >= rules.Now {
			k.latest = latest
		}
	}
	return k
}

// claimAppendTime notes whether the producer flagged the records that follow as
// LogAppendTime, and at what time. Kafka overlooks the flag on a CreateTime
// topic, as long as there is a time.
func (k *checker) claimAppendTime(flagged bool, timestamp int64) {
	k.falseAppendTime = flagged && (k.logAppendTime || timestamp == noTimestamp)
}

// all checks every record of a batch, and reports whether they are numbered
// from 0 without a gap.
func (k *checker) all(c cursor, maxRecordBytes int) (numbered bool, err error) {
	k.checkFast(&c, maxRecordBytes)
	return k.each(c, maxRecordBytes)
}

// each is the slow path. It checks the records that checkFast has left.
func (k *checker) each(c cursor, maxRecordBytes int) (numbered bool, err error) {
	numbered = true
	for c.next() {
		index := c.seen - 1
		if c.sizeBytes > maxRecordBytes {
			return false, invalid("record %d decompresses to %d bytes, over the topic's limit of %d", index, c.sizeBytes, maxRecordBytes)
		}
		numbered = numbered && c.record.Offset == int64(index)
		k.check(index, &c.record)
	}
	if c.err != nil {
		return false, c.err
	}
	return numbered, k.err()
}

func (k *checker) check(index int32, r *Record) {
	k.maxTimestamp = max(k.maxTimestamp, r.Timestamp)
	switch {
	case k.requireKeys && r.Key == nil:
		k.refuse(index, false, func() string { return "has no key, which a compacted topic requires" })
	case k.falseAppendTime:
		k.refuse(index, true, func() string { return "is flagged LogAppendTime, which only the broker may set" })
	case (r.Timestamp < k.earliest || r.Timestamp > k.latest) && r.Timestamp != noTimestamp:
		k.refuse(index, true, func() string {
			return fmt.Sprintf("has timestamp %d, but the topic now takes only %d to %d", r.Timestamp, k.earliest, k.latest)
		})
	}
}

// refuse counts a bad record. It calls why only for the first maxRecordErrors.
func (k *checker) refuse(index int32, badTimestamp bool, why func() string) {
	if k.refused == nil {
		k.refused = new(refusedRecords)
	}
	r := k.refused
	r.total++
	r.badTimestamp = r.badTimestamp || badTimestamp
	if len(r.first) < maxRecordErrors {
		r.first = append(r.first, RecordError{index, why()})
	}
}

func (k *checker) err() error {
	switch {
	case k.refused == nil:
		return nil
	case k.refused.badTimestamp:
		return errcode.Errorf(kerr.InvalidTimestamp, "%w", k.refused)
	}
	return invalid("%w", k.refused)
}
