package compare

import (
	"fmt"
	"hash/crc32"
	"reflect"
	"strings"

	"github.com/twmb/franz-go/pkg/kmsg"
)

// longestShown is the length past which a string or bytes are shown by size and checksum.
const longestShown = 48

func describe(request kmsg.Request) string {
	return kmsg.NameForKey(request.Key()) + render(reflect.ValueOf(request))
}

// render writes a value on one line. It tells null from empty, and leaves out
// the fields of a struct that are zero.
func render(v reflect.Value) string {
	switch value := v.Interface().(type) {
	case kmsg.Tags:
		return fmt.Sprintf("%d unknown tags", value.Len())
	case [16]byte:
		return fmt.Sprintf("%x", value)
	case string:
		return renderBytes([]byte(value))
	case []byte:
		if value != nil {
			return renderBytes(value)
		}
	}
	var parts []string
	switch v.Kind() {
	case reflect.Pointer, reflect.Interface:
		if v.IsNil() {
			return "null"
		}
		return render(v.Elem())
	case reflect.Slice:
		if v.IsNil() {
			return "null"
		}
		for i := range v.Len() {
			parts = append(parts, render(v.Index(i)))
		}
		return "(" + strings.Join(parts, " ") + ")"
	case reflect.Struct:
		for field, value := range v.Fields() {
			if field.IsExported() && !value.IsZero() {
				parts = append(parts, field.Name+":"+render(value))
			}
		}
		return "{" + strings.Join(parts, " ") + "}"
	default:
		return fmt.Sprint(v.Interface())
	}
}

func renderBytes(b []byte) string {
	if len(b) > longestShown {
		return fmt.Sprintf("<%d bytes, sum %08x>", len(b), crc32.ChecksumIEEE(b))
	}
	return fmt.Sprintf("%q", b)
}
