package api

import (
	"reflect"

	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/pawlmq/pawl/internal/protocol/errcode"
	"github.com/pawlmq/pawl/internal/protocol/wire"
)

// Refuse answers a request of any type with err for each of its items, and does nothing else.
// It is for a user who has no right to the request, and for the faults that tests inject.
//
// Kafka's responses mirror their requests, and kmsg names the fields of both alike, so
// reflection does this. A type for which that is not enough has an amendment in requestTypes.
func (h *Handler) Refuse(call *wire.Request, req kmsg.Request, err error) {
	r := &refusal{Handler: h, call: call, req: req, err: err}
	resp := req.ResponseKind()
	r.mirror(reflect.ValueOf(resp).Elem(), reflect.ValueOf(req).Elem())
	if amend := typeByKey[call.Key].dispatcher.amendRefusal; amend != nil {
		amend(r, resp)
	}
	send(call, resp)
}

// A refusal builds the response that refuses one request.
type refusal struct {
	*Handler
	call     *wire.Request
	req      kmsg.Request
	err      error
	messages int // how many the response has so far
}

// amended has amend correct the response that Refuse builds by reflection.
func amended[Resp kmsg.Response](d dispatcher, amend func(*refusal, Resp)) dispatcher {
	d.amendRefusal = func(r *refusal, resp kmsg.Response) { amend(r, resp.(Resp)) }
	return d
}

// askedIn names the request's field that a response's list answers, where the two differ.
var askedIn = map[string][]string{
	"Topics": {"TopicNames"}, "Coordinators": {"CoordinatorKeys"}, "TransactionStates": {"TransactionalIDs"},
	"Results": {"Users"},
}

// mirror fills in one level of a response from the same level of its request, which
// is a struct or else the name or number of what is asked for.
func (r *refusal) mirror(answer, asked reflect.Value) {
	answer.Addr().Interface().(interface{ Default() }).Default()
	identified := asked.Kind() == reflect.Struct
	for field, value := range answer.Fields() {
		var source reflect.Value
		if asked.Kind() == reflect.Struct {
			source = asked.FieldByName(field.Name)
			for _, name := range askedIn[field.Name] {
				if other := asked.FieldByName(name); other.IsValid() && (!source.IsValid() || source.Len() == 0) {
					source = other
				}
			}
		}
		kind := field.Type.Kind()
		switch {
		case field.Name == "ErrorCode":
			value.SetInt(int64(errcode.Of(r.err)))
		case field.Name == "ErrorMessage":
			_, message := itemError(r.messages, r.err)
			value.Set(reflect.ValueOf(message))
			r.messages++
		case kind == reflect.Int64 && field.Name != "ProducerID": // some clients take an offset of 0 for success
			value.SetInt(-1)
		case field.Name == "RecordBatches":
			value.SetBytes([]byte{})
		case kind == reflect.Slice && field.Type.Elem().Kind() == reflect.Struct && source.Kind() == reflect.Slice:
			value.Set(reflect.MakeSlice(field.Type, source.Len(), source.Len()))
			for i := range source.Len() {
				r.mirror(value.Index(i), source.Index(i))
			}
		case field.Name == "User" && asked.Kind() == reflect.Struct:
			value.Set(asked.FieldByName("Name"))
		case source.IsValid() && source.Type() == field.Type && field.Name != "UnknownTags":
			value.Set(source)
		case !identified && field.Type == asked.Type():
			value.Set(asked)
			identified = true
		case !identified && field.Type == reflect.PointerTo(asked.Type()):
			value.Set(asked.Addr())
			identified = true
		}
	}
}
