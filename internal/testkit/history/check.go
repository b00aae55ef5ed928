package history

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"time"
)

// A Kind is a promise that can be broken.
type Kind string

// The kinds of Finding.
const (
	Lost        Kind = "lost"         // a record that was acknowledged or read is gone, or was never delivered
	Duplicated  Kind = "duplicated"   // a record is at two offsets, or was delivered twice
	Reordered   Kind = "reordered"    // a producer's records are not in its order
	TwoValues   Kind = "two values"   // an offset has held two records
	Invented    Kind = "invented"     // nobody wrote this record or offset there
	Skipped     Kind = "skipped"      // a consumer was led past a record
	AbortedRead Kind = "aborted read" // something of an aborted transaction was served or delivered
	NotAtomic   Kind = "not atomic"   // a transaction did not end, everywhere, as its producer was told
	OffsetBack  Kind = "offset back"  // a group's offset went back to one that had been replaced
	Diverged    Kind = "diverged"     // two replicas differ
	Stuck       Kind = "stuck"        // something did not work again after the healing
	Early       Kind = "early"        // a scheduled record was delivered before it was due
	Uncanceled  Kind = "uncanceled"   // a record was delivered that was canceled or replaced in time
)

// maxFindings is how many of each Kind are reported.
const maxFindings = 5

// A Finding is a broken promise.
type Finding struct {
	Kind Kind
	Text string
}

func (f Finding) String() string { return string(f.Kind) + ": " + f.Text }

// Totals say how much was judged.
type Totals struct {
	Acknowledged, Read int // records
	Committed, Aborted int // transactions
	Commits, Lookups   int // of groups' offsets
	Delivered          int // scheduled records
	Canceled           int // scheduled records that were canceled or replaced in time
}

// Add adds other to t.
func (t *Totals) Add(other Totals) {
	t.Acknowledged += other.Acknowledged
	t.Read += other.Read
	t.Committed += other.Committed
	t.Aborted += other.Aborted
	t.Commits += other.Commits
	t.Lookups += other.Lookups
	t.Delivered += other.Delivered
	t.Canceled += other.Canceled
}

type checker struct {
	*History
	logs   map[Partition]*log
	writes map[string]*Write // by value
	// endings has, for each transaction, a witness of each way in which it ended.
	endings map[*Transaction]map[fate]string

	findings []Finding
	counts   map[Kind]int
	totals   Totals
}

// Check returns the promises that were broken. It takes every replica of every
// partition, after the load has ended and the followers have had time to catch up.
func Check(h *History, replicas []Replica) ([]Finding, Totals) {
	c := &checker{
		History: h, logs: map[Partition]*log{}, writes: map[string]*Write{},
		endings: map[*Transaction]map[fate]string{}, counts: map[Kind]int{},
	}
	for _, w := range h.Writes {
		c.writes[w.Value] = w
	}
	c.mergeReplicas(replicas)
	c.checkOrigins()
	c.checkWritesResume()
	if !h.Lossy {
		c.checkClaims()
		c.checkUniqueAndOrdered()
		c.checkTransactions()
		c.checkConsumers()
		c.checkOffsets()
		c.checkSchedule()
	}
	return c.findings, c.totals
}

func (c *checker) report(kind Kind, format string, args ...any) {
	c.counts[kind]++
	if c.counts[kind] <= maxFindings {
		c.findings = append(c.findings, Finding{kind, fmt.Sprintf(format, args...)})
	}
}

func (c *checker) partitions() []Partition {
	return slices.SortedFunc(maps.Keys(c.logs), func(a, b Partition) int {
		return cmp.Or(cmp.Compare(a.Topic, b.Topic), cmp.Compare(a.Index, b.Index))
	})
}

func (c *checker) afterHealing(call Call) bool { return call.Acked && !call.Start.Before(c.Healed) }

// settled returns when a client knew that a call had taken effect, if it ever did.
func settled(call Call, transaction *Transaction) (time.Time, bool) {
	if transaction != nil {
		return transaction.End, call.Acked && transaction.Acked
	}
	return call.End, call.Acked
}
