package schedule

import (
	"bytes"
	"fmt"
	"strings"

	"github.com/pawlmq/pawl/internal/cluster/clock"
	"github.com/pawlmq/pawl/internal/storage/batch"
)

// The headers that users send.
const (
	deliverAt    = "deliver-at"
	deliverAfter = "deliver-after"
	scheduleID   = "schedule-id"
	// CancelHeader names the id whose pending record is to be dropped.
	CancelHeader = "schedule-cancel"
)

// The headers that delivery adds, in place of any of the same names.
const (
	dueHeader    = "pawl-due-at"
	sourceHeader = "pawl-source-offset"
)

const (
	maxIDBytes   = 1024
	maxTimeBytes = 128
)

// A headerKind indexes headerNames, or is usersOwn.
type headerKind int

const (
	kindAt headerKind = iota
	kindAfter
	kindID
	kindCancel
	kindDue
	kindSource
	usersOwn
)

var headerNames = [usersOwn]string{deliverAt, deliverAfter, scheduleID, CancelHeader, dueHeader, sourceHeader}

func kindOf(key []byte) headerKind {
	for kind, name := range &headerNames {
		if len(key) == len(name) && (string(key) == name || strings.EqualFold(string(key), name)) {
			return headerKind(kind)
		}
	}
	return usersOwn
}

// A request is what one record asks of the schedule.
type request struct {
	due    int64  // in epoch milliseconds
	delay  delay  // zero unless due was counted from the append
	id     []byte // in the record; nil for none
	cancel bool
	// sizeBytes is the most that the record takes in a batch once it is delivered.
	sizeBytes int
}

// A delay keeps a due time as it was first worked out, so that it can be worked out again
// if the node's clock turns out to have been wrong at the append.
type delay struct{ appendedAt, due int64 }

// What a delivered record takes beside its key, its value and the user's headers:
// seven fields of the record, and two headers with the longest of numbers.
const (
	maxNumberBytes      = 19
	recordOverheadBytes = 1 + 1 + 5*5 + len(dueHeader) + len(sourceHeader) + 2*(2+maxNumberBytes)
)

func headerBytes(key, value []byte) int {
	if size := len(key) + len(value); size < 64 {
		return size + 2
	}
	return len(key) + len(value) + 2*5
}

// A parser reads requests. It remembers the last delay, which a batch tends to
// repeat. The zero parser is ready to use.
type parser struct {
	lastDelay   []byte
	lastDelayMs int64
	corrections clock.Corrections
}

func (p *parser) dueAfter(d delay) int64 {
	return max(d.due+p.corrections.Apply(d.appendedAt)-d.appendedAt, 0)
}

// parse reads a user's record, whose timestamp is the time of its append.
func (p *parser) parse(r *batch.Record) (request, error) {
	var values [kindDue][]byte
	req := request{sizeBytes: recordOverheadBytes + len(r.Key) + len(r.Value)}
	for key, value := range r.HeaderFields() {
		kind := kindOf(key)
		if kind == usersOwn {
			req.sizeBytes += headerBytes(key, value)
		}
		if kind >= kindDue {
			continue
		}
		if value = bytes.TrimSpace(value); len(value) == 0 {
			return req, fmt.Errorf("its %s header is empty", headerNames[kind])
		} else if values[kind] != nil && !bytes.Equal(values[kind], value) {
			return req, fmt.Errorf("it has two %s headers, %.64q and %.64q", headerNames[kind], values[kind], value)
		}
		values[kind] = value
	}
	at, after, cancel := values[kindAt], values[kindAfter], values[kindCancel]
	req.id = values[kindID]
	if cancel != nil {
		if req.id != nil && !bytes.Equal(req.id, cancel) {
			return req, fmt.Errorf("it has both %s and another %s: send them as two records", CancelHeader, scheduleID)
		}
		req.id, req.cancel = cancel, true
	}
	var err error
	switch {
	case len(req.id) > maxIDBytes:
		err = fmt.Errorf("its id has %d bytes, and the limit is %d", len(req.id), maxIDBytes)
	case req.cancel:
	case at == nil && after == nil:
		err = fmt.Errorf("it has no time: give it a %s or a %s header", deliverAt, deliverAfter)
	case at != nil && after != nil:
		err = fmt.Errorf("it has both %s and %s: give it only one", deliverAt, deliverAfter)
	case at != nil:
		req.due, err = parseTime(deliverAt, at, parseInstant)
	default:
		var ms int64
		ms, err = p.delay(after)
		req.delay = delay{r.Timestamp, max(r.Timestamp+ms, 0)}
		req.due = p.dueAfter(req.delay)
	}
	return req, err
}

func (p *parser) delay(text []byte) (int64, error) {
	if !bytes.Equal(text, p.lastDelay) {
		ms, err := parseTime(deliverAfter, text, parseDelay)
		if err != nil {
			return 0, err
		}
		p.lastDelay, p.lastDelayMs = append(p.lastDelay[:0], text...), ms
	}
	return p.lastDelayMs, nil
}

func parseTime(name string, text []byte, parse func([]byte) (int64, error)) (int64, error) {
	if len(text) > maxTimeBytes {
		return 0, fmt.Errorf("its %s has %d bytes, and no time takes more than %d", name, len(text), maxTimeBytes)
	}
	ms, err := parse(text)
	if err != nil {
		return 0, fmt.Errorf("%s %q %w", name, text, err)
	}
	return ms, nil
}

// appendUsersHeaders appends the headers that are delivered with the record.
func appendUsersHeaders(headers []batch.Header, r *batch.Record) []batch.Header {
	for key, value := range r.HeaderFields() {
		if kindOf(key) == usersOwn {
			headers = append(headers, batch.Header{Key: string(key), Value: value})
		}
	}
	return headers
}
