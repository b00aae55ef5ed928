package load

import (
	"bytes"
	"fmt"
	"math/rand/v2"

	"github.com/twmb/franz-go/pkg/kgo"
)

var (
	eventKinds = []string{"page_view", "add_to_cart", "checkout", "search", "login", "logout"}
	eventWords = []string{"red", "large", "cotton", "shirt", "blue", "small", "wool", "socks", "green", "linen", "jacket", "sale"}
)

// Events returns records like an application's: each has a key, a header and a JSON value of at least
// valueBytes, and compresses about as well as real events do. The same seed gives the same records.
func Events(seed uint64, count, valueBytes int) []kgo.Record {
	random := rand.New(rand.NewPCG(seed, 0))
	records := make([]kgo.Record, count)
	for i := range records {
		user := fmt.Sprintf("user-%07d", random.IntN(10_000_000))
		value := fmt.Appendf(nil, `{"id":"%016x","user":%q,"kind":%q,"at":%d,"cents":%d,"text":"`, random.Uint64(), user,
			eventKinds[random.IntN(len(eventKinds))], 1_800_000_000_000+random.Int64N(1e9), random.IntN(100_000))
		size := max(len(value), valueBytes-len(`"}`))
		for len(value) < size {
			value = fmt.Appendf(value, "%s-%d ", eventWords[random.IntN(len(eventWords))], random.IntN(1000))
		}
		records[i] = kgo.Record{
			Key: []byte(user), Value: append(value[:size], `"}`...),
			Headers: []kgo.RecordHeader{{Key: "trace", Value: fmt.Appendf(nil, "%016x", random.Uint64())}},
		}
	}
	return records
}

// DistinctEvents is how many events a long run repeats. No batch holds more, so no codec finds an event twice.
const DistinctEvents = 10_000

// EventLines returns Events for another program to send, each as a line with a tab between its key and its value.
func EventLines(count, valueBytes int) []byte {
	var round []byte
	for _, r := range Events(0, min(count, DistinctEvents), valueBytes) {
		round = fmt.Appendf(round, "%s\t%s\n", r.Key, r.Value)
	}
	if count <= DistinctEvents {
		return round
	}
	return append(bytes.Repeat(round, count/DistinctEvents), EventLines(count%DistinctEvents, valueBytes)...)
}
