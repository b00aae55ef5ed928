package replica

import (
	"slices"
	"testing"
	"time"

	"github.com/pawlmq/pawl/internal/cluster/meta"
)

// leading returns node 1's tracker of three replicas, in an epoch that began at 10.
func leading(inSync ...int32) *tracker {
	t := &tracker{self: 1, epochStart: 10, committed: 5}
	t.place(meta.Partition{Replicas: []int32{1, 2, 3}, Leadership: meta.Leadership{Leader: 1, ISR: inSync}, Revision: 1}, 2)
	return t
}

func allPresent(int32) meta.Registration { return meta.Registration{Epoch: 7} }

func commit(t *tracker, next meta.Partition) {
	next.Revision++
	t.place(next, t.minInSync)
}

func wantCommitted(t *testing.T, tr *tracker, synced, want int64) {
	t.Helper()
	if got := tr.advance(synced); got != want {
		t.Fatalf("with %d fsynced here, the high watermark is %d, not %d", synced, got, want)
	}
}

func TestTheHighWatermarkIsTheLowestFsyncedEndInSync(t *testing.T) {
	tr := leading(1, 2, 3)
	tr.hear(2, 7, 0, 30)
	wantCommitted(t, tr, 40, 5) // 3 has said nothing
	tr.hear(3, 7, 0, 20)
	wantCommitted(t, tr, 15, 15)
	wantCommitted(t, tr, 40, 20)
	tr.hear(3, 8, 0, 0) // it came back empty
	wantCommitted(t, tr, 40, 20)
	tr.hear(3, 7, 0, 40) // a late fetch of its earlier life
	wantCommitted(t, tr, 40, 20)
}

func TestAFollowerJoinsOnlyWithAllThatMayBeCommitted(t *testing.T) {
	for _, c := range []struct {
		name         string
		end          int64
		registration meta.Registration
		joins        bool
	}{
		{"below the epoch's start", 9, meta.Registration{Epoch: 7}, false},
		{"at it", 10, meta.Registration{Epoch: 7}, true},
		{"restarted since", 10, meta.Registration{Epoch: 8}, false},
		{"absent", 10, meta.Registration{}, false},
		{"leaving", 10, meta.Registration{Epoch: 7, ShuttingDown: true}, false},
	} {
		tr := leading(1, 2)
		tr.hear(3, 7, 0, c.end)
		if _, added, ok := propose([]*tracker{tr}, func(int32) meta.Registration { return c.registration }); ok != c.joins || len(added) > 0 != c.joins {
			t.Errorf("%s: added %v", c.name, added)
		}
	}
	tr := leading(1, 2)
	tr.hear(2, 7, 0, 20)
	wantCommitted(t, tr, 20, 20)
	if tr.hear(3, 7, 0, 19) {
		t.Error("a follower below the high watermark may join")
	}
}

func TestAChangeInFlightCountsBothSets(t *testing.T) {
	tr := leading(1, 2)
	tr.hear(2, 7, 0, 30)
	tr.hear(3, 7, 0, 10)
	propose([]*tracker{tr}, allPresent)
	wantCommitted(t, tr, 30, 10)

	// Its answer was lost and 3 has died. Only a write can rule the first one out.
	next, added, ok := propose([]*tracker{tr}, func(int32) meta.Registration { return meta.Registration{} })
	if !ok || added != nil {
		t.Fatalf("the second proposal adds %v, and is to be written: %v", added, ok)
	}
	wantCommitted(t, tr, 30, 10)
	commit(tr, next)
	wantCommitted(t, tr, 30, 30)
}

func TestALateFollowerHoldsTheHighWatermarkUntilItIsOut(t *testing.T) {
	tr, now := leading(1, 2, 3), time.Now()
	tr.hear(3, 7, 0, 10)
	for end := int64(20); end <= 120; end += 10 {
		_, late := tr.review(end, now, 10*time.Second, healthy)
		if late != (end == 120) {
			t.Fatalf("at %d, late is %v", end, late)
		}
		// 2 is never at the end when it is reviewed, and yet keeps up.
		tr.hear(2, 7, 0, end)
		now = now.Add(time.Second)
	}
	next, _, _ := propose([]*tracker{tr}, allPresent)
	if !slices.Equal(next.ISR, []int32{1, 2}) {
		t.Fatalf("proposed %v", next.ISR)
	}
	wantCommitted(t, tr, 120, 10)
	commit(tr, next)
	wantCommitted(t, tr, 120, 120)
	if behind, _ := tr.review(120, now, 10*time.Second, healthy); behind {
		t.Error("an idle partition wants another review")
	}
}

func TestTheHighWatermarkStandsStillWhileAnyReplicaIsOnlyEligible(t *testing.T) {
	tr := leading(1, 2)
	commit(tr, tr.placement.WithISR([]int32{1}, 2))
	wantCommitted(t, tr, 30, 5)

	tr.place(tr.placement, 1) // min.insync.replicas is lowered, but 2 could still be elected
	wantCommitted(t, tr, 30, 5)
	next, _, _ := propose([]*tracker{tr}, allPresent)
	commit(tr, next)
	wantCommitted(t, tr, 30, 30)
}

func TestAFollowerThatWasTakenOutMustFetchAgain(t *testing.T) {
	tr := leading(1, 2, 3)
	tr.hear(3, 7, 0, 10)
	commit(tr, tr.placement.WithISR([]int32{1, 2}, 2))
	if _, added, _ := propose([]*tracker{tr}, allPresent); added != nil {
		t.Errorf("added %v", added)
	}
}

func TestAReplicaOfAPairIsInSyncOnlyOnBothLogs(t *testing.T) {
	pair := []*tracker{leading(1, 2), leading(1, 2)}
	pair[0].hear(3, 7, 0, 10)
	if _, added, ok := propose(pair, allPresent); ok {
		t.Fatalf("added %v", added)
	}
	pair[1].hear(3, 7, 0, 10)
	pair[1].review(11, time.Unix(1, 0), time.Second, healthy)
	pair[1].review(11, time.Unix(2, 0), time.Second, healthy)
	if next, _, _ := propose(pair, allPresent); !slices.Equal(next.ISR, []int32{1, 3}) {
		t.Fatalf("proposed %v", next.ISR)
	}
}

func healthy(int32) bool { return false }
