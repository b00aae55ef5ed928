package txn

import (
	"fmt"
	"sync"

	"github.com/pawlmq/pawl/internal/monitor/parked"
	"github.com/pawlmq/pawl/purgatory"
)

// Waiting lists the requests that wait for a transaction's markers, or for a load.
func (c *Coordinator) Waiting() []parked.Source {
	list := func() []parked.Request {
		endings := sync.OnceValue(c.describeEndings)
		return parked.From("", c.waits, func(w purgatory.Waiting[*ending]) parked.Details {
			if d, ok := endings()[w.Keys[0]]; ok {
				return d
			}
			return parked.Details{Kind: endingKind, Missing: "nothing: the transaction has just ended"}
		}).List()
	}
	return []parked.Source{{Name: "transaction", Stats: c.waits.Stats, List: list}, c.shards.Loads("transaction_load")}
}

// endingKind stands for EndTxn, and for any later request that the ending holds up.
const endingKind = "Transaction"

func (c *Coordinator) describeEndings() map[*ending]parked.Details {
	described := map[*ending]parked.Details{}
	c.shards.EachLoaded(func(m *machine) {
		for _, e := range m.entries {
			if e.ending != nil {
				described[e.ending] = e.describeEnding()
			}
		}
	})
	return described
}

func (e *entry) describeEnding() parked.Details {
	d, decision := parked.Details{Kind: endingKind, Subject: e.id}, "abort"
	if e.state == prepareCommit {
		decision = "commit"
	}
	for _, p := range e.ending.unmarked {
		d.Partitions = append(d.Partitions, parked.Partition(p))
	}
	d.Missing = fmt.Sprintf("the %s is not yet durable", decision)
	if len(d.Partitions) > 0 {
		d.Missing = fmt.Sprintf("%d of %d %s markers are written", len(e.partitions)-len(d.Partitions), len(e.partitions), decision)
	}
	return d
}
