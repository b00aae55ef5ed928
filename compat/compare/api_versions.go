package compare

import "github.com/twmb/franz-go/pkg/kmsg"

var apiVersions = kind{key: kmsg.ApiVersions, weight: 12, generate: generateAPIVersions, normalize: normalizeAPIVersions, failsFrom: 3}

func generateAPIVersions(w *world, version int16) kmsg.Request {
	request := kmsg.NewPtrApiVersionsRequest()
	request.Version = mostly(w, version, 99)
	request.ClientSoftwareName = oneOf(w, "compare", "a.b-c", "compare", "x", "", "a b", "-a", "a_b")
	request.ClientSoftwareVersion = mostly(w, "1.0", "", "1.", "1+2")
	if w.chance(30) {
		request.ClusterID = oneOf(w, nil, new("another-cluster"))
		request.NodeID = oneOf[int32](w, -1, nodeID, 2)
	}
	return request
}

// normalizeAPIVersions hides the epoch of the features, which in Kafka is an offset in its metadata log.
func normalizeAPIVersions(_ *world, _ *peer, _ kmsg.Request, answer kmsg.Response) {
	versions := answer.(*kmsg.ApiVersionsResponse)
	versions.FinalizedFeaturesEpoch = min(versions.FinalizedFeaturesEpoch, 0)
}
