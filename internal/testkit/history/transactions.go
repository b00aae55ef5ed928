package history

import (
	"fmt"
	"slices"
)

// witness notes a sign of how a transaction ended.
func (c *checker) witness(t *Transaction, ended fate, format string, args ...any) {
	if c.endings[t] == nil {
		c.endings[t] = map[fate]string{}
	}
	if c.endings[t][ended] == "" {
		c.endings[t][ended] = fmt.Sprintf(format, args...)
	}
}

// ended reports whether there is a sign that t ended so. No transaction is a committed one.
func (c *checker) ended(t *Transaction, so fate) bool {
	return t == nil && so == committed || c.endings[t][so] != ""
}

func (c *checker) checkTransactions() {
	for _, t := range c.Transactions {
		if t.Acked {
			c.totals.Committed++
			c.witness(t, committed, "its commit was acknowledged at %s", clock(t.End))
		} else if !t.Committing {
			c.totals.Aborted++
			c.witness(t, aborted, "no commit was asked for")
		}
	}
	for _, w := range c.Writes {
		if w.Transaction != nil {
			c.witnessMarkers(w)
		}
	}
	for _, t := range c.Transactions {
		if c.ended(t, committed) && c.ended(t, aborted) {
			c.report(NotAtomic, "of %s, %s, but %s", t.Name, c.endings[t][committed], c.endings[t][aborted])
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

func (c *checker) witnessMarkers(w *Write) {
	l := c.log(w.Partition)
	for _, offset := range l.offsets[w.Value] {
		switch ended := l.slots[offset].fate; ended {
		case committed:
			c.witness(w.Transaction, ended, "the log has %s as committed", w)
		case aborted:
			c.witness(w.Transaction, ended, "the log has %s as aborted", w)
		case open:
			c.report(Stuck, "%s is still open: no marker follows %s", w.Transaction.Name, w)
		case unknown:
		}
	}
}

// served notes that something of a transaction, which may be nil, was given out as committed.
func (c *checker) served(t *Transaction, format string, args ...any) {
	if c.ended(t, aborted) {
		c.report(AbortedRead, "%s, but of %s, %s", fmt.Sprintf(format, args...), t.Name, c.endings[t][aborted])
	} else if t != nil {
		c.witness(t, committed, format, args...)
	}
}
