package brokertest

import (
	"reflect"
	"strings"

	"github.com/google/uuid"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/pawlmq/pawl/internal/cluster/meta"
	"github.com/pawlmq/pawl/internal/protocol/api"
)

// keyOf returns the key of the request that has this name in Kafka or in kmsg, or -1.
func keyOf(name string) int16 {
	for key := range int16(kmsg.MaxKey + 1) {
		named := strings.EqualFold(api.RequestName(key), name) || strings.EqualFold(kmsg.NameForKey(key), name)
		if named && kmsg.RequestForKey(key) != nil {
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
