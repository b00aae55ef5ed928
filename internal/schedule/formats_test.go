package schedule

import (
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/pawlmq/pawl/internal/schedule/index"
	"github.com/pawlmq/pawl/internal/storage/batch"
)

func TestEveryOrdinarySpellingOfATimeIsRead(t *testing.T) {
	base := time.Date(2030, 1, 31, 9, 0, 0, 0, time.UTC).UnixMilli()
	for text, laterMs := range map[string]int64{
		"1896080400000": 0, "+1896080400000": 0, `"1896080400000"`: 0, "1896080400000.0": 0, "1896080400000.25": 1, "1.8960804E12": 0,
		"2030-01-31T09:00:00Z": 0, "2030-01-31t09:00:00z": 0, `"2030-01-31T09:00:00.000Z"`: 0, "2030-01-31T09:00:00.123000001Z": 124,
		"2030-01-31T10:00:00+01:00": 0, "2030-01-31T10:00:00+0100": 0, "2030-01-31 03:30:00-05:30": 0, "2030-01-31 10:00:00+01": 0,
		"2030-01-31T09:00Z": 0, "2030-01-31T10:00+01:00[Europe/Paris]": 0, "2030-01-31T09:00:00,5Z": 500,
		"2030-01-31 09:00:00 UTC": 0, "2030-01-31 10:00:00 +0100": 0, "2030-01-31 10:00:00.5 +0100 CET m=+3600.01": 500,
		"2030-01-31 10:00 UTC+01:00": 0, "0": -base, "0001-01-01T00:00:00Z": -base,
	} {
		if got, err := parseInstant([]byte(text)); got != base+laterMs || err != nil {
			t.Errorf("%s is read as %d, %v", text, got-base, err)
		}
	}
	for text, want := range map[string]time.Duration{
		"0": 0, "1500": 1500e6, "1500.0": 1500e6, "1e3": 1e9, "+5": 5e6, "-5": -5e6, "-1s": -1e9, "1ns": 1e6, "1500us": 2e6, `"90s"`: 90e9,
		"1.5s": 1500e6, "1h30m": 5400e9, "1h 30m": 5400e9, "90 s": 90e9,
		"90S": 90e9, "5min": 300e9, "1 hour, 1 Minute": 3660e9, "1.1 s": 1100e6,
		"30d": 720 * time.Hour, "1w2d": 216 * time.Hour, "PT1M30S": 90e9, "PT0.5S": 500e6, "P1DT2H": 26 * time.Hour, "p2w": 336 * time.Hour,
	} {
		if got, err := parseDelay([]byte(text)); got != want.Milliseconds() || err != nil {
			t.Errorf("%s is read as %d ms, %v", text, got, err)
		}
	}
	for _, text := range []string{
		"9223372036854775807", "99999999999999999999999", "1e999", "9999999999999999h", "1" + strings.Repeat("0", 99) + "d",
	} {
		if got, err := parseDelay([]byte(text)); got != farMs || err != nil {
			t.Errorf("%s is read as %d ms, %v", text, got, err)
		}
	}
}

func TestAnyOtherSpellingIsRefusedWithItsCause(t *testing.T) {
	binary := "\x00\x00\x01\xb9\x77\x38\x2a\x80"
	for text, cause := range map[string]string{
		"1896080400": "epoch seconds", "1896080400.5": "epoch seconds", "-1": "negative", "90s": "belongs in deliver-after",
		"2030-01-31T09:00:00": "no time zone", "2030-01-31 09:00:00.123456": "no time zone", "2030-01-31": "no time of day",
		"2030-01-31 09:00:00 CST": "ambiguous", "2030-02-30T09:00:00Z": "day out of range", "2030-01-31T25:00:00Z": "hour out of range",
		"01/02/2030 09:00": "RFC 3339", "Thu, 31 Jan 2030 09:00:00 GMT": "RFC 3339", "1,896,080,400,000": "epoch milliseconds",
		"NaN": "neither", "0x10": "neither", `""`: "neither", binary: "as text",
	} {
		if got, err := parseInstant([]byte(text)); err == nil || !strings.Contains(err.Error(), cause) {
			t.Errorf("the time %q is read as %d, %v", text, got, err)
		}
	}
	for text, cause := range map[string]string{
		"1M": "months", "P1M": "months", "1 year": "years", "2030-01-31T09:00:00Z": "belongs in deliver-at",
		"1,5s": "such as 90s", "1,500": "such as 90s", "0:01:30": "such as 90s",
		"1h30": "such as 90s", "P": "such as 90s", "Inf": "such as 90s", binary: "as text",
	} {
		if got, err := parseDelay([]byte(text)); err == nil || !strings.Contains(err.Error(), cause) {
			t.Errorf("the delay %q is read as %d, %v", text, got, err)
		}
	}
}

func TestCheckpointsOfScatteredOffsetsAreExactAndSmall(t *testing.T) {
	const count = 200_000
	c, random := newDeliveryTracker(newLedger(0)), rand.New(rand.NewPCG(1, 0))
	for range count {
		c.confirmed.Add(random.Int64N(50 * count))
	}
	c.confirm(7)
	var read index.Offsets
	var sizeBytes int
	parts := c.checkpoints(3, standardSizes.checkpointSpans)
	for i, part := range parts {
		b := part.build(0)
		b.SetBaseOffset(50 * count)
		sizeBytes += len(b)
		err := new(parser).each(b, 0, func(_ *batch.Record, _ *entry, got *checkpoint) {
			if last := i == len(parts)-1; last != (got.targetOffset == 7) || !last && got.targetOffset != 3 {
				t.Errorf("part %d of %d covers the target up to %d", i, len(parts), got.targetOffset)
			}
			for _, s := range got.done {
				for offset := s.First; offset < s.End; offset++ {
					read.Add(offset)
				}
			}
		})
		if err != nil || len(b) > 64<<10 {
			t.Fatalf("a batch of %d bytes: %v", len(b), err)
		}
	}
	if !slices.Equal(slices.Collect(read.Spans()), slices.Collect(c.confirmed.Spans())) || sizeBytes > 3*count/2 {
		t.Errorf("%d of %d offsets were read from %d bytes", read.Count(), c.confirmed.Count(), sizeBytes)
	}
}

func TestARecordOfANewerPawlIsReportedAndNotGuessedAt(t *testing.T) {
	for cause, header := range map[string]batch.Header{
		"version 2":    {Key: checkpointHeader, Value: []byte{2, 0}},
		"unknown kind": {Key: "pawl-new", Value: []byte{1}},
		"malformed":    {Key: checkpointHeader, Value: []byte{1, 0, 1, 0xff, 0xff, 0xff, 0x7f}},
	} {
		builder := newOwnBuilder()
		builder.Add(0, nil, nil, header)
		if err := newLedger(0).apply(builder.Build(), nil); err == nil || !strings.Contains(err.Error(), cause) {
			t.Errorf("got %v, want %q", err, cause)
		}
	}
}
