package commitlog

import (
	"strings"
	"testing"

	"github.com/pawlmq/pawl/internal/storage/vfs"
)

func TestLongReadsEndNearTheirLimitWithoutReadingAhead(t *testing.T) {
	const interval, maxBytes, batches = 4096, 2 * longReadBytes, 3000
	f := newFixture(Config{IndexIntervalBytes: interval})
	for i := range batches {
		check(f.try(records(1, "a="+strings.Repeat("x", i%1500)), FromClient))
	}
	check(f.store.Checkpoint())
	for at := (Position{}); at != f.End(); {
		var span Span
		ops := operations(f.fs, func() { span = must(f.Read(at.Offset, f.End(), maxBytes, true)) })
		equal(t, "reads of the segment", count(ops, vfs.OpRead, dataSuffix), 0)
		equal(t, "start", span.Start, at)
		got := must(splitBatches(must(span.AppendTo(nil))))
		equal(t, "next offset", span.NextOffset, got[len(got)-1].LastOffset()+1)
		at = Position{span.NextOffset, at.Bytes + int64(span.Len())}
		if span.Len() > maxBytes || span.Len() < maxBytes-2*interval && at != f.End() {
			t.Fatalf("a read of up to %d bytes gave %d", maxBytes, span.Len())
		}
		span.Release()
	}
}

func TestASearchByTimeReadsASmallBatchOnce(t *testing.T) {
	f := newFixture(Config{IndexIntervalBytes: 1})
	for i := range int64(10) {
		f.put(records(10*i, "a=1", "b=2"))
	}
	check(f.store.Checkpoint())
	ops := operations(f.fs, func() {
		found, _, err := f.OffsetForTime(45)
		check(err)
		equal(t, "found", found, Found{10, 50, 0})
	})
	equal(t, "reads of the segment", count(ops, vfs.OpRead, dataSuffix), 1)
}
