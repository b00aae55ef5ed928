package status

import (
	"context"
	"iter"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/google/uuid"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/pawlmq/pawl/internal/cluster/meta"
	"github.com/pawlmq/pawl/internal/concurrency/iolock"
	"github.com/pawlmq/pawl/internal/monitor/lag"
	"github.com/pawlmq/pawl/internal/replica"
)

const (
	// keepFor is how long a costly answer is cached.
	keepFor = time.Second
	// askTimeout is how long a node that does not answer holds up a page or a scrape.
	askTimeout = time.Second
	// maxAsked is the most partitions in one request, which keeps it below ListOffsets'
	// limit even if each is a topic with the longest name.
	maxAsked = 10_000
)

func known(n int64) *int64 {
	if n == lag.Unknown {
		return nil
	}
	return &n
}

// An offsetCache holds one kind of offset, the start or the end, of the partitions that
// other nodes lead.
type offsetCache struct {
	timestamp int64        // replica.Earliest or replica.Latest
	asking    iolock.Mutex // guards byTopic
	byTopic   map[uuid.UUID]cachedOffsets
}

func newOffsetCache(timestamp int64) *offsetCache {
	return &offsetCache{timestamp, iolock.New(), map[uuid.UUID]cachedOffsets{}}
}

type cachedOffsets struct {
	byIndex []int64
	at      time.Time
}

// logOffsets knows where the partitions of some topics start, or where they end.
type logOffsets struct {
	reader    *Reader
	timestamp int64
	remote    map[uuid.UUID][]int64
}

func (o logOffsets) of(at partitionRef) int64 {
	if at.topic.Partitions[at.index].Leader == o.reader.ID {
		if p := o.reader.localReplica(at.topic, at.index); p != nil {
			if found, err := p.FindOffset(o.timestamp, false, replica.AnyEpoch); err == nil {
				return found.Offset
			}
		}
	} else if byIndex := o.remote[at.topic.ID]; int(at.index) < len(byIndex) {
		return byIndex[at.index]
	}
	return lag.Unknown
}

// lookUp asks the other nodes about each wanted topic at most once in keepFor.
func (r *Reader) lookUp(cache *offsetCache, wanted iter.Seq[partitionRef]) logOffsets {
	topics := map[uuid.UUID]*meta.Topic{}
	for at := range wanted {
		if at.topic.Partitions[at.index].Leader != r.ID {
			topics[at.topic.ID] = at.topic
		}
	}
	o := logOffsets{r, cache.timestamp, map[uuid.UUID][]int64{}}
	if len(topics) == 0 {
		return o
	}
	cache.asking.Lock()
	defer cache.asking.Unlock()
	maps.DeleteFunc(cache.byTopic, func(_ uuid.UUID, cached cachedOffsets) bool { return time.Since(cached.at) >= keepFor })
	byLeader := map[int32][]partitionRef{}
	for id, topic := range topics {
		if cached, ok := cache.byTopic[id]; ok {
			o.remote[id] = cached.byIndex
			delete(topics, id)
			continue
		}
		o.remote[id] = slices.Repeat([]int64{lag.Unknown}, len(topic.Partitions))
		for i, p := range topic.Partitions {
			if p.Leader != r.ID && p.Leader != meta.NoLeader {
				byLeader[p.Leader] = append(byLeader[p.Leader], partitionRef{topic, int32(i)})
			}
		}
	}
	o.askAll(byLeader)
	for id := range topics {
		cache.byTopic[id] = cachedOffsets{o.remote[id], time.Now()}
	}
	return o
}

func (o logOffsets) askAll(byLeader map[int32][]partitionRef) {
	ctx, cancel := o.reader.Wheel.WithTimeout(context.Background(), askTimeout)
	defer cancel()
	var asking sync.WaitGroup
	for leader, partitions := range byLeader {
		asking.Go(func() {
			for some := range slices.Chunk(partitions, maxAsked) {
				o.ask(ctx, leader, some)
			}
		})
	}
	asking.Wait()
}

// ask writes only the offsets of the given partitions, which are grouped by topic. What
// the leader does not answer stays unknown.
func (o logOffsets) ask(ctx context.Context, leader int32, partitions []partitionRef) {
	type name struct {
		topic string
		index int32
	}
	req, awaited := &kmsg.ListOffsetsRequest{Version: 5, ReplicaID: -1}, map[name]*int64{}
	for i, at := range partitions {
		if i == 0 || at.topic != partitions[i-1].topic {
			req.Topics = append(req.Topics, kmsg.ListOffsetsRequestTopic{Topic: at.topic.Name})
		}
		topic := &req.Topics[len(req.Topics)-1]
		topic.Partitions = append(topic.Partitions, kmsg.ListOffsetsRequestTopicPartition{
			Partition: at.index, CurrentLeaderEpoch: replica.AnyEpoch, Timestamp: o.timestamp,
		})
		awaited[name{at.topic.Name, at.index}] = &o.remote[at.topic.ID][at.index]
	}
	resp, err := o.reader.Peers.Do(ctx, leader, req)
	if err != nil {
		return
	}
	for _, topic := range resp.(*kmsg.ListOffsetsResponse).Topics {
		for _, p := range topic.Partitions {
			if offset := awaited[name{topic.Topic, p.Partition}]; offset != nil && p.ErrorCode == 0 {
				*offset = p.Offset
			}
		}
	}
}
