package storetest

import (
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/pawlmq/pawl/internal/cluster/meta"
)

var contract = map[string]func(*subject){
	"a commit needs all its expectations":            expectations,
	"each commit is one change, and in order":        wholeChanges,
	"a prefix is deleted with all that is under it":  deleteUnder,
	"a commit that changes nothing can be awaited":   emptyCommit,
	"everything outlasts a connection, however much": manyKeys,
	"a closed store says so":                         closing,
	"a leased key lasts as long as its store":        leases,
	"a change may be as large as the limits say":     limits,
	"of rival writers one wins, and all learn of it": concurrentWriters,
}

func expectations(s *subject) {
	w := s.open()
	first := w.Do(Txn("a=1"))
	txn := Txn("a=2", "c=3")
	for _, txn.Expect = range []map[string]int64{{"a": 0}, {"a": first + 1}, {"a": first, "b": first}} {
		if _, err := w.try(txn); !errors.Is(err, meta.ErrConflict) {
			s.Errorf("expecting %v: got %v", txn.Expect, err)
		}
	}
	w.Want("a=1")
	txn.Expect = map[string]int64{"a": first, "b": 0}
	w.Do(txn)
	w.Do(Txn("c"))
	w.Do(meta.Txn{Expect: map[string]int64{"c": 0}, Put: Txn("c=4").Put})
	w.Want("a=2 c=4")
}

func wholeChanges(s *subject) {
	w := s.open()
	commits := []string{"a=1 b=1", "a b=2 c=\"x\\ny\"", "a=3"}
	var revisions []int64
	for _, writes := range commits {
		revisions = append(revisions, w.Do(Txn(strings.Fields(writes)...)))
	}
	w.Fresh()
	changes := w.Changes()
	if len(changes) != 1+len(commits) || len(changes[0].Entries) != 0 {
		s.Fatalf("the changes are %v", changes)
	}
	for i, change := range changes[1:] {
		stale := slices.ContainsFunc(change.Entries, func(e meta.Entry) bool { return e.Revision != change.Revision })
		if text(change.Entries) != commits[i] || change.Revision != revisions[i] || stale {
			s.Errorf("the commit %q at %d came as %v", commits[i], revisions[i], change)
		}
	}
}

func deleteUnder(s *subject) {
	w := s.open()
	w.Do(Txn("t=0", "t/1=1", "t/2=2", "t0=3", "u/1=4"))
	if got := text(w.read("t/")); got != "t/1=1 t/2=2" {
		s.Errorf("under t/ there is %s", got)
	}
	txn := Txn("t", "t/2=5", "t/3=6")
	txn.DeleteUnder = []string{"t/", "v/"}
	w.Do(txn)
	w.Want("t0=3 u/1=4")
	if changes := w.Changes(); text(changes[len(changes)-1].Entries) != "t t/1 t/2" {
		s.Errorf("the deletion came as %v", changes[len(changes)-1])
	}
}

func emptyCommit(s *subject) {
	w := s.open()
	w.Do(Txn("a=1"))
	revision := w.Do(Txn("absent"))
	w.Want("a=1")
	if changes := w.Changes(); changes[len(changes)-1].Revision < revision {
		s.Errorf("the watcher stays at %d, short of %d", changes[len(changes)-1].Revision, revision)
	}
}

func manyKeys(s *subject) {
	w := s.open()
	var writes []string
	for i := range 10 * meta.MaxTxnKeys {
		writes = append(writes, fmt.Sprintf("k/%04d=%d", i, i))
	}
	var last int64
	for chunk := range slices.Chunk(writes, meta.MaxTxnKeys) {
		last = w.Do(Txn(chunk...))
	}
	w.must(w.Close())
	w = s.open()
	entries := w.read("")
	sorted := slices.IsSortedFunc(entries, func(a, b meta.Entry) int { return strings.Compare(a.Key, b.Key) })
	if want := strings.Join(writes, " "); w.Seen() != want || text(entries) != want || !sorted || entries[len(entries)-1].Revision != last {
		s.Errorf("%d of %d keys were read; sorted: %t", len(entries), len(writes), sorted)
	}
	if next := w.Do(Txn("a=1")); next <= last {
		s.Errorf("revision %d follows %d", next, last)
	}
}

func closing(s *subject) {
	w := s.open()
	w.must(w.Close())
	if !closed(s.Context(), w) {
		s.Error("a closed store does not answer fs.ErrClosed")
	}
	s.open().Want("")
}

func leases(s *subject) {
	holder := s.open()
	txn := Txn("kept=1", "leased=2", "released=3")
	txn.Leased = []string{"leased", "released"}
	holder.Do(txn)
	holder.Do(Txn("released=4"))
	if holder.Shared() {
		time.Sleep(LeaseTTL * 3 / 2)
	}
	holder.Want("kept=1 leased=2 released=4")
	if entries := holder.read(""); len(entries) != 3 || entries[0].Leased || !entries[1].Leased || entries[2].Leased {
		s.Errorf("the entries are %v", entries)
	}
	holder.must(holder.Close())
	other := s.open()
	other.Await("the lease to end", func() bool { return other.Seen() == "kept=1 released=4" })
}

func limits(s *subject) {
	w := s.open()
	txn := Txn()
	txn.Expect = map[string]int64{}
	for i := range meta.MaxTxnKeys {
		txn.Expect["k"+strconv.Itoa(i)], txn.Put["k"+strconv.Itoa(i)] = 0, []byte("1")
	}
	txn.Put["k0"] = []byte(`"` + strings.Repeat("x", meta.MaxItemBytes) + `"`)
	w.Do(txn)
	txn.Expect, txn.Put["one more"] = nil, []byte("1")
	for _, large := range []meta.Txn{txn, Txn(`k0="` + strings.Repeat("x", meta.MaxTxnBytes) + `"`)} {
		if _, err := w.try(large); w.Shared() != (err != nil) || err != nil && !strings.Contains(err.Error(), "too large") {
			s.Errorf("a change of %d keys got %v", len(large.Put), err)
		}
	}
}

func concurrentWriters(s *subject) {
	const writers, rounds = 3, 5
	stores := []*Watcher{s.open()}
	for len(stores) < writers {
		if stores[0].Shared() {
			stores = append(stores, s.open())
		} else {
			stores = append(stores, stores[0])
		}
	}
	for round := range rounds {
		key, errs := fmt.Sprint("round", round), make([]error, writers)
		var racing sync.WaitGroup
		for i, w := range stores {
			racing.Go(func() {
				_, errs[i] = w.Commit(s.Context(), meta.Txn{Expect: map[string]int64{key: 0}, Put: Txn(fmt.Sprint(key, "=", i)).Put})
			})
		}
		racing.Wait()
		for i, w := range stores {
			// After ErrUnavailable, it may have been committed or not.
			won := strings.HasSuffix(stores[(i+1)%writers].Fresh(), fmt.Sprint(key, "=", i))
			if !errors.Is(errs[i], meta.ErrUnavailable) && (won != (errs[i] == nil) || !won && !errors.Is(errs[i], meta.ErrConflict)) {
				s.Errorf("the writers got %v, and the store has %s", errs, w.Fresh())
			}
		}
	}
}
