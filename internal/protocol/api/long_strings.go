package api

import (
	"fmt"
	"math"
	"reflect"
)

// maxStringBytes is the protocol's limit. Flexible versions can encode longer strings,
// which would be costly, since a topic's name is looked up once for each of its partitions.
const maxStringBytes = math.MaxInt16

var errLongString = fmt.Errorf("a string is over the protocol's limit of %d bytes", maxStringBytes)

// hasLongString searches a decoded request, since kmsg takes strings of any length.
func hasLongString(v reflect.Value) bool {
	switch v.Kind() {
	case reflect.String:
		return v.Len() > maxStringBytes
	case reflect.Pointer:
		return hasLongString(v.Elem())
	case reflect.Struct:
		for i := range v.NumField() {
			if hasLongString(v.Field(i)) {
				return true
			}
		}
	case reflect.Slice:
		if v.Type().Elem().Kind() == reflect.Uint8 {
			return false
		}
		for i := range v.Len() {
			if hasLongString(v.Index(i)) {
				return true
			}
		}
	default:
	}
	return false
}
