package controller

import (
	"errors"
	"fmt"
	"runtime"
	"testing"

	"github.com/twmb/franz-go/pkg/kerr"

	"github.com/pawlmq/pawl/internal/storage/vfs"
)

func numbered(prefix string, count int) []string {
	names := make([]string, count)
	for i := range names {
		names[i] = fmt.Sprint(prefix, i)
	}
	return names
}

func TestOneRequestAutoCreatesAThousandTopicsAndLeavesTheRestForItsRetry(t *testing.T) {
	c := start(t, vfs.NewMemory(), nil, 1)
	names := numbered("t", 10_000)
	for round := 1; round <= 2; round++ {
		errs := c.AutoCreate(t.Context(), names)
		must(t, errs[:1000*round]...)
		wantCode(t, errs[1000*round], kerr.UnknownTopicOrPartition)
		if got := c.cluster.PartitionCount(); got != 1000*round {
			t.Fatalf("%d partitions after %d requests", got, round)
		}
	}
}

func TestAutoCreationLeavesRoomForTopicsThatAreAskedFor(t *testing.T) {
	c := start(t, vfs.NewMemory(), map[string]string{"num.partitions": "100"}, 1)
	var errs []error
	for round := range 11 {
		errs = c.AutoCreate(t.Context(), numbered(fmt.Sprint(round, "-"), 100))
	}
	if got := c.cluster.PartitionCount(); got != 80_000 || !errors.Is(errs[0], ErrAutoCreateCeiling) {
		t.Fatalf("%d partitions, and the last request got %v", got, errs[0])
	}
	must(t, create(t, c, "a", maxNewPartitions), create(t, c, "b", maxNewPartitions))
}

func TestCreatingAndDeletingATopicCostsNoMoreBesideManyOthers(t *testing.T) {
	c := start(t, vfs.NewMemory(), nil, 1)
	// The cheapest of several tries leaves out the growth of maps and of the journal.
	allocatedBytes := func() uint64 {
		least := ^uint64(0)
		for range 5 {
			var before, after runtime.MemStats
			runtime.ReadMemStats(&before)
			must(t, create(t, c, "one", 1), c.DeleteTopics(t.Context(), []TopicRef{{Name: "one", HasName: true}})[0].Err)
			runtime.ReadMemStats(&after)
			least = min(least, after.TotalAlloc-before.TotalAlloc)
		}
		return least
	}
	alone := allocatedBytes()
	for round := range 10 {
		must(t, c.AutoCreate(t.Context(), numbered(fmt.Sprint(round, "-"), 1000))...)
	}
	if crowded := allocatedBytes(); crowded > 2*alone {
		t.Errorf("it takes %d bytes alone, and %d beside 10,000 topics", alone, crowded)
	}
}
