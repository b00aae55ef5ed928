package meta

import (
	"maps"
	"slices"
	"strings"
)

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
		change.Entries = append(change.Entries, Entry{Key: key, Revision: change.Revision, Value: value, Leased: slices.Contains(txn.Leased, key)})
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
