package compare

import (
	"slices"

	"github.com/twmb/franz-go/pkg/kmsg"
)

var writeTxnMarkers = kind{key: kmsg.WriteTxnMarkers, weight: 5, changes: logs, generate: generateWriteTxnMarkers}

// A request has one marker, since two markers in one partition may or may not get the same timestamp.
func generateWriteTxnMarkers(w *world, version int16) kmsg.Request {
	// No epoch is above the coordinator's, which could then never end the transaction.
	t := oneOf(w, w.transactors...)
	marker := kmsg.WriteTxnMarkersRequestMarker{
		ProducerID: t.id, ProducerEpoch: max(t.epoch-oneOf[int16](w, 0, 0, 1), 0), CoordinatorEpoch: oneOf[int32](w, 0, 0, -1),
		Committed: w.chance(50), TransactionVersion: oneOf[int8](w, 0, 1, 2),
	}
	if w.chance(40) {
		marker.ProducerID, marker.ProducerEpoch, marker.CoordinatorEpoch = firstProducerID+1, int16(w.rand.IntN(3)), w.rand.Int32N(3)
	}
	// Kafka never answers if a partition is named twice.
	for _, topic := range w.someTopics() {
		if !slices.ContainsFunc(marker.Topics, func(t kmsg.WriteTxnMarkersRequestMarkerTopic) bool { return t.Topic == topic.name }) {
			marker.Topics = append(marker.Topics, kmsg.WriteTxnMarkersRequestMarkerTopic{
				Topic: topic.name, Partitions: distinct(w.partitions(topic)),
			})
		}
	}
	return &kmsg.WriteTxnMarkersRequest{Version: version, Markers: []kmsg.WriteTxnMarkersRequestMarker{marker}}
}
