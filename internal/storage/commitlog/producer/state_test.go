package producer

import (
	"testing"

	"github.com/pawlmq/pawl/internal/storage/batch"
)

func write(id int64, transactional bool) batch.Batch {
	builder := batch.Builder{ProducerID: id, Transactional: transactional}
	builder.Add(1, []byte("a"), []byte("1"))
	return builder.Build()
}

func TestProducersThatASnapshotIsReadingDoNotChange(t *testing.T) {
	var ps State
	ps.Apply(write(1, true), Marker{}, 0, 5)
	ps.Apply(write(2, false), Marker{}, 0, unknown)
	first, second := *ps.byID[1], *ps.byID[2]
	taken := ps.BeginSnapshot(1, 0).state.byID
	ps.Apply(batch.NewMarker(1, 1, true, 0, 1), Marker{Present: true, Commit: true}, 0, 6)
	ps.Apply(write(3, false), Marker{}, 0, 6)
	ps.Expire(7, 100, func(timestamp, now int64) int64 { return now - timestamp })
	if len(taken) != 2 || *taken[1] != first || *taken[2] != second {
		t.Errorf("the snapshot changed to %d producers, with %+v and %+v", len(taken), *taken[1], *taken[2])
	}
	if ps.byID[1].txnStart != unknown || ps.byID[2].seenAt != 7 {
		t.Errorf("the state did not change: it has %+v and %+v", *ps.byID[1], *ps.byID[2])
	}
}

// BenchmarkAborts applies 50,000 aborted transactions that never become stable, as a rebuild does.
func BenchmarkAborts(b *testing.B) {
	data, abort := write(1, true), batch.NewMarker(1, 0, false, 0, 1)
	for b.Loop() {
		var ps State
		for i := range int64(50_000) {
			data.SetBaseOffset(2 * i)
			abort.SetBaseOffset(2*i + 1)
			ps.Apply(data, Marker{}, 0, 0)
			ps.Apply(abort, Marker{Present: true}, 0, 0)
		}
	}
}
