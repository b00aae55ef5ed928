// Package meta holds what the nodes of a cluster agree on: nodes, topics, leaders, settings, quotas,
// credentials and producer ids.
//
// A Store keeps them as keys and values: in a file for a single node, in etcd (package meta/etcd) for a
// cluster, or in memory for tests. A Cluster is one node's decoded copy of the Store, and Cluster.Update
// changes it. Nothing above this package knows which kind of Store it has. It may import vfs and iolock.
package meta

import (
	"context"
	"encoding/json"
	"errors"
)

// A Store is one node's connection to an ordered, durable key-value store with compare-and-swap and leases: the
// part of etcd's model that a cluster needs. Package storetest tests each implementation.
type Store interface {
	// Watch calls apply with the store's whole content before it returns, and
	// then with each later change, one at a time and in order. It is called once.
	// A watcher that fell far behind may get many changes as one.
	Watch(apply func(Change)) error
	// Commit makes txn durable, whole or not at all, and returns its revision.
	// It returns ErrConflict if one of txn's expectations does not hold.
	// After any other error, txn may have been committed, or may yet be.
	Commit(ctx context.Context, txn Txn) (revision int64, err error)
	// Read returns the entries whose keys have the prefix, sorted by key, as they
	// were at one moment after the call began. It needs no Watch.
	Read(ctx context.Context, prefix string) ([]Entry, error)
	// Refresh returns once apply has seen all that was committed before the call.
	Refresh(ctx context.Context) error
	// Shared reports whether other nodes may use the store. If so, a Txn must stay
	// within MaxTxnKeys and MaxTxnBytes.
	Shared() bool
	// Close stops renewing the lease, and waits for any call of apply. Later calls fail with fs.ErrClosed, as
	// they also do once a Store has failed permanently.
	Close() error
}

// The limits of one Txn on a shared store, which are etcd's defaults. MaxTxnKeys applies to the expectations
// and to the writes separately.
const (
	MaxTxnKeys  = 128
	MaxTxnBytes = 1536 << 10
)

var (
	// ErrConflict says that another writer changed a key first.
	ErrConflict = errors.New("the metadata changed meanwhile")
	// ErrUnavailable says that a shared store gave no answer within a few seconds.
	ErrUnavailable = errors.New("the metadata store cannot be reached, or has no quorum")
)

// A Txn is a set of writes and the condition for making them.
type Txn struct {
	// Expect gives the revision at which each key was last written; 0 if it
	// must be absent.
	Expect map[string]int64
	// Put holds the new values; a nil value deletes its key.
	Put map[string]json.RawMessage
	// Leased names the keys of Put that are deleted when this Store's lease ends:
	// a while after it is closed or cut off. The Store takes a new lease when it
	// needs one.
	Leased []string
	// DeleteUnder deletes every key that has one of these prefixes, whatever Put says.
	DeleteUnder []string
	// RoomBytes asks the store to set disk space aside, if it can, so that a later Txn of this size succeeds on
	// a full disk.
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
	Leased   bool            `json:"leased,omitempty"`
}
