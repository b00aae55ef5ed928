package brokertest

import (
	"reflect"
	"strings"

	"github.com/google/uuid"
	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/pawlmq/pawl/internal/cluster/meta"
	"github.com/pawlmq/pawl/internal/protocol/wire"
)

// Kafka's responses mirror their requests, and kmsg names the fields of both alike,
// so reflection can refuse a request of any type.

// keyOf returns the named request's key, or -1.
func keyOf(name string) int16 {
	if strings.EqualFold(name, "AlterPartitionReassignments") { // the one that kmsg renames
		return kmsg.AlterPartitionAssignments.Int16()
	}
	for key := range int16(kmsg.MaxKey + 1) {
		if kmsg.RequestForKey(key) != nil && strings.EqualFold(kmsg.NameForKey(key), name) {
			return key
		}
	}
	return -1
}

// names reports whether req names a topic, which may not exist, by name or by id.
func names(req kmsg.Request, name string, topic *meta.Topic) bool {
	var search func(v reflect.Value, field string) bool
	search = func(v reflect.Value, field string) bool {
		switch v = reflect.Indirect(v); v.Kind() {
		case reflect.String:
			return v.String() == name && (strings.HasPrefix(field, "Topic") || field == "ResourceName")
		case reflect.Array:
			return field == "TopicID" && topic != nil && uuid.UUID(v.Interface().([16]byte)) == topic.ID
		case reflect.Slice:
			for i := 0; i < v.Len() && v.Type().Elem().Kind() != reflect.Uint8; i++ {
				if search(v.Index(i), field) {
					return true
				}
			}
		case reflect.Struct:
			for f, value := range v.Fields() {
				if f.IsExported() && search(value, f.Name) {
					return true
				}
			}
		}
		return false
	}
	return search(reflect.ValueOf(req), "")
}

// refuse answers req with code.
func (in *interceptor) refuse(call *wire.Request, req kmsg.Request, code int16) error {
	if produce, ok := req.(*kmsg.ProduceRequest); ok && produce.Acks == 0 {
		return errInjected // closing the connection is the only way to tell it
	}
	resp := req.ResponseKind()
	mirror(reflect.ValueOf(resp).Elem(), reflect.ValueOf(req).Elem(), code)
	switch resp := resp.(type) {
	case *kmsg.DescribeLogDirsResponse:
		resp.Dirs = []kmsg.DescribeLogDirsResponseDir{{ErrorCode: code, Dir: in.parts().DataDir}}
	// In the next two, a code at the top is only for faults of the session or connection.
	case *kmsg.FetchResponse:
		resp.SessionID = 0
		if code == kerr.FetchSessionIDNotFound.Code || code == kerr.InvalidFetchSessionEpoch.Code {
			resp.Topics = nil
		} else {
			resp.ErrorCode = 0
		}
	case *kmsg.MetadataResponse:
		if len(resp.Topics) > 0 {
			resp.ErrorCode = 0
		}
		for _, node := range in.parts().Cluster.LiveNodes() {
			node = node.On(call.Listener)
			resp.Brokers = append(resp.Brokers, kmsg.MetadataResponseBroker{NodeID: node.ID, Host: node.Host, Port: node.Port})
		}
		resp.ControllerID, resp.ClusterID = in.parts().Controller.ID(), new(in.parts().Cluster.ID())
	}
	call.Answer(func(reply *wire.Reply) error {
		reply.Bytes = resp.AppendTo(reply.Bytes)
		return nil
	})
	return nil
}

// askedIn names the request's field that a response's list answers, where the two differ.
var askedIn = map[string][]string{
	"Topics": {"TopicNames"}, "Coordinators": {"CoordinatorKeys"}, "TransactionStates": {"TransactionalIDs"},
	"Results": {"Users", "Upsertions", "Deletions"},
}

// mirror fills in one level of a response from the same level of its request, which
// is a struct or else the name or number of what is asked for.
func mirror(answer, asked reflect.Value, code int16) {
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
		switch kind := field.Type.Kind(); {
		case field.Name == "ErrorCode":
			value.SetInt(int64(code))
		case field.Name == "ErrorMessage":
			value.Set(reflect.ValueOf(new(errInjected.Error())))
		case kind == reflect.Int64 && field.Name != "ProducerID": // some clients take an offset of 0 for success
			value.SetInt(-1)
		case field.Name == "RecordBatches":
			value.SetBytes([]byte{})
		case kind == reflect.Slice && field.Type.Elem().Kind() == reflect.Struct && source.IsValid() && source.Kind() == reflect.Slice:
			value.Set(reflect.MakeSlice(field.Type, source.Len(), source.Len()))
			for i := range source.Len() {
				mirror(value.Index(i), source.Index(i), code)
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
