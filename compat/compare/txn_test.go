package compare

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kmsg"
)

// testPlantedTxnFaultsAreFound plants faults that the allowances come close to.
func testPlantedTxnFaultsAreFound(t *testing.T, options Options) {
	faults := map[string]func(kmsg.Response){
		".AbortedTransactions[": plantInFetch(4, 18, func(p *kmsg.FetchResponseTopicPartition) {
			p.AbortedTransactions = p.AbortedTransactions[:0]
		}),
		"Kafka 0, Pawl 90": plant(func(r *kmsg.EndTxnResponse) {
			if r.Version >= firstVersion2EndTxn && r.ErrorCode == 0 {
				r.ErrorCode = kerr.ProducerFenced.Code
			}
		}),
	}
	options.Episodes = 2
	options.tamper = func(answer kmsg.Response) {
		for _, fault := range faults {
			fault(answer)
		}
	}
	report, err := Run(options)
	if err != nil {
		t.Fatal(err)
	}
	for want := range faults {
		if !slices.ContainsFunc(report.Differences, func(d Difference) bool { return strings.Contains(fmt.Sprint(d.Fields), want) }) {
			t.Errorf("no difference says %q: %v", want, report.Differences)
		}
	}
}
