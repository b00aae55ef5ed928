package txn

import (
	"fmt"
	"sync"

	"github.com/pawlmq/pawl/internal/waiting"
	"github.com/pawlmq/pawl/purgatory"
)

// Waiting lists the requests that wait for a transaction's markers, or for a load.
func (c *Coordinator) Waiting() []waiting.Source {
	list := func() []waiting.Request {
		endings := sync.OnceValue(c.describeEndings)
		return waiting.From("", c.waits, func(w purgatory.Waiting[*ending]) waiting.Details {
			if d, ok := endings()[w.Keys[0]]; ok {
				return d
			}
			return waiting.Details{Kind: endingKind, Missing: "nothing: the transaction has just ended"}
		}).List()
	}
	return []waiting.Source{{Name: "transaction", Stats: c.waits.Stats, List: list}, c.shards.Loads("transaction_load")}
}

// endingKind stands for EndTxn, and for any later request that the ending holds up.
const endingKind = "Transaction"

func (c *Coordinator) describeEndings() map[*ending]waiting.Details {
	described := map[*ending]waiting.Details{}
	c.shards.EachLoaded(func(m *machine) {
		for _, e := range m.entries {
			if e.ending != nil {
				described[e.ending] = e.describeEnding()
			}
		}
	})
	return described
}

func (e *entry) describeEnding() waiting.Details {
	d, verdict := waiting.Details{Kind: endingKind, Subject: e.id}, "abort"
	if e.state == prepareCommit {
		verdict = "commit"
	}
	for _, p := range e.ending.unmarked {
		d.Partitions = append(d.Partitions, waiting.Partition(p))
	}
	if d.Missing = fmt.Sprintf("the %s is not yet durable", verdict); len(d.Partitions) > 0 {
		d.Missing = fmt.Sprintf("%d of %d %s markers are written", len(e.partitions)-len(d.Partitions), len(e.partitions), verdict)
	}
	return d
}
