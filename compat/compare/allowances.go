package compare

import (
	"reflect"
	"slices"
	"strings"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kmsg"
)

// An allowance is a difference that Pawl keeps on purpose. Its name is a row of
// docs/reference/differences-from-kafka.md, which gives the reason.
type allowance struct {
	name string
	// apply removes the difference from the responses, and reports whether it was there. It must not change
	// anything that is not exactly that difference.
	apply func(w *world, x *exchange) bool
}

var allowances = []allowance{
	{"Fewer requests", allowFewerRequests},
	{"Older versions", allowOlderVersions},
	{"Fewer features", allowFewerFeatures},
	{"Auto-created at once", allowAutoCreatedAtOnce},
	{"Whole batches", allowWholeBatches},
	{"zstd for old consumers", allowZstdForOldConsumers},
	{"Deleted records are gone", allowDeletedRecordsAreGone},
	{"Space freed at once", allowSpaceFreedAtOnce},
	{"Undecodable records", allowUndecodableRecords},
	{"Meaningless requests", allowMeaninglessRequests},
	{"Repeats answered once", allowRepeatsAnsweredOnce},
	{"Only aborts in reach", allowOnlyAbortsInReach},
	{"Replaced stays fenced", allowReplacedStaysFenced},
	{"Repeated groups", allowRepeatedGroups},
	{"No message with a success", allowNoMessageWithSuccess},
	{"Topics with no partitions", allowTopicsWithNoPartitions},
}

// allowFewerRequests can be this broad because another test checks the documented table of requests.
func allowFewerRequests(_ *world, x *exchange) bool {
	kafka, pawl, ok := answers[*kmsg.ApiVersionsResponse](x)
	if !ok || pawl.ErrorCode != 0 {
		return false
	}
	count := len(kafka.ApiKeys)
	kafka.ApiKeys = slices.DeleteFunc(kafka.ApiKeys, func(k kmsg.ApiVersionsResponseApiKey) bool {
		return !slices.ContainsFunc(pawl.ApiKeys, func(p kmsg.ApiVersionsResponseApiKey) bool { return p.ApiKey == k.ApiKey })
	})
	return len(kafka.ApiKeys) < count
}

func allowOlderVersions(_ *world, x *exchange) (applied bool) {
	kafka, pawl, ok := answers[*kmsg.ApiVersionsResponse](x)
	if !ok {
		return false
	}
	for _, k := range kafka.ApiKeys {
		for i := range pawl.ApiKeys {
			if p := &pawl.ApiKeys[i]; p.ApiKey == k.ApiKey && p.MinVersion == 0 && k.MinVersion > 0 {
				p.MinVersion, applied = k.MinVersion, true
			}
		}
	}
	return applied
}

func allowFewerFeatures(_ *world, x *exchange) bool {
	kafka, pawl, ok := answers[*kmsg.ApiVersionsResponse](x)
	if !ok || len(kafka.FinalizedFeatures) <= len(pawl.FinalizedFeatures) {
		return false
	}
	lacks := func(name string) bool {
		return !slices.ContainsFunc(pawl.FinalizedFeatures, func(f kmsg.ApiVersionsResponseFinalizedFeature) bool { return f.Name == name })
	}
	// Appending to nil gives a nil slice when nothing is left, as decoding does.
	kafka.SupportedFeatures = append([]kmsg.ApiVersionsResponseSupportedFeature(nil),
		slices.DeleteFunc(kafka.SupportedFeatures, func(f kmsg.ApiVersionsResponseSupportedFeature) bool { return lacks(f.Name) })...)
	kafka.FinalizedFeatures = append([]kmsg.ApiVersionsResponseFinalizedFeature(nil),
		slices.DeleteFunc(kafka.FinalizedFeatures, func(f kmsg.ApiVersionsResponseFinalizedFeature) bool { return lacks(f.Name) })...)
	if len(pawl.FinalizedFeatures) == 0 {
		kafka.FinalizedFeaturesEpoch = -1
	}
	return true
}

// lookalike gives a name with which a topic's name collides.
var lookalike = strings.NewReplacer(".", "_", "_", ".")

// allowAutoCreatedAtOnce relies on the listing of topics that follows, which shows that Kafka created the
// same topic.
func allowAutoCreatedAtOnce(w *world, x *exchange) (applied bool) {
	kafka, pawl, ok := answers[*kmsg.MetadataResponse](x)
	request, _ := x.request.(*kmsg.MetadataRequest)
	if !ok || request == nil || request.Version >= 4 && !request.AllowAutoTopicCreation {
		return false
	}
	for i := range kafka.Topics {
		k := &kafka.Topics[i]
		for _, p := range pawl.Topics {
			if text(p.Topic) != text(k.Topic) || k.ErrorCode != kerr.UnknownTopicOrPartition.Code {
				continue
			}
			made := p.ErrorCode == 0 && w.find(*p.Topic, p.TopicID) != nil
			collides := p.ErrorCode == kerr.InvalidTopicException.Code && w.find(lookalike.Replace(*p.Topic), [16]byte{}) != nil
			if made || collides {
				*k, applied = p, true
			}
		}
	}
	return applied
}

func allowMeaninglessRequests(_ *world, x *exchange) (applied bool) {
	if kafka, pawl, ok := answers[*kmsg.IncrementalAlterConfigsResponse](x); ok && len(kafka.Resources) == 1 && len(pawl.Resources) == 1 {
		return rename(&kafka.Resources[0].ErrorCode, pawl.Resources[0].ErrorCode, kerr.InvalidRequest)
	}
	if kafka, pawl, ok := answers[*kmsg.MetadataResponse](x); ok && len(kafka.Topics) == len(pawl.Topics) {
		applied = rename(&kafka.ErrorCode, pawl.ErrorCode, kerr.InvalidRequest)
		for i := range kafka.Topics {
			applied = rename(&kafka.Topics[i].ErrorCode, pawl.Topics[i].ErrorCode, kerr.InvalidRequest) || applied
		}
	}
	return applied
}

// rename changes Kafka's UNKNOWN_SERVER_ERROR into Pawl's code, if Pawl's code is one of codes.
func rename(kafka *int16, pawl int16, codes ...*kerr.Error) bool {
	if *kafka != kerr.UnknownServerError.Code || !slices.Contains(codes, kerr.TypedErrorForCode(pawl)) {
		return false
	}
	*kafka = pawl
	return true
}

func allowRepeatsAnsweredOnce(_ *world, x *exchange) (applied bool) {
	seen := map[string]bool{}
	repeated := func(entry ...any) bool {
		key := render(reflect.ValueOf(entry))
		before := seen[key]
		seen[key], applied = true, applied || before
		return before
	}
	switch kafka := x.kafka.(type) {
	case *kmsg.DescribeProducersResponse:
		for i := range kafka.Topics {
			t := &kafka.Topics[i]
			t.Partitions = slices.DeleteFunc(t.Partitions, func(p kmsg.DescribeProducersResponseTopicPartition) bool {
				return repeated(t.Topic, p)
			})
			if len(t.Partitions) == 0 {
				t.Partitions = nil
			}
		}
	case *kmsg.DescribeTransactionsResponse:
		kafka.TransactionStates = slices.DeleteFunc(kafka.TransactionStates,
			func(t kmsg.DescribeTransactionsResponseTransactionState) bool { return repeated(t) })
	case *kmsg.DeleteTopicsResponse:
		kafka.Topics = slices.DeleteFunc(kafka.Topics, func(t kmsg.DeleteTopicsResponseTopic) bool {
			return t.ErrorCode != 0 && repeated(t)
		})
	}
	return applied
}
