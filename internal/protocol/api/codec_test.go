package api

import (
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/pawlmq/pawl/internal/replica"
)

func TestARepeatedPartitionKeepsItsFirstPlaceAndItsLastValue(t *testing.T) {
	type item struct {
		ref   replica.PartitionRef
		value int
	}
	indexes := []int32{0, 1, 63, 64, 65, 1023, 1024, 1088, -1, -64, 1 << 30}
	random := rand.New(rand.NewPCG(1, 2))
	for range 20_000 {
		var items, want []item
		var ref replica.PartitionRef
		spread := 1 + random.IntN(len(indexes))
		for value := range random.IntN(14) {
			if random.IntN(3) > 0 {
				ref = replica.PartitionRef{Topic: string(rune('a' + random.IntN(12))), TopicID: [16]byte{byte(random.IntN(2))}}
			}
			ref.Index = indexes[random.IntN(spread)]
			items = append(items, item{ref, value})
			if at := slices.IndexFunc(want, func(i item) bool { return i.ref == ref }); at >= 0 {
				want[at].value = value
			} else {
				want = append(want, item{ref, value})
			}
		}
		if got := lastWins(slices.Clone(items), func(i *item) replica.PartitionRef { return i.ref }); !slices.Equal(got, want) {
			t.Fatalf("of %v: got %v, want %v", items, got, want)
		}
	}
}
