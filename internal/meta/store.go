// Package meta holds what the nodes of a cluster agree on: topics, leaders,
// settings, quotas and producer ids. It keeps them in a Store, and nothing above
// this package knows which kind. It may import vfs.
package meta

import (
	"context"
	"encoding/json"
	"errors"
)

// A Store is an ordered, durable key-value store with compare-and-swap: the
// part of etcd's model that a cluster needs.
type Store interface {
	// Watch calls apply with the store's whole content before it returns, and
	// then with each later change, one at a time and in order. It is called once.
	Watch(apply func(Change)) error
	// Commit makes txn durable, whole or not at all, and returns its revision.
	// It returns ErrConflict if one of txn's expectations does not hold.
	Commit(ctx context.Context, txn Txn) (revision int64, err error)
	Close() error
}

// ErrConflict says that another writer changed a key first.
var ErrConflict = errors.New("the metadata changed meanwhile")

// A Txn is a set of writes and the condition for making them.
type Txn struct {
	// Expect gives the revision at which each key was last written; 0 if it
	// must be absent.
	Expect map[string]int64
	// Put holds the new values; a nil value deletes its key.
	Put map[string]json.RawMessage
	// DeleteUnder deletes every key that has one of these prefixes.
	DeleteUnder []string
	// RoomBytes is the size of a later Txn that must not fail for want of space. A
	// store that can set space aside does.
	RoomBytes int64
}

// A Change brings a watcher up to Revision.
type Change struct {
	Revision int64   `json:"revision"`
	Entries  []Entry `json:"entries"`
}

// An Entry is the state of one key. Its Value is nil if the key was deleted.
type Entry struct {
	Key      string          `json:"key"`
	Revision int64           `json:"revision"`
	Value    json.RawMessage `json:"value,omitempty"`
}
