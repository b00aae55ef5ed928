package meta

import (
	"maps"
	"math"
	"slices"
	"strings"

	"github.com/google/uuid"
)

// The lost nodes may have gone on without the survivor, and clients remember what
// they were told. So a recovery leaps over more than a cluster uses in years.
const (
	epochLeap      = 1_000_000
	producerIDLeap = 1 << 40
)

// A Survivor is the node from whose directory a cluster is recovered.
type Survivor struct {
	ID        int32
	Directory uuid.UUID
	// Unsynced says that it crashed with fsync off.
	Unsynced bool
}

// A Salvage is what is left of a cluster on one node.
type Salvage struct {
	// Entries are the metadata of a cluster of that one node.
	Entries    []Entry
	ClusterID  string
	Partitions int
	// Missing partitions had no replica there, and start again empty. Those that are
	// Doubtful may lack records that were acknowledged. Both are by topic.
	Missing, Doubtful map[string][]int32
}

// Recover makes the survivor the leader and only in-sync replica of everything in
// entries. Each partition is left in a reassignment to the replicas that it had, so
// it takes writes at once, and is replicated again as those nodes come back.
func Recover(entries []Entry, survivor Survivor) (Salvage, error) {
	was := newState()
	if _, err := was.apply(Change{Entries: entries}); err != nil {
		return Salvage{}, err
	}
	s := Salvage{ClusterID: was.id, Missing: map[string][]int32{}, Doubtful: map[string][]int32{}}
	put := func(key string, data any) { s.Entries = append(s.Entries, Entry{Key: key, Value: encode(data)}) }
	for _, entry := range entries {
		if portable(entry.Key) && !strings.HasPrefix(entry.Key, topicPrefix) && !strings.HasPrefix(entry.Key, leadershipPrefix) {
			s.Entries = append(s.Entries, entry)
		}
	}
	self := was.nodes[survivor.ID]
	sameDisk := survivor.Directory != uuid.Nil && survivor.Directory == self.Directory
	put(clusterIDKey, was.id)
	put(producerIDsKey, was.nextProducerID+producerIDLeap)
	put(nodeKey(nodePrefix, survivor.ID), Node{ID: survivor.ID, Host: self.Host, Port: self.Port})

	for _, topic := range slices.SortedFunc(maps.Values(was.topics), byName) {
		if topic.IsCompanion() {
			continue
		}
		// Until a partition's own key has been copied, no other node may take it for its own.
		record := recordOf(topic)
		record.Replicas = slices.Repeat([][]int32{{survivor.ID}}, len(topic.Partitions))
		put(topicPrefix+topic.Name, record)
		for i, p := range topic.Partitions {
			complete := slices.Contains(p.InSync, survivor.ID) || slices.Contains(p.Eligible, survivor.ID)
			if s.Partitions++; !slices.Contains(p.Replicas, survivor.ID) || survivor.Directory == uuid.Nil {
				s.Missing[topic.Name] = append(s.Missing[topic.Name], int32(i))
			} else if !complete || !sameDisk || survivor.Unsynced {
				s.Doubtful[topic.Name] = append(s.Doubtful[topic.Name], int32(i))
			}
			put(leadershipKey(topic.ID, int32(i)), p.leftTo(survivor.ID))
		}
	}
	slices.SortFunc(s.Entries, byKey)
	return s, nil
}

func (p Partition) leftTo(survivor int32) Partition {
	wanted := Except(p.Replicas, p.Removing...)
	left := Partition{Replicas: wanted, Adding: Except(wanted, survivor)}
	if !slices.Contains(wanted, survivor) {
		left.Replicas, left.Removing = append(wanted, survivor), []int32{survivor}
	}
	// Near the end of the epochs, half of those that are left must do.
	leap := min(epochLeap, (math.MaxInt32-p.LeaderEpoch)/2)
	left.Leadership = Leadership{Leader: survivor, LeaderEpoch: p.LeaderEpoch + leap, InSync: []int32{survivor}}
	return left
}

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
