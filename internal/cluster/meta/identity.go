package meta

import (
	"context"
	"encoding/json"
	"errors"
	"maps"
	"slices"

	"github.com/google/uuid"
)

// IdentityKey holds a random id of a shared store's content, which never changes. A data directory records it,
// and then refuses to work with any other store. The cluster id cannot do this job, because it changes when a
// single node's metadata is adopted, and stays the same after a recovery.
const IdentityKey = "identity"

// ReadIdentity returns the store's identity, or "" if it has none yet.
func ReadIdentity(ctx context.Context, store Store) (string, error) {
	identity, _, err := readKey[string](ctx, store, IdentityKey)
	return identity, err
}

// Identify returns the store's identity, and first creates it if there is none.
func Identify(ctx context.Context, store Store) (string, error) {
	for {
		if identity, err := ReadIdentity(ctx, store); identity != "" || err != nil {
			return identity, err
		}
		_, err := store.Commit(ctx, Txn{
			Expect: map[string]int64{IdentityKey: 0},
			Put:    map[string]json.RawMessage{IdentityKey: encode(uuid.NewString())},
		})
		if err != nil && !errors.Is(err, ErrConflict) {
			return "", err
		}
	}
}

// ReadLiveNode reads a node and its Registration. Both are zero if the node's lease has expired.
func ReadLiveNode(ctx context.Context, store Store, id int32) (Node, Registration, error) {
	registration, revision, err := readKey[Registration](ctx, store, nodeKey(registrationPrefix, id))
	if revision == 0 {
		return Node{}, Registration{}, err
	}
	node, _, err := readKey[Node](ctx, store, nodeKey(nodePrefix, id))
	if err != nil {
		return Node{}, Registration{}, err
	}
	return node, registration, nil
}

// ReadRetired returns the nodes that were unregistered, and have not joined since.
func ReadRetired(ctx context.Context, store Store) ([]int32, error) {
	entries, err := store.Read(ctx, retiredPrefix)
	if err != nil {
		return nil, err
	}
	s := newState()
	_, err = s.apply(Change{Entries: entries})
	return slices.Sorted(maps.Keys(s.retired)), err
}
