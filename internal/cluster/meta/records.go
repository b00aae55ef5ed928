package meta

import (
	"context"
	"encoding/json"
	"fmt"
	"strconv"

	"github.com/google/uuid"
)

// The store's keys. A new topic is one key, however many partitions it has. A partition gets its own key when
// it first changes.
const (
	clusterIDKey       = "cluster"
	producerIDsKey     = "producer-ids"
	topicPrefix        = "topic/"
	partitionPrefix    = "leadership/"
	registrationPrefix = "live/"
	healthPrefix       = "health/"
	stampPrefix        = "stamp/"
	tombstonePrefix    = "deleted/"
	credentialPrefix   = "credential/"
	nodePrefix         = "node/"
	retiredPrefix      = "retired/"
	settingsPrefix     = "settings/"
	quotaPrefix        = "quota/"
)

func nodeKey(prefix string, id int32) string { return prefix + strconv.Itoa(int(id)) }

func partitionKeyPrefix(topic uuid.UUID) string { return partitionPrefix + topic.String() + "/" }

func partitionKey(topic uuid.UUID, partition int32) string {
	return partitionKeyPrefix(topic) + strconv.Itoa(int(partition))
}

// Each value carries its own version, since a shared store outlives upgrades.
const recordVersion = 1

type envelope[T any] struct {
	Version int `json:"v"`
	Data    T   `json:"data"`
}

func decode[T any](entry Entry) (data T, err error) {
	if entry.Value == nil {
		return data, nil
	}
	var record envelope[json.RawMessage]
	if err := json.Unmarshal(entry.Value, &record); err != nil {
		return data, err
	}
	if record.Version != recordVersion {
		return data, fmt.Errorf("its version is %d, not %d: it needs a newer Pawl", record.Version, recordVersion)
	}
	err = json.Unmarshal(record.Data, &data)
	return data, err
}

// encode wraps data in an envelope. It panics on an error, since this package's records can all be marshalled.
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
