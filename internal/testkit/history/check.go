package history

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"time"
)

// A Kind names a guarantee that the cluster can break.
type Kind string

// The kinds of Finding.
const (
	Lost        Kind = "lost"         // a record that was acknowledged or read is gone, or was never delivered
	Duplicated  Kind = "duplicated"   // a record is at two offsets, or was delivered twice
	Reordered   Kind = "reordered"    // a producer's records are not in the order in which it sent them
	TwoValues   Kind = "two values"   // an offset has held two records
	Invented    Kind = "invented"     // no client wrote this record or committed this offset
	Skipped     Kind = "skipped"      // a consumer read past a record without receiving it
	AbortedRead Kind = "aborted read" // a record or offset of an aborted transaction was served as committed
	NotAtomic   Kind = "not atomic"   // a transaction's outcome differs between partitions, or from its acknowledgement
	OffsetBack  Kind = "offset back"  // a group's offset went back to one that had been replaced
	Diverged    Kind = "diverged"     // two replicas differ
	Stuck       Kind = "stuck"        // something did not work again after the faults had ended
	Early       Kind = "early"        // a scheduled record was delivered before it was due
	Uncanceled  Kind = "uncanceled"   // a record was delivered that was canceled or replaced in time
)

// maxFindings is how many findings of each Kind are reported.
const maxFindings = 5

// A Finding is one violation of a guarantee.
type Finding struct {
	Kind Kind
	Text string
}

func (f Finding) String() string { return string(f.Kind) + ": " + f.Text }

// Totals count what was checked.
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
	// outcomes has, for each transaction, the first evidence of each outcome. Only one outcome may have any.
	outcomes map[*Transaction]map[outcome]string

	findings []Finding
	counts   map[Kind]int
	totals   Totals
}

// Check returns the violations in a history. The caller passes every replica of every partition, read after
// the load has ended and the followers have had time to catch up.
func Check(h *History, replicas []Replica) ([]Finding, Totals) {
	c := &checker{
		History: h, logs: map[Partition]*log{}, writes: map[string]*Write{},
		outcomes: map[*Transaction]map[outcome]string{}, counts: map[Kind]int{},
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

// settled returns when a client knew that a call had taken effect, and false if it never knew.
func settled(call Call, transaction *Transaction) (time.Time, bool) {
	if transaction != nil {
		return transaction.End, call.Acked && transaction.Acked
	}
	return call.End, call.Acked
}
