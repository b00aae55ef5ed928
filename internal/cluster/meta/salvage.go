package meta

import (
	"maps"
	"math"
	"slices"
	"strings"

	"github.com/google/uuid"
)

// The lost nodes may have carried on without the survivor, and clients remember the leader epochs and producer
// ids that they saw. So a recovery skips more of both than a cluster uses in years.
const (
	epochLeap = 1_000_000
	// ProducerIDLeap is how many producer ids to skip when the metadata may be out of date.
	ProducerIDLeap = 1 << 40
)

// A Survivor is the node from whose directory a cluster is recovered.
type Survivor struct {
	ID        int32
	Directory uuid.UUID
	// Unsynced says that it crashed with fsync off.
	Unsynced bool
	// Stamp is the latest stamp in its directory: see Cluster.Stamp.
	Stamp int64
}

// A Salvage is what is left of a cluster on one node.
type Salvage struct {
	// Entries are the metadata of a cluster of that one node.
	Entries    []Entry
	ClusterID  string
	Partitions int
	// Missing partitions had no replica on the survivor, and start again empty. Doubtful partitions may lack
	// acknowledged records. Both map a topic to partition indexes.
	Missing, Doubtful map[string][]int32
}

// Recover makes the survivor the leader and only ISR member of every partition in entries. Each partition is
// left in a reassignment to its former replicas, so it takes writes at once, and is replicated again as those
// nodes come back.
func Recover(entries []Entry, survivor Survivor) (Salvage, error) {
	was := newState()
	if _, err := was.apply(Change{Entries: entries}); err != nil {
		return Salvage{}, err
	}
	s := Salvage{ClusterID: was.cluster.ID, Missing: map[string][]int32{}, Doubtful: map[string][]int32{}}
	put := func(key string, data any) { s.Entries = append(s.Entries, Entry{Key: key, Value: encode(data)}) }
	for _, entry := range entries {
		rewritten := slices.ContainsFunc([]string{topicPrefix, partitionPrefix, stampPrefix}, func(prefix string) bool {
			return strings.HasPrefix(entry.Key, prefix)
		})
		if portable(entry.Key) && !rewritten {
			s.Entries = append(s.Entries, entry)
		}
	}
	self := was.nodes[survivor.ID]
	sameDisk := survivor.Directory != uuid.Nil && survivor.Directory == self.Directory && survivor.Stamp >= was.stamps[survivor.ID]
	s.Entries = append(s.Entries, Entry{Key: clusterIDKey, Value: was.cluster.encode()})
	put(nodeKey(stampPrefix, survivor.ID), survivor.Stamp) // lets the node start even on an older copy
	put(producerIDsKey, was.nextProducerID+ProducerIDLeap)
	put(nodeKey(nodePrefix, survivor.ID), Node{ID: survivor.ID, Host: self.Host, Port: self.Port})

	for _, topic := range slices.SortedFunc(maps.Values(was.topics), byName) {
		if topic.IsScheduleTopic() {
			continue
		}
		// The topic's record names only the survivor. Otherwise, while a later adoption has copied the topic
		// but not yet its partitions' keys, another node could take itself for a leader.
		record := recordOf(topic)
		record.Replicas = slices.Repeat([][]int32{{survivor.ID}}, len(topic.Partitions))
		put(topicPrefix+topic.Name, record)
		for i, p := range topic.Partitions {
			complete := slices.Contains(p.Trusted(), survivor.ID)
			s.Partitions++
			if !slices.Contains(p.Replicas, survivor.ID) || survivor.Directory == uuid.Nil {
				s.Missing[topic.Name] = append(s.Missing[topic.Name], int32(i))
			} else if !complete || !sameDisk || survivor.Unsynced {
				s.Doubtful[topic.Name] = append(s.Doubtful[topic.Name], int32(i))
			}
			put(partitionKey(topic.ID, int32(i)), p.recoveredOn(survivor.ID))
		}
	}
	slices.SortFunc(s.Entries, byKey)
	return s, nil
}

func (p Partition) recoveredOn(survivor int32) Partition {
	wanted := p.TargetReplicas()
	left := Partition{Replicas: wanted, Adding: Except(wanted, survivor), Placed: p.Placed}
	if !slices.Contains(wanted, survivor) {
		left.Replicas, left.Removing = append(wanted, survivor), []int32{survivor}
	}
	left.Leadership = Leadership{Leader: survivor, LeaderEpoch: LeapEpoch(p.LeaderEpoch), ISR: []int32{survivor}}
	return left
}

// LeapEpoch returns a leader epoch above any that can have followed the given epoch. Near the end of the int32
// range it skips half of the epochs that are left.
func LeapEpoch(epoch int32) int32 { return epoch + min(epochLeap, (math.MaxInt32-epoch)/2) }

// PartlyAdopted reports whether entries hold only a part of a single node's metadata.
func PartlyAdopted(entries []Entry) bool {
	return slices.ContainsFunc(entries, func(entry Entry) bool {
		if entry.Key != adoptionKey {
			return false
		}
		record, _ := decode[adoption](entry) // if it is unreadable, it is not known to be done
		return !record.Done
	})
}
