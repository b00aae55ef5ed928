package meta

import (
	"context"
	"encoding/json"
	"errors"
)

// partitionRecordBytes is the disk space to keep in reserve for each partition. It lets a node with a full disk
// start, which gives each partition a new leader epoch, and delete a topic.
const partitionRecordBytes = 384

// An Edit that is not Full has room for one more item of this many keys and bytes.
const (
	itemKeys     = 12
	MaxItemBytes = 1 << 20
)

// An Edit gathers writes that are committed together, and only if nobody has
// changed their keys since the view that they were based on.
type Edit struct {
	cluster *Cluster
	base    int64
	txn     Txn
	err     error
	bytes   int
	full    bool
	// The numbers of tombstones written and of producer ids reserved by this Edit.
	tombstones, producerIDs int64
	then                    []func()
}

// Update calls plan, which reads the Cluster and fills in the Edit, and commits the result. If another node
// changed one of the keys first, it calls plan again. When Update returns nil, the change is durable and this
// node's listeners have seen it. Updates of one Cluster do not overlap. A plan that writes an unbounded number
// of keys must check Edit.Full.
func (c *Cluster) Update(ctx context.Context, plan func(*Edit) error) error {
	if !c.editing.LockUnless(ctx.Done()) {
		return ctx.Err()
	}
	defer c.editing.Unlock()
	for revision := int64(0); ; {
		base, err := c.await(ctx, revision)
		if err != nil {
			return err
		}
		edit := Edit{cluster: c, base: base, txn: Txn{Expect: map[string]int64{}, Put: map[string]json.RawMessage{}}}
		if err := plan(&edit); err != nil || len(edit.txn.Put) == 0 {
			return err
		}
		edit.txn.RoomBytes += partitionRecordBytes * int64(c.PartitionCount())
		err = edit.err
		if err == nil {
			revision, err = c.store.Commit(ctx, edit.txn)
		}
		if errors.Is(err, ErrConflict) {
			revision = base + 1
			continue
		}
		if err == nil {
			_, err = c.await(ctx, revision)
		}
		if err != nil {
			return err
		}
		for _, f := range edit.then {
			f()
		}
		if !edit.full {
			return nil
		}
	}
}

// await returns the applied revision once it has reached the given one.
func (c *Cluster) await(ctx context.Context, revision int64) (int64, error) {
	for {
		c.mu.RLock()
		applied, advanced, err := c.applied, c.advanced, c.err
		c.mu.RUnlock()
		if applied >= revision || err != nil {
			return applied, err
		}
		select {
		case <-advanced:
		case <-ctx.Done():
			return 0, ctx.Err()
		}
	}
}

// Full reports that the Edit has no room for one more item of up to 12 keys and 1 MiB. The plan must then
// return. Update commits what it has written, and calls it again for the rest.
func (e *Edit) Full() bool { return e.FullFor(itemKeys) }

// FullFor is Full for an item that may write or expect this many keys.
func (e *Edit) FullFor(keys int) bool {
	keys += max(len(e.txn.Expect), len(e.txn.Put)+len(e.txn.DeleteUnder))
	e.full = e.cluster.Shared() && (keys > MaxTxnKeys || e.bytes+MaxItemBytes+MaxItemBytes/8 > MaxTxnBytes)
	return e.full
}

// Then registers f to run once the Edit is committed and applied on this node. A plan uses it to record its
// progress. An Edit that writes nothing is not committed, so f does not run.
func (e *Edit) Then(f func()) { e.then = append(e.then, f) }

// Revision returns the revision of the state on which the Edit is based.
func (e *Edit) Revision() int64 { return e.base }

func (e *Edit) expect(key string) {
	e.cluster.mu.RLock()
	defer e.cluster.mu.RUnlock()
	revision, exists := e.cluster.state.revisions[key]
	// The plan may have read this key before a change that arrived since.
	if revision > e.base || !exists && e.cluster.state.lastDelete > e.base {
		e.err = ErrConflict
	}
	if _, again := e.txn.Expect[key]; !again {
		e.bytes += len(key)
	}
	e.txn.Expect[key] = revision
}

func (e *Edit) put(key string, data any) {
	value, err := json.Marshal(envelope[any]{recordVersion, data})
	if err != nil {
		e.err = err
	}
	e.putEncoded(key, value)
}

func (e *Edit) putEncoded(key string, value json.RawMessage) {
	e.expect(key)
	e.txn.Put[key] = value
	e.bytes += len(key) + len(value)
}

// putOrDelete writes data, or deletes the key if data has no items.
func (e *Edit) putOrDelete(key string, data any, items int) {
	if items == 0 {
		e.delete(key)
	} else {
		e.put(key, data)
	}
}

func (e *Edit) delete(key string) {
	e.expect(key)
	e.txn.Put[key] = nil
	e.bytes += len(key)
}

// ReserveProducerIDs claims count unused producer ids, and returns the first.
func (e *Edit) ReserveProducerIDs(count int64) int64 {
	e.cluster.mu.RLock()
	first := e.cluster.state.nextProducerID + e.producerIDs
	e.cluster.mu.RUnlock()
	if count > 0 {
		e.producerIDs += count
		e.put(producerIDsKey, first+count)
	}
	return first
}
