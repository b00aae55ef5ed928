package commitlog

import (
	"math"
	"testing"

	"github.com/twmb/franz-go/pkg/kerr"

	"github.com/pawlmq/pawl/internal/storage/batch"
)

func commit(id int64, epoch int16) batch.Batch { return batch.NewMarker(id, epoch, true, 0, 1) }
func abort(id int64, epoch int16) batch.Batch  { return batch.NewMarker(id, epoch, false, 0, 1) }

func TestEachOfTheLastFiveBatchesMayBeResent(t *testing.T) {
	f := newFixture(Config{})
	for i := range int32(6) {
		f.put(idempotent(1, 0, 2*i, "a=1", "b=2"))
	}
	for _, crash := range []func(){func() {}, func() { check(f.open(f.fs.PowerCut(1))) }, f.restart} {
		crash()
		for i := int64(1); i < 6; i++ {
			equal(t, "resent", must(f.Append(idempotent(1, 0, int32(2*i), "a=1", "b=2"), FromClient, 0, 0)),
				Appended{2 * i, 2*i + 1, 1, true})
		}
		refused(t, f.try(idempotent(1, 0, 0, "a=1", "b=2"), FromClient), kerr.OutOfOrderSequenceNumber, "12 was due")
		equal(t, "end", f.End().Offset, 12)
	}
}

func TestProducerRules(t *testing.T) {
	type batches = []batch.Batch
	first, open := idempotent(1, 3, 10, "a=1", "b=2"), transactional(1, 3, 0, "a=1")
	const sequence, epoch, state, fenced = 45, 47, 48, 52
	for name, c := range map[string]struct {
		before batches
		next   batch.Batch
		origin Origin
		want   int16
	}{
		"an unknown producer starts anywhere": {nil, idempotent(1, 0, 57, "a=1"), FromClient, 0},
		"also in a transaction of version 1":  {nil, transactional(1, 0, 57, "a=1"), FromClient, 0},
		"but not in one of version 2":         {nil, transactional(1, 0, 57, "a=1"), FromClientV2, sequence},
		"where it starts at 0":                {nil, transactional(1, 0, 0, "a=1"), FromClientV2, 0},
		"the next sequence":                   {batches{first}, idempotent(1, 3, 12, "a=1"), FromClient, 0},
		"a gap":                               {batches{first}, idempotent(1, 3, 13, "a=1"), FromClient, sequence},
		"a resend of part of a batch":         {batches{first}, idempotent(1, 3, 11, "b=2"), FromClient, sequence},
		"an old epoch":                        {batches{first}, idempotent(1, 2, 12, "a=1"), FromClient, epoch},
		"an old epoch from a coordinator":     {batches{first}, idempotent(1, 2, 0, "a=1"), FromCoordinator, epoch},
		"a new epoch at 0":                    {batches{first}, idempotent(1, 4, 0, "a=1"), FromClient, 0},
		"a new epoch that carries on":         {batches{first}, idempotent(1, 4, 12, "a=1"), FromClient, sequence},
		"a coordinator's sequence is free":    {batches{first}, idempotent(1, 3, 10, "a=1", "b=2"), FromCoordinator, 0},
		"sequences wrap between batches": {
			batches{idempotent(1, 0, math.MaxInt32, "a=1")}, idempotent(1, 0, 0, "a=1"), FromClient, 0,
		},
		"sequences wrap inside a batch": {
			batches{idempotent(1, 0, math.MaxInt32, "a=1", "b=2")}, idempotent(1, 0, 1, "a=1"), FromClient, 0,
		},
		"a plain write in a transaction":        {batches{open}, idempotent(1, 3, 1, "a=1"), FromClient, state},
		"sequences go on past a marker":         {batches{open, commit(1, 3)}, transactional(1, 3, 1, "a=1"), FromClient, 0},
		"a bumped marker fences the old epoch":  {batches{open, commit(1, 4)}, transactional(1, 3, 1, "a=1"), FromClientV2, epoch},
		"and restarts the sequence":             {batches{open, commit(1, 4)}, transactional(1, 4, 1, "a=1"), FromClientV2, sequence},
		"a marker of an old epoch":              {batches{open}, commit(1, 2), FromCoordinator, epoch},
		"a marker of an old coordinator":        {batches{batch.NewMarker(1, 3, true, 5, 1)}, commit(1, 3), FromCoordinator, fenced},
		"a marker of version 2 must bump":       {batches{open}, commit(1, 3), FromCoordinatorV2, epoch},
		"a marker of version 2 that does":       {batches{open}, commit(1, 4), FromCoordinatorV2, 0},
		"a marker of version 2 that is a retry": {batches{open, commit(1, 4)}, commit(1, 4), FromCoordinatorV2, 0},
	} {
		t.Run(name, func(t *testing.T) {
			f := newFixture(Config{})
			f.put(c.before...)
			end, producers := f.End(), f.Producers()
			err := f.try(c.next, c.origin)
			if c.want == 0 {
				equal(t, "error", err, nil)
				equal(t, "bytes appended", f.End().Bytes-end.Bytes, int64(len(c.next)))
			} else {
				refused(t, err, kerr.TypedErrorForCode(c.want), "producer 1")
				equal(t, "end", f.End(), end)
				equal(t, "producers", f.Producers(), producers)
			}
		})
	}
}

func TestIdleProducersExpireUnlessInATransaction(t *testing.T) {
	f := newFixture(Config{ProducerExpirationMs: 1000})
	f.now = 5000 // long after the records' own timestamps
	f.put(idempotent(1, 0, 0, "a=1"), transactional(2, 0, 0, "a=1"))
	f.restart()
	f.now = 5999
	f.maintain()
	equal(t, "producers", len(f.Producers()), 2)
	f.now = 6000
	f.maintain()
	f.restart()
	equal(t, "producers", f.Producers(), []Producer{{2, 0, 0, 1, -1, 1}})
	f.put(idempotent(1, 0, 57, "a=1"))

	// Recovery has no clock, so what it replays counts from the next maintenance.
	check(f.open(f.fs.Kill()))
	for _, f.now = range []int64{9000, 9999, 10_000} {
		f.maintain()
		_, known := f.Producer(1)
		equal(t, "known", known, f.now < 10_000)
	}
}

func TestTheStableOffsetWaitsForMarkersToBeReplicated(t *testing.T) {
	f := newFixture(Config{})
	f.put(records(1, "a=1"))
	first := f.End()
	f.put(transactional(1, 0, 0, "a=1"))
	second := f.End()
	f.put(transactional(2, 0, 0, "a=1"))
	beforeMarker := f.End()
	f.put(commit(1, 0))
	f.restart()
	equal(t, "below the transactions", f.Stable(Position{}), Position{})
	equal(t, "before the marker", f.Stable(beforeMarker), first)
	equal(t, "after the marker", f.Stable(f.End()), second)
	check(f.DeleteBefore(3))
	equal(t, "after a deletion", f.Stable(f.End()).Offset, 3)
	f.put(abort(2, 0))
	equal(t, "with nothing open", f.Stable(f.End()), f.End())
}

func TestAbortedListsTheTransactionsThatOverlap(t *testing.T) {
	f := newFixture(Config{SegmentBytes: 20_000})
	f.put(transactional(1, 0, 0, "long=1"))
	for i := range int32(400) {
		f.put(transactional(2, 0, i, "a=1"), abort(2, 0))
	}
	f.put(abort(1, 0), abort(3, 0), records(1, "a=1"))
	for range 2 {
		equal(t, "in the middle", must(f.Aborted(302, 305)), []AbortedTxn{{2, 301}, {2, 303}, {1, 0}})
		equal(t, "all", len(must(f.Aborted(0, 804))), 401)
		equal(t, "after the last", must(f.Aborted(802, 804)), nil)
		f.restart()
	}
	check(f.DeleteBefore(303))
	_, err := f.Aborted(302, 305)
	refused(t, err, kerr.OffsetOutOfRange, "offset 302")
}
