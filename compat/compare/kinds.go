package compare

import "github.com/twmb/franz-go/pkg/kmsg"

// A kind is all that the comparison knows about one type of request.
type kind struct {
	key     kmsg.Key
	weight  int // its share of an episode's steps
	changes effect

	// generate makes a request with Kafka's topic and session ids.
	generate func(w *world, version int16) kmsg.Request
	// learn, if set, updates the world from a request that both brokers answered.
	learn func(w *world, x *exchange)
	// normalize, if set, hides the values that each broker chooses for itself in one of the two responses.
	normalize func(w *world, p *peer, request kmsg.Request, answer kmsg.Response)

	// failsFrom is the first version whose answer can hold an error code.
	failsFrom int16
}

// An effect is what a request may change in a broker, and so what is checked after it.
type effect int

const (
	logs effect = iota + 1
	metadata
)

var kinds = []*kind{
	&produce,
	&fetch,
	&listOffsets,
	&metadataKind,
	&apiVersions,
	&createTopics,
	&deleteTopics,
	&deleteRecords,
	&initProducerID,
	&offsetForLeaderEpoch,
	&describeConfigs,
	&alterConfigs,
	&describeLogDirs,
	&createPartitions,
	&incrementalAlterConfigs,
	&describeClientQuotas,
	&alterClientQuotas,
	&describeCluster,
	&describeProducers,
	&describeTopicPartitions,
}

// An exchange is one request and its two answers. An answer is nil if the
// broker closed the connection.
type exchange struct {
	request     kmsg.Request
	kafka, pawl kmsg.Response
}

// answers returns both answers if both are an R.
func answers[R kmsg.Response](x *exchange) (kafka, pawl R, ok bool) {
	kafka, kafkaOK := x.kafka.(R)
	pawl, pawlOK := x.pawl.(R)
	return kafka, pawl, kafkaOK && pawlOK
}
