package commitlog

import (
	"testing"

	"github.com/twmb/franz-go/pkg/kerr"
)

func TestRetentionDeletesWholeSegmentsBelowTheHighWatermark(t *testing.T) {
	for name, c := range map[string]struct {
		config                    Config
		now, highWatermark, start int64
	}{
		"no limit":             {Config{Delete: true, RetentionBytes: -1, RetentionMs: -1}, 9999, 6, 0},
		"not a deleting log":   {Config{Compact: true}, 9999, 6, 0},
		"keeps the size":       {Config{Delete: true, RetentionBytes: 2*oneBytes + 1, RetentionMs: -1}, 0, 6, 2},
		"exactly the size":     {Config{Delete: true, RetentionBytes: 2 * oneBytes, RetentionMs: -1}, 0, 6, 4},
		"exactly the age":      {Config{Delete: true, RetentionBytes: -1, RetentionMs: 1000}, 1300, 6, 2},
		"past the age":         {Config{Delete: true, RetentionBytes: -1, RetentionMs: 1000}, 1301, 6, 4},
		"the active one too":   {Config{Delete: true, RetentionBytes: -1, RetentionMs: 1000}, 9999, 6, 6},
		"not yet all in reach": {Config{Delete: true, RetentionBytes: 0, RetentionMs: 0}, 9999, 3, 2},
	} {
		t.Run(name, func(t *testing.T) {
			c.config.SegmentBytes = 2 * oneBytes
			f := newFixture(c.config)
			for i := range int64(6) {
				f.put(records(100*i, "a=1"))
			}
			check(f.Maintain(c.now, c.highWatermark))
			equal(t, "segments", int64(len(f.files(dataSuffix))), 3-c.start/2)
			check(f.open(f.fs.PowerCut(1)))
			f.put(records(1, "a=1"))
			equal(t, "start, end and size", []int64{
				f.StartOffset(), f.End().Offset, f.SizeBytes(),
			}, []int64{c.start, 7, (7 - c.start) * oneBytes})
		})
	}
}

func TestRecordsWithoutTimestampsAgeFromTheirAppend(t *testing.T) {
	f := newFixture(Config{Delete: true, RetentionBytes: -1, RetentionMs: 1000})
	f.now = 5000
	f.put(records(-1, "a=1"))
	f.restart()
	for _, f.now = range []int64{6000, 6001} {
		f.maintain()
		equal(t, "start", f.StartOffset(), f.now-6000)
	}
}

func TestDeleteBeforeMayFallInsideABatch(t *testing.T) {
	f := newFixture(Config{})
	f.put(records(900, "a=1"), records(20, "b=2", "c=3"), records(10, "d=4"))
	refused(t, f.DeleteBefore(5), kerr.OffsetOutOfRange, "offset 5")
	check(f.DeleteBefore(2))
	check(f.DeleteBefore(1))
	check(f.open(f.fs.PowerCut(1)))
	_, err := f.Read(1, f.End(), 1000, true)
	refused(t, err, kerr.OffsetOutOfRange, "from 2 to 4")
	first, _, _ := f.OffsetForTime(0)
	latest, _, _ := f.MaxTime()
	equal(t, "searches", []Found{first, latest}, []Found{{2, 20, 0}, {2, 20, 0}})
}

func TestASpanOutlivesItsSegment(t *testing.T) {
	f := newFixture(Config{})
	b := records(1, "a=1")
	f.put(b)
	span := must(f.Read(0, f.End(), 1000, true))
	check(f.DeleteBefore(1))
	equal(t, "bytes", must(span.AppendTo([]byte{7})), append([]byte{7}, b...))
	span.Release()
	span.Release()
	f.maintain()
	equal(t, "segments", f.files(dataSuffix), nil)
}
