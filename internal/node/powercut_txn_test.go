package node_test

import (
	"flag"
	"fmt"
	"math/rand/v2"
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/pawlmq/pawl/internal/storage/vfs"
	"github.com/pawlmq/pawl/internal/testkit/nodetest"
)

const txnPartitions = 3

var txnSeeds = flag.Uint64("txn-seeds", 2, "transactional workloads to run under power cuts")

// A txnModel is what a producer knows of one transaction. Its number is the value
// of its record in each of its partitions, and the offset that it commits to the
// group that is named after its producer.
type txnModel struct {
	producer                  string
	partitions                []int32
	hasOffset                 bool
	commitAsked, acknowledged bool
}

type txnCut struct {
	files *vfs.Memory
	txns  []txnModel
}

// runTxnsWithCuts interleaves the transactions of two producers, one of each
// protocol, and cuts the power at every change to the disk. A sync of a segment
// whose path has unsynced in it does nothing.
func runTxnsWithCuts(t *testing.T, seed uint64, unsynced string) (cuts []txnCut) {
	n := nodetest.Start(t, "transaction.state.log.num.partitions=2", "offsets.topic.num.partitions=2")
	n.CreateTopic("t", txnPartitions, "segment.ms=30000")
	var (
		random = rand.New(rand.NewPCG(seed, 0))
		mu     sync.Mutex
		txns   []txnModel
	)
	skip := skipSyncs(unsynced)
	n.FS.SetHook(func(op vfs.Op) error {
		mu.Lock()
		defer mu.Unlock()
		if op.Mutates() {
			cuts = append(cuts, txnCut{n.FS.PowerCut(seed<<32 + uint64(len(cuts))), slices.Clone(txns)})
		}
		return skip(op)
	})
	note := func(change func()) {
		mu.Lock()
		defer mu.Unlock()
		change()
	}
	succeed := func(code int16) {
		t.Helper()
		if code != 0 {
			t.Fatalf("seed %d: error %d", seed, code)
		}
	}
	producers, open := []*nodetest.Producer{n.Producer("a", false), n.Producer("b", true)}, map[int]int{}
	for range 24 {
		i := random.IntN(len(producers))
		p := producers[i]
		number, isOpen := open[i]
		delete(open, i)
		switch action := random.IntN(10); {
		case !isOpen:
			txn := txnModel{producer: p.TransactionalID, hasOffset: random.IntN(3) > 0}
			for _, partition := range random.Perm(txnPartitions)[:1+random.IntN(txnPartitions)] {
				txn.partitions = append(txn.partitions, int32(partition))
			}
			open[i] = len(txns)
			note(func() { txns = append(txns, txn) })
			for _, partition := range txn.partitions {
				succeed(p.Write("t", partition, fmt.Sprint(open[i])))
			}
			if txn.hasOffset {
				succeed(p.WriteOffset(txn.producer, "t", int64(open[i])))
			}
		case action == 0:
			producers[i] = n.Producer(p.TransactionalID, p.Version2)
		case action == 1:
			time.Sleep(61 * time.Second) // both time out
			for _, p := range producers {
				succeed(p.Init())
			}
			clear(open)
		default:
			note(func() { txns[number].commitAsked = action > 3 })
			succeed(p.End(action > 3))
			note(func() { txns[number].acknowledged = true })
		}
	}
	must(t, n.Close())
	return cuts
}

// check recovers, lets what was open time out, and returns the first broken promise.
func (c txnCut) check(t *testing.T) error {
	n := nodetest.StartOn(t, c.files, "offsets.topic.num.partitions=2")
	defer func() { must(t, n.Close()) }()
	time.Sleep(61 * time.Second)
	seen := map[string][]int32{}
	for partition := range int32(txnPartitions) {
		values, open := n.ReadCommitted("t", partition)
		if open {
			return fmt.Errorf("a transaction hangs in partition %d", partition)
		}
		for _, value := range values {
			seen[value] = append(seen[value], partition)
		}
	}
	offsets := map[string]int64{"a": -1, "b": -1}
	for number, txn := range c.txns {
		got := seen[fmt.Sprint(number)]
		committed := len(got) > 0
		if committed && (!txn.commitAsked || !slices.Equal(got, slices.Sorted(slices.Values(txn.partitions)))) ||
			!committed && txn.commitAsked && txn.acknowledged {
			return fmt.Errorf("transaction %d is %+v, yet is read in the partitions %v", number, txn, got)
		}
		if committed && txn.hasOffset {
			offsets[txn.producer] = int64(number)
		}
	}
	for group, want := range offsets {
		if got, code := n.StableOffset(group, "t"); got != want || code != 0 {
			return fmt.Errorf("group %s has offset %d and error %d, yet the records say %d", group, got, code, want)
		}
	}
	return nil
}

func TestTransactionsAreAtomicAcrossAPowerCut(t *testing.T) {
	checkEveryCut(t, *txnSeeds, func(t *testing.T, seed uint64) []txnCut { return runTxnsWithCuts(t, seed, "") })
}

func TestTheTransactionCheckFailsWithoutEachLogsFsyncs(t *testing.T) {
	for _, unsynced := range []string{"__transaction_state", "__consumer_offsets", "/t-"} {
		synctest.Test(t, func(t *testing.T) {
			if !slices.ContainsFunc(runTxnsWithCuts(t, 0, unsynced), func(c txnCut) bool { return c.check(t) != nil }) {
				t.Errorf("nothing was noticed with %s unsynced", unsynced)
			}
		})
	}
}
