package history

import (
	"fmt"
	"slices"
)

// noteOutcome records evidence of how a transaction ended.
func (c *checker) noteOutcome(t *Transaction, ended outcome, format string, args ...any) {
	if c.outcomes[t] == nil {
		c.outcomes[t] = map[outcome]string{}
	}
	if c.outcomes[t][ended] == "" {
		c.outcomes[t][ended] = fmt.Sprintf(format, args...)
	}
}

// ended reports whether there is evidence that t had this outcome. A nil transaction counts as committed.
func (c *checker) ended(t *Transaction, want outcome) bool {
	return t == nil && want == committed || c.outcomes[t][want] != ""
}

func (c *checker) checkTransactions() {
	for _, t := range c.Transactions {
		if t.Acked {
			c.totals.Committed++
			c.noteOutcome(t, committed, "its commit was acknowledged at %s", clock(t.End))
		} else if !t.Committing {
			c.totals.Aborted++
			c.noteOutcome(t, aborted, "no commit was asked for")
		}
	}
	for _, w := range c.Writes {
		if w.Transaction != nil {
			c.noteMarkers(w)
		}
	}
	for _, t := range c.Transactions {
		if c.ended(t, committed) && c.ended(t, aborted) {
			c.report(NotAtomic, "of %s, %s, but %s", t.Name, c.outcomes[t][committed], c.outcomes[t][aborted])
		}
	}
	for _, r := range c.Reads {
		if w := c.writes[r.Value]; w != nil && r.ReadCommitted {
			c.served(w.Transaction, "%s read %s at %s", r.Name, w, clock(r.At))
		}
	}
	if len(c.Transactions) > 0 && !slices.ContainsFunc(c.Transactions, func(t *Transaction) bool { return c.afterHealing(t.Call) }) {
		c.report(Stuck, "no transaction was committed after %s", clock(c.Healed))
	}
}

func (c *checker) noteMarkers(w *Write) {
	l := c.log(w.Partition)
	for _, offset := range l.offsets[w.Value] {
		switch ended := l.slots[offset].outcome; ended {
		case committed:
			c.noteOutcome(w.Transaction, ended, "the log has %s as committed", w)
		case aborted:
			c.noteOutcome(w.Transaction, ended, "the log has %s as aborted", w)
		case open:
			c.report(Stuck, "%s is still open: no marker follows %s", w.Transaction.Name, w)
		case unknown:
		}
	}
}

// served records that a client was given a record or offset of t as committed. t may be nil.
func (c *checker) served(t *Transaction, format string, args ...any) {
	if c.ended(t, aborted) {
		c.report(AbortedRead, "%s, but of %s, %s", fmt.Sprintf(format, args...), t.Name, c.outcomes[t][aborted])
	} else if t != nil {
		c.noteOutcome(t, committed, format, args...)
	}
}
