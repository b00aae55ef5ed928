package compare

import (
	"net"
	"strconv"

	"github.com/twmb/franz-go/pkg/kmsg"
)

var metadataKind = kind{key: kmsg.Metadata, weight: 24, changes: metadata, generate: generateMetadata, normalize: normalizeMetadata}

func allTopics() kmsg.Request { return &kmsg.MetadataRequest{Version: 12} }

func generateMetadata(w *world, version int16) kmsg.Request {
	request := &kmsg.MetadataRequest{
		Version:                            version,
		AllowAutoTopicCreation:             w.chance(30),
		IncludeClusterAuthorizedOperations: w.chance(30),
		IncludeTopicAuthorizedOperations:   w.chance(30),
	}
	if w.chance(10) {
		return request
	}
	byID := version >= 10 && w.chance(25)
	request.Topics = several(w, func() kmsg.MetadataRequestTopic {
		t := w.topic()
		switch {
		case byID && w.chance(85):
			return kmsg.MetadataRequestTopic{TopicID: t.id, Topic: mostly(w, nil, &t.name, new(""))}
		case w.chance(10):
			return kmsg.MetadataRequestTopic{Topic: new(oneOf(w, validNames...))}
		case w.chance(25):
			return kmsg.MetadataRequestTopic{Topic: new(oneOf(w, invalidNames...))}
		default:
			return kmsg.MetadataRequestTopic{Topic: &t.name}
		}
	})
	return request
}

func normalizeMetadata(_ *world, p *peer, _ kmsg.Request, answer kmsg.Response) {
	cluster := answer.(*kmsg.MetadataResponse)
	if cluster.ClusterID != nil {
		p.hideClusterID(cluster.ClusterID)
	}
	for i := range cluster.Brokers {
		p.hideAddress(&cluster.Brokers[i].Host, &cluster.Brokers[i].Port)
	}
}

func (p *peer) hideClusterID(id *string) {
	if *id != "" && *id == p.clusterID {
		*id = "its own"
	}
}

func (p *peer) hideAddress(host *string, port *int32) {
	if net.JoinHostPort(*host, strconv.Itoa(int(*port))) == p.addr {
		*host, *port = "its own", 0
	}
}
