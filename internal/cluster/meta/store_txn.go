package meta

import (
	"fmt"
	"maps"
	"slices"
	"strings"
)

// CheckLimits refuses a Txn that is too large for a shared store.
func (txn Txn) CheckLimits() error {
	bytes := 0
	for key, value := range txn.Put {
		bytes += len(key) + len(value)
	}
	if keys := max(len(txn.Expect), len(txn.Put)+len(txn.DeleteUnder)); keys > MaxTxnKeys || bytes > MaxTxnBytes {
		return fmt.Errorf("a change of %d keys and %d bytes is too large for the metadata store", keys, bytes)
	}
	return nil
}

// DeletesByPrefix reports whether key has one of the prefixes in DeleteUnder.
func (txn Txn) DeletesByPrefix(key string) bool {
	return slices.ContainsFunc(txn.DeleteUnder, func(prefix string) bool { return strings.HasPrefix(key, prefix) })
}

// entriesUnder returns the entries whose keys have the prefix, sorted by key.
func entriesUnder(entries map[string]Entry, prefix string) (found []Entry) {
	for key, entry := range entries {
		if strings.HasPrefix(key, prefix) {
			found = append(found, entry)
		}
	}
	slices.SortFunc(found, byKey)
	return found
}

// holds reports whether entries are as a Txn expects.
func holds(expect map[string]int64, entries map[string]Entry) bool {
	for key, revision := range expect {
		if entries[key].Revision != revision {
			return false
		}
	}
	return true
}

// planChange returns what txn does to entries.
func planChange(entries map[string]Entry, revision int64, txn Txn) Change {
	change := Change{Revision: revision}
	for key, value := range txn.Put {
		if _, exists := entries[key]; !txn.DeletesByPrefix(key) && (exists || value != nil) {
			leased := value != nil && slices.Contains(txn.Leased, key)
			change.Entries = append(change.Entries, Entry{Key: key, Revision: change.Revision, Value: value, Leased: leased})
		}
	}
	var keys []string
	if len(txn.DeleteUnder) > 0 {
		keys = slices.Sorted(maps.Keys(entries))
	}
	for _, prefix := range txn.DeleteUnder {
		for i, _ := slices.BinarySearch(keys, prefix); i < len(keys) && strings.HasPrefix(keys[i], prefix); i++ {
			change.Entries = append(change.Entries, Entry{Key: keys[i], Revision: change.Revision})
		}
	}
	slices.SortFunc(change.Entries, byKey)
	return change
}

func byKey(a, b Entry) int { return strings.Compare(a.Key, b.Key) }
