package compare

import (
	"reflect"

	"github.com/twmb/franz-go/pkg/kmsg"
)

// ids pairs the ids that each broker chooses for itself. A value that is in no pair passes unchanged, so a
// wrong id is still a difference.
type ids struct{ toPawl, toKafka map[any]any }

// idFields names the fields that hold such ids, in requests and answers alike.
var idFields = map[string]bool{"TopicID": true, "SessionID": true, "MemberID": true}

func newIDs() *ids { return &ids{toPawl: map[any]any{}, toKafka: map[any]any{}} }

// pair keeps the first partner of each id, so that an id that changes or is reused shows as a difference.
func (m *ids) pair(kafka, pawl any) {
	if m.toPawl[kafka] == nil && m.toKafka[pawl] == nil && !reflect.ValueOf(pawl).IsZero() {
		m.toPawl[kafka], m.toKafka[pawl] = pawl, kafka
	}
}

func (m *ids) pairTopics(kafka, pawl *kmsg.MetadataResponse) {
	for _, k := range kafka.Topics {
		for _, p := range pawl.Topics {
			if text(k.Topic) == text(p.Topic) {
				m.pair(k.TopicID, p.TopicID)
			}
		}
	}
}

// forPawl returns a copy of the request with Pawl's ids.
func (m *ids) forPawl(request kmsg.Request) kmsg.Request {
	if _, ok := request.(*spoiled); ok {
		return request
	}
	clone := kmsg.RequestForKey(request.Key())
	clone.SetVersion(request.GetVersion())
	if err := clone.ReadFrom(request.AppendTo(nil)); err != nil {
		panic("a generator made a request that does not decode: " + describe(request))
	}
	replaceIDs(reflect.ValueOf(clone).Elem(), m.toPawl)
	return clone
}

// fromPawl puts Kafka's ids into Pawl's answer.
func (m *ids) fromPawl(answer kmsg.Response) { replaceIDs(reflect.ValueOf(answer).Elem(), m.toKafka) }

func replaceIDs(message reflect.Value, partners map[any]any) {
	for field, value := range message.Fields() {
		switch {
		case idFields[field.Name]:
			if partner, ok := partners[value.Interface()]; ok {
				value.Set(reflect.ValueOf(partner))
			}
		case value.Kind() == reflect.Slice && field.Type.Elem().Kind() == reflect.Struct:
			for i := range value.Len() {
				replaceIDs(value.Index(i), partners)
			}
		}
	}
}
