package meta

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"strings"

	"github.com/google/uuid"
)

// When a single node grows into a cluster, the shared store adopts the node's metadata. adoptionKey records
// which node that is, and whether the copy is complete.
const adoptionKey = "adoption"

type adoption struct {
	Node      int32  `json:"node"`
	ClusterID string `json:"cluster"`
	Done      bool   `json:"done,omitempty"`
}

// A Single is the metadata of a single node that a shared store is about to adopt. Adoption has two steps,
// Claim and Copy, and either may be repeated after a failure.
type Single struct {
	node    int32
	entries []Entry
	state   state
}

// ReadSingle reads the metadata from a single node's own store.
func ReadSingle(ctx context.Context, own Store, node int32) (*Single, error) {
	entries, err := own.Read(ctx, "")
	if err != nil {
		return nil, err
	}
	s := &Single{node: node, entries: entries, state: newState()}
	_, err = s.state.apply(Change{Entries: entries})
	return s, err
}

// Unused reports that the node never got as far as serving.
func (s *Single) Unused() bool { return s.state.cluster.ID == "" }

// Adopting returns the node whose metadata is only partly in store, if there is one.
func Adopting(ctx context.Context, store Store) (node int32, underWay bool, err error) {
	record, revision, err := readKey[adoption](ctx, store, adoptionKey)
	return record.Node, revision != 0 && !record.Done, err
}

// Claim reserves a store that has no topics, and writes the single node's cluster id to it. The new id makes
// the other nodes drop the producer ids that they have reserved.
func (s *Single) Claim(ctx context.Context, store Store) error {
	for _, entry := range s.entries {
		if len(entry.Value) > MaxItemBytes {
			return fmt.Errorf("its record %q has %d bytes, and a cluster takes at most %d", entry.Key, len(entry.Value), MaxItemBytes)
		}
	}
	return retryConflicts(func() error { return s.claim(ctx, store) })
}

func retryConflicts(attempt func() error) error {
	for {
		if err := attempt(); !errors.Is(err, ErrConflict) {
			return err
		}
	}
}

func (s *Single) claim(ctx context.Context, store Store) error {
	ours := adoption{Node: s.node, ClusterID: s.state.cluster.ID}
	found, revision, err := readKey[adoption](ctx, store, adoptionKey)
	if err != nil {
		return err
	}
	if revision != 0 && found != ours {
		return fmt.Errorf("the cluster was already made from the data of single node %d, and two cannot be merged", found.Node)
	}
	reserved, reservedAt, err := readKey[int64](ctx, store, producerIDsKey)
	if err != nil {
		return err
	}
	topics, err := store.Read(ctx, topicPrefix)
	if err != nil {
		return err
	}
	if revision == 0 && len(topics) > 0 {
		return errors.New("the cluster has topics of its own already, and the two cannot be merged")
	}
	_, err = store.Commit(ctx, Txn{
		Expect: map[string]int64{adoptionKey: revision, producerIDsKey: reservedAt},
		Put: map[string]json.RawMessage{
			adoptionKey:    encode(ours),
			clusterIDKey:   s.state.cluster.encode(),
			producerIDsKey: encode(max(reserved, s.state.nextProducerID)),
		},
	})
	return err
}

// Copy copies the metadata into the claimed store, unless that has been done. It records the given directory
// for the node, so that the cluster trusts the logs in it.
func (s *Single) Copy(ctx context.Context, store Store, directory uuid.UUID) error {
	return retryConflicts(func() error { return s.copy(ctx, store, directory) })
}

func (s *Single) copy(ctx context.Context, store Store, directory uuid.UUID) error {
	record, claimedAt, err := readKey[adoption](ctx, store, adoptionKey)
	switch {
	case err != nil:
		return err
	case record.Node != s.node || record.ClusterID != s.state.cluster.ID:
		return errors.New("the cluster was not made from this journal")
	case record.Done:
		return nil
	}
	topics, err := store.Read(ctx, topicPrefix)
	if err != nil {
		return err
	}
	c := copier{store: store, revisions: map[string]int64{adoptionKey: claimedAt}}
	for _, entry := range topics {
		name := strings.TrimPrefix(entry.Key, topicPrefix)
		theirs, err := decode[topicRecord](entry)
		if ours := s.state.topics[name]; err != nil || ours != nil && ours.ID != theirs.ID {
			return fmt.Errorf("a client has meanwhile made a topic %q in the cluster: delete it there, and start this node again", name)
		}
		c.revisions[entry.Key] = entry.Revision
	}
	// Topics are copied first. A partition's key is then written only if its topic's key is unchanged.
	for _, partitions := range []bool{false, true} {
		for _, entry := range s.entries {
			if strings.HasPrefix(entry.Key, partitionPrefix) != partitions || !portable(entry.Key) {
				continue
			}
			if err := c.put(ctx, entry.Key, entry.Value, s.topicKeyOf(entry.Key)); err != nil {
				return err
			}
		}
	}
	self := s.state.nodes[s.node]
	self.ID, self.Directory, record.Done = s.node, directory, true
	if err := c.put(ctx, nodeKey(nodePrefix, s.node), encode(self), adoptionKey); err != nil {
		return err
	}
	if err := c.put(ctx, adoptionKey, encode(record), adoptionKey); err != nil {
		return err
	}
	return c.flush(ctx)
}

// portable reports whether a key's value means the same in another store.
func portable(key string) bool {
	return key != IdentityKey && key != adoptionKey && key != clusterIDKey && key != producerIDsKey &&
		!strings.HasPrefix(key, nodePrefix) && !strings.HasPrefix(key, registrationPrefix) && !strings.HasPrefix(key, healthPrefix)
}

// topicKeyOf returns the key of the topic that a key is about, or else adoptionKey.
func (s *Single) topicKeyOf(key string) string {
	if strings.HasPrefix(key, topicPrefix) {
		return key
	}
	if rest, ok := strings.CutPrefix(key, partitionPrefix); ok {
		id, _, _ := strings.Cut(rest, "/")
		return topicPrefix + s.state.topicsByID[uuid.MustParse(id)].Name // apply has checked both
	}
	return adoptionKey
}

// A copier writes in commits that fit a shared store. Each commit requires the adoption to be unfinished, so a
// commit that timed out cannot take effect after the node has begun to serve.
type copier struct {
	store     Store
	revisions map[string]int64
	txn       Txn
	bytes     int
}

// put writes a key on condition that nobody else has changed the key guard.
func (c *copier) put(ctx context.Context, key string, value json.RawMessage, guard string) error {
	if max(len(c.txn.Put), len(c.txn.Expect)) == MaxTxnKeys || c.bytes+len(key)+len(value) > MaxTxnBytes/2 {
		if err := c.flush(ctx); err != nil {
			return err
		}
	}
	if c.txn.Put == nil {
		c.txn = Txn{Expect: map[string]int64{adoptionKey: c.revisions[adoptionKey]}, Put: map[string]json.RawMessage{}}
	}
	c.txn.Expect[guard], c.txn.Put[key] = c.revisions[guard], value
	c.bytes += len(key) + len(value)
	return nil
}

func (c *copier) flush(ctx context.Context) error {
	if c.txn.Put == nil {
		return nil
	}
	revision, err := c.store.Commit(ctx, c.txn)
	for key := range c.txn.Put {
		c.revisions[key] = revision
	}
	c.txn, c.bytes = Txn{}, 0
	return err
}
