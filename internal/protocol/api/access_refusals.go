package api

import (
	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kmsg"
)

// Each function here words a refusal in the shape that Kafka gives it.

func screenAlterConfigs(req *kmsg.AlterConfigsRequest, resp *kmsg.AlterConfigsResponse) refusal {
	type item = kmsg.AlterConfigsRequestResource
	return screenItems(&req.Resources, func(r item) error { return judgeResource(r.ResourceType, r.ResourceName) },
		func(r item, code int16, message *string) {
			resp.Resources = append(resp.Resources, kmsg.AlterConfigsResponseResource{
				ResourceType: r.ResourceType, ResourceName: r.ResourceName, ErrorCode: code, ErrorMessage: message,
			})
		})
}

func screenIncrementalAlterConfigs(req *kmsg.IncrementalAlterConfigsRequest, resp *kmsg.IncrementalAlterConfigsResponse) refusal {
	type item = kmsg.IncrementalAlterConfigsRequestResource
	return screenItems(&req.Resources, func(r item) error { return judgeResource(r.ResourceType, r.ResourceName) },
		func(r item, code int16, message *string) {
			resp.Resources = append(resp.Resources, kmsg.IncrementalAlterConfigsResponseResource{
				ResourceType: r.ResourceType, ResourceName: r.ResourceName, ErrorCode: code, ErrorMessage: message,
			})
		})
}

func screenCreateTopics(req *kmsg.CreateTopicsRequest, resp *kmsg.CreateTopicsResponse) refusal {
	type item = kmsg.CreateTopicsRequestTopic
	return screenItems(&req.Topics, func(t item) error { return judgeTopic(t.Topic, len(t.ReplicaAssignment) > 0) },
		func(t item, code int16, message *string) {
			result := kmsg.NewCreateTopicsResponseTopic()
			result.Topic, result.Configs = t.Topic, []kmsg.CreateTopicsResponseTopicConfig{}
			result.ErrorCode, result.ErrorMessage = code, message
			resp.Topics = append(resp.Topics, result)
		})
}

func screenCreatePartitions(req *kmsg.CreatePartitionsRequest, resp *kmsg.CreatePartitionsResponse) refusal {
	type item = kmsg.CreatePartitionsRequestTopic
	return screenItems(&req.Topics, func(t item) error { return judgeTopic(t.Topic, len(t.Assignment) > 0) },
		func(t item, code int16, message *string) {
			resp.Topics = append(resp.Topics, kmsg.CreatePartitionsResponseTopic{Topic: t.Topic, ErrorCode: code, ErrorMessage: message})
		})
}

func refuseMarkers(req *kmsg.WriteTxnMarkersRequest, resp *kmsg.WriteTxnMarkersResponse) {
	for _, marker := range req.Markers {
		refused := kmsg.WriteTxnMarkersResponseMarker{ProducerID: marker.ProducerID}
		for _, topic := range marker.Topics {
			partitions := make([]kmsg.WriteTxnMarkersResponseMarkerTopicPartition, len(topic.Partitions))
			for i, index := range topic.Partitions {
				partitions[i].Partition, partitions[i].ErrorCode = index, kerr.ClusterAuthorizationFailed.Code
			}
			refused.Topics = append(refused.Topics, kmsg.WriteTxnMarkersResponseMarkerTopic{Topic: topic.Topic, Partitions: partitions})
		}
		resp.Markers = append(resp.Markers, refused)
	}
}

func refuseCredentials(req *kmsg.AlterUserSCRAMCredentialsRequest, resp *kmsg.AlterUserSCRAMCredentialsResponse) {
	named := map[string]bool{}
	for _, a := range decodeCredentialChanges(req) {
		if !named[a.User] {
			named[a.User] = true
			addCredentialResult(resp, a.User, errCredentials)
		}
	}
}

func refuseQuotas(req *kmsg.AlterClientQuotasRequest, resp *kmsg.AlterClientQuotasResponse) {
	resp.Entries = make([]kmsg.AlterClientQuotasResponseEntry, len(req.Entries))
	for i, entry := range req.Entries {
		result := &resp.Entries[i]
		result.ErrorCode, result.ErrorMessage = verdict(i, errQuotas)
		for _, part := range entry.Entity {
			result.Entity = append(result.Entity, kmsg.AlterClientQuotasResponseEntryEntity{Type: part.Type, Name: part.Name})
		}
	}
}

func refuseReassignments(req *kmsg.AlterPartitionAssignmentsRequest, resp *kmsg.AlterPartitionAssignmentsResponse) {
	resp.ErrorCode, resp.ErrorMessage = verdict(0, errPlacement)
	for _, topic := range req.Topics {
		partitions := make([]kmsg.AlterPartitionAssignmentsResponseTopicPartition, len(topic.Partitions))
		for i, p := range topic.Partitions {
			partitions[i].Partition, partitions[i].ErrorCode = p.Partition, resp.ErrorCode
		}
		resp.Topics = append(resp.Topics, kmsg.AlterPartitionAssignmentsResponseTopic{Topic: topic.Topic, Partitions: partitions})
	}
}

func refuseElections(req *kmsg.ElectLeadersRequest, resp *kmsg.ElectLeadersResponse) {
	resp.ErrorCode = kerr.ClusterAuthorizationFailed.Code
	count := 0
	for _, topic := range req.Topics {
		partitions := make([]kmsg.ElectLeadersResponseTopicPartition, len(topic.Partitions))
		for i, index := range topic.Partitions {
			partitions[i].Partition = index
			partitions[i].ErrorCode, partitions[i].ErrorMessage = verdict(count, errPlacement)
			count++
		}
		resp.Topics = append(resp.Topics, kmsg.ElectLeadersResponseTopic{Topic: topic.Topic, Partitions: partitions})
	}
}
