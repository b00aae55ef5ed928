package api

import (
	"github.com/google/uuid"
	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/pawlmq/pawl/internal/coordinator"
	"github.com/pawlmq/pawl/internal/coordinator/group"
	"github.com/pawlmq/pawl/internal/protocol/errcode"
	"github.com/pawlmq/pawl/internal/protocol/wire"
)

func (h *Handler) offsetFetch(call *wire.Request, req *kmsg.OffsetFetchRequest, resp *kmsg.OffsetFetchResponse, done func()) error {
	wanted := req.Groups
	if req.Version < 8 {
		wanted = []kmsg.OffsetFetchRequestGroup{onlyFetchedGroup(req)}
	}
	resp.Groups = make([]kmsg.OffsetFetchResponseGroup, len(wanted))
	seen, limit := map[string]bool{}, replyLimit{call: call}
	fanOut(len(wanted), func(i int, ended func()) {
		answer := &resp.Groups[i]
		answer.Group = wanted[i].Group
		if seen[answer.Group] { // repeating a group must not multiply the answer
			answer.ErrorCode = kerr.InvalidRequest.Code
			ended()
			return
		}
		seen[answer.Group] = true
		fetch := h.fetchOfGroup(req, wanted[i])
		if err := limit.admit(func() coordinator.Size { return h.Groups.FetchSize(fetch) }); err != nil {
			answer.ErrorCode = errcode.Of(err)
			ended()
			return
		}
		h.Groups.Fetch(fetch, func(err error) {
			answer.ErrorCode = errcode.Of(err)
			if err == nil {
				answer.Topics = append(fetchedOffsets(fetch.Offsets), bareTopics(wanted[i])...)
			} else if req.Version < 2 { // only partitions can have errors
				for i := range fetch.Offsets {
					o := &fetch.Offsets[i]
					o.Offset, o.Metadata, o.Err = -1, "", err
				}
				answer.Topics = fetchedOffsets(fetch.Offsets)
			}
			ended()
		})
	}, func() {
		if req.Version < 8 {
			flattenFetchedGroup(resp)
		}
		done()
	})
	return nil
}

func (h *Handler) fetchOfGroup(req *kmsg.OffsetFetchRequest, wanted kmsg.OffsetFetchRequestGroup) *group.Fetch {
	type key struct {
		name      string
		id        uuid.UUID
		partition int32
	}
	seen := map[key]bool{}
	fetch := &group.Fetch{Group: wanted.Group, All: wanted.Topics == nil, RequireStable: req.RequireStable}
	for _, topic := range wanted.Topics {
		o := h.offsetOfTopic(topic.Topic, topic.TopicID, req.Version >= 10)
		for _, o.Partition = range topic.Partitions {
			if k := (key{o.Topic, o.TopicID, o.Partition}); !seen[k] {
				seen[k], fetch.Offsets = true, append(fetch.Offsets, o)
			}
		}
	}
	return fetch
}

func fetchedOffsets(offsets []group.Offset) (topics []kmsg.OffsetFetchResponseGroupTopic) {
	for i := range offsets {
		o := &offsets[i]
		if i == 0 || o.Topic != offsets[i-1].Topic || o.TopicID != offsets[i-1].TopicID {
			topics = append(topics, kmsg.OffsetFetchResponseGroupTopic{Topic: o.Topic, TopicID: o.TopicID})
		}
		topic := &topics[len(topics)-1]
		topic.Partitions = append(topic.Partitions, kmsg.OffsetFetchResponseGroupTopicPartition{
			Partition: o.Partition, Offset: o.Offset, LeaderEpoch: o.LeaderEpoch, Metadata: &o.Metadata, ErrorCode: errcode.Of(o.Err),
		})
	}
	return topics
}

// bareTopics echoes the topics that were asked for with no partitions.
func bareTopics(wanted kmsg.OffsetFetchRequestGroup) (topics []kmsg.OffsetFetchResponseGroupTopic) {
	for _, topic := range wanted.Topics {
		if len(topic.Partitions) == 0 {
			topics = append(topics, kmsg.OffsetFetchResponseGroupTopic{Topic: topic.Topic, TopicID: topic.TopicID})
		}
	}
	return topics
}

// onlyFetchedGroup puts a request from before v8 in the later form.
func onlyFetchedGroup(req *kmsg.OffsetFetchRequest) kmsg.OffsetFetchRequestGroup {
	only := kmsg.OffsetFetchRequestGroup{Group: req.Group}
	if req.Topics != nil || req.Version < 2 {
		only.Topics = make([]kmsg.OffsetFetchRequestGroupTopic, len(req.Topics))
	}
	for i, topic := range req.Topics {
		only.Topics[i] = kmsg.OffsetFetchRequestGroupTopic{Topic: topic.Topic, Partitions: topic.Partitions}
	}
	return only
}

// flattenFetchedGroup puts a response in the form from before v8.
func flattenFetchedGroup(resp *kmsg.OffsetFetchResponse) {
	resp.ErrorCode = resp.Groups[0].ErrorCode
	for _, topic := range resp.Groups[0].Topics {
		flat := kmsg.OffsetFetchResponseTopic{Topic: topic.Topic}
		for _, p := range topic.Partitions {
			flat.Partitions = append(flat.Partitions, kmsg.OffsetFetchResponseTopicPartition(p))
		}
		resp.Topics = append(resp.Topics, flat)
	}
}
