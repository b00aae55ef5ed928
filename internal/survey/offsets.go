package survey

import (
	"context"
	"iter"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/google/uuid"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/pawlmq/pawl/internal/meta"
	"github.com/pawlmq/pawl/internal/replica"
)

const (
	// keepFor is how long a costly answer is given again.
	keepFor = time.Second
	// askTimeout is how long a node that does not answer holds up a page or a scrape.
	askTimeout = time.Second
	// maxAsked is the most partitions in one request, which keeps it below ListOffsets'
	// limit even if each is a topic with the longest name.
	maxAsked = 10_000

	unknown int64 = -1
)

func known(n int64) *int64 {
	if n == unknown {
		return nil
	}
	return &n
}

// cachedEnds are the high watermarks of a topic's partitions that others lead.
type cachedEnds struct {
	byIndex []int64
	at      time.Time
}

// ends knows where the partitions of some topics end.
type ends struct {
	survey *Survey
	remote map[uuid.UUID][]int64
}

func (e ends) of(at place) int64 {
	if at.topic.Partitions[at.index].Leader == e.survey.ID {
		if p := e.survey.held(at.topic, at.index); p != nil {
			if found, err := p.FindOffset(replica.Latest, false, replica.AnyEpoch); err == nil {
				return found.Offset
			}
		}
	} else if byIndex := e.remote[at.topic.ID]; int(at.index) < len(byIndex) {
		return byIndex[at.index]
	}
	return unknown
}

// ends asks the other nodes about each wanted topic at most once in keepFor.
func (s *Survey) ends(wanted iter.Seq[place]) ends {
	topics := map[uuid.UUID]*meta.Topic{}
	for at := range wanted {
		if at.topic.Partitions[at.index].Leader != s.ID {
			topics[at.topic.ID] = at.topic
		}
	}
	e := ends{s, map[uuid.UUID][]int64{}}
	if len(topics) == 0 {
		return e
	}
	s.asking.Take()
	defer s.asking.Leave()
	maps.DeleteFunc(s.remote, func(_ uuid.UUID, cached cachedEnds) bool { return time.Since(cached.at) >= keepFor })
	byLeader := map[int32][]place{}
	for id, topic := range topics {
		if cached, ok := s.remote[id]; ok {
			e.remote[id] = cached.byIndex
			delete(topics, id)
			continue
		}
		e.remote[id] = slices.Repeat([]int64{unknown}, len(topic.Partitions))
		for i, p := range topic.Partitions {
			if p.Leader != s.ID && p.Leader != meta.NoLeader {
				byLeader[p.Leader] = append(byLeader[p.Leader], place{topic, int32(i)})
			}
		}
	}
	e.askAll(byLeader)
	for id := range topics {
		s.remote[id] = cachedEnds{e.remote[id], time.Now()}
	}
	return e
}

func (e ends) askAll(byLeader map[int32][]place) {
	ctx, cancel := e.survey.Wheel.WithTimeout(context.Background(), askTimeout)
	defer cancel()
	var asking sync.WaitGroup
	for leader, places := range byLeader {
		asking.Go(func() {
			for some := range slices.Chunk(places, maxAsked) {
				e.ask(ctx, leader, some)
			}
		})
	}
	asking.Wait()
}

// ask writes only the ends of the given places, which are grouped by topic. What
// the leader does not answer stays unknown.
func (e ends) ask(ctx context.Context, leader int32, places []place) {
	type name struct {
		topic string
		index int32
	}
	req, awaited := &kmsg.ListOffsetsRequest{Version: 5, ReplicaID: -1}, map[name]*int64{}
	for i, at := range places {
		if i == 0 || at.topic != places[i-1].topic {
			req.Topics = append(req.Topics, kmsg.ListOffsetsRequestTopic{Topic: at.topic.Name})
		}
		topic := &req.Topics[len(req.Topics)-1]
		topic.Partitions = append(topic.Partitions, kmsg.ListOffsetsRequestTopicPartition{
			Partition: at.index, CurrentLeaderEpoch: replica.AnyEpoch, Timestamp: replica.Latest,
		})
		awaited[name{at.topic.Name, at.index}] = &e.remote[at.topic.ID][at.index]
	}
	resp, err := e.survey.Peers.Do(ctx, leader, req)
	if err != nil {
		return
	}
	for _, topic := range resp.(*kmsg.ListOffsetsResponse).Topics {
		for _, p := range topic.Partitions {
			if end := awaited[name{topic.Topic, p.Partition}]; end != nil && p.ErrorCode == 0 {
				*end = p.Offset
			}
		}
	}
}
