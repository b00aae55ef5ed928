package meta

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/google/uuid"
)

// IdentityKey names a shared store's content, and never changes. A data directory
// that has recorded one identity is of no use with any other. The cluster's id
// cannot serve, since it comes with a single node's directory, and outlives a recovery.
const IdentityKey = "identity"

// encode is for the records of this package, all of which can be marshalled.
func encode(data any) json.RawMessage { return encodeVersion(recordVersion, data) }

func encodeVersion(version int, data any) json.RawMessage {
	value, err := json.Marshal(envelope[any]{version, data})
	if err != nil {
		panic(err)
	}
	return value
}

// readKey returns a key's value and revision; both are zero if it is absent.
func readKey[T any](ctx context.Context, store Store, key string) (data T, revision int64, err error) {
	entries, err := store.Read(ctx, key)
	if err != nil || len(entries) == 0 || entries[0].Key != key {
		return data, 0, err
	}
	if data, err = decode[T](entries[0]); err != nil {
		return data, 0, fmt.Errorf("reading the metadata key %q: %w", key, err)
	}
	return data, entries[0].Revision, nil
}

// ReadIdentity returns the store's identity, or "" if it has none yet.
func ReadIdentity(ctx context.Context, store Store) (string, error) {
	identity, _, err := readKey[string](ctx, store, IdentityKey)
	return identity, err
}

// Identify returns the store's identity, after giving it one if it had none.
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

// ReadLiveNode returns the zero Registration unless the node's lease is still running.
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
