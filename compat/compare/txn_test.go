package compare

import (
	"testing"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kmsg"
)

// testPlantedTxnFaultsAreFound plants faults that the allowances come close to.
func testPlantedTxnFaultsAreFound(t *testing.T, options Options) {
	runWithFaults(t, options, map[string]func(kmsg.Response){
		".AbortedTransactions[": plantInFetch(4, 18, func(p *kmsg.FetchResponseTopicPartition) {
			p.AbortedTransactions = p.AbortedTransactions[:0]
		}),
		"Kafka 0, Pawl 90": plant(func(r *kmsg.EndTxnResponse) {
			if r.Version >= firstVersion2EndTxn && r.ErrorCode == 0 {
				r.ErrorCode = kerr.ProducerFenced.Code
			}
		}),
	})
}
